/* Reading all the shards of members that have failed, so that they count again. */
#ifndef FS_HEAL_VERIFY_H
#define FS_HEAL_VERIFY_H

#include "fs/heal/heal.h"

/* Read some of them, as the background does between repairs. Returns 1 if there were any. */
int verify_some(struct heal *heal);

/* Read all of them, once, and rebuild what is bad. */
int verify_all(struct heal *heal, const struct heal_progress *progress);

/* Read on for about `ms`, and write nothing. */
int verify_briefly(struct heal *heal, uint64_t ms);

#endif
