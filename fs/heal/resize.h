/* Bringing stored data to a new shard size, for `recode`. */
#ifndef FS_HEAL_RESIZE_H
#define FS_HEAL_RESIZE_H

#include "fs/heal/heal.h"

/* Copy the segments that are too long or too short for the volume's shard size into new ones, which
 * also have its present code. Fails, with the cause, unless all that had to be copied were. */
int resize_segments(struct heal *heal, const struct heal_progress *progress);

#endif
