/* The end of a drain. */
#ifndef FS_HEAL_RETIRE_H
#define FS_HEAL_RETIRE_H

#include "fs/heal/engine.h"

/* Take the draining members that hold no shard out of the volume, and empty them. Returns 1 if
 * there were any. */
int retire_drained(struct heal *heal);

#endif
