/* Reading all the shards of members that have failed, so that they count again. */
#ifndef FS_HEAL_VERIFY_H
#define FS_HEAL_VERIFY_H

#include "fs/heal/engine.h"

/* Read some of them, as the background does between repairs. Returns 1 if there were any. */
int verify_some(struct heal *heal);

/* Read all of them, once, and mend what is bad. */
int verify_all(struct heal *heal, const struct heal_progress *progress);

/* Read on for about `ms`, and write nothing. */
int verify_briefly(struct heal *heal, uint64_t ms);

/* For a scrub, which reads every member: call these before and after it. `members` are those that
 * it has read whole. */
void verify_note_failures(struct store *store, uint64_t failures[STORE_MAX_NODES]);
void verify_credit(struct store *store, uint64_t members, const uint64_t failures[STORE_MAX_NODES]);

#endif
