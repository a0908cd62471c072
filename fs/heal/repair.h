/* Repair from end to end: nodes, then the journal, then shards. */
#ifndef FS_HEAL_REPAIR_H
#define FS_HEAL_REPAIR_H

#include "fs/heal/heal.h"

enum repair_mode {
    REPAIR_IN_BACKGROUND, /* Return when the members change: the thread comes round again. */
    REPAIR_FOR_COMMAND,   /* Wait for blank members, and go on through changes. */
};

/* Make a blank member again, once it has been still for a moment. -EAGAIN until then. */
int repair_remake(struct heal *heal, unsigned slot);

/* The same for all of them, waiting as needed. One that cannot be made stays down. */
int repair_remake_all(struct heal *heal);

/* Give each journal file its copies back. Returns 1 if it wrote any. */
int repair_journal(struct heal *heal);

/* Run passes towards `goals` until nothing more can be done, and let go of members that have been
 * drained. Returns 1 if anything was done. */
int repair_towards(struct heal *heal, unsigned goals, enum repair_mode mode, const char *phase,
                   const struct heal_progress *progress);

/* All of that, as a command does it: probe the members, and try again whatever is stuck. */
int repair_everything(struct heal *heal, unsigned goals, const char *phase,
                      const struct heal_progress *progress);

/* Widen segments and even out the members, which ends the joining of new ones. The background does
 * so only if some member is joining. Returns 1 if it did anything. */
int repair_finish_joining(struct heal *heal, enum repair_mode mode,
                          const struct heal_progress *progress);

#endif
