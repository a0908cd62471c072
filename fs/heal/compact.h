/* Getting space back from overwritten and deleted data. */
#ifndef FS_HEAL_COMPACT_H
#define FS_HEAL_COMPACT_H

#include "fs/heal/heal.h"

/* One round of what is worth doing unasked. Takes `mover`. Returns 1 if it freed anything. */
int compact_background(struct heal *heal);

/* The same as on an idle volume, whether or not this one is. */
int compact_sparse(struct heal *heal);

/* One round for a writer that waits for room, with the same result. This is the store's `reclaim`
 * callback, and `arg` is a struct heal. */
int compact_reclaim(void *arg);

#endif
