/* When to join short segments and to defragment files. Neither makes data safer, so both wait for
 * all else, and are left undone while members are away or room is short. */
#ifndef FS_HEAL_ARRANGE_H
#define FS_HEAL_ARRANGE_H

#include "fs/heal/heal.h"

/* What the background work keeps between its rounds. */
struct arranger;

struct arranger *arrange_new(struct heal *heal);
void arrange_free(struct arranger *arranger);

/* One round of what is worth doing unasked. Takes `mover`. Returns 1 if it did anything. */
int arrange_background(struct arranger *arranger);

/* Do it all now, for a command, also for what earlier openings wrote. Returns 1 if it copied
 * anything. If members are away or room is short, it only says so. */
int arrange_everything(struct heal *heal, const struct heal_progress *progress);

#endif
