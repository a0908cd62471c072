/* Letting go of members that have been emptied. */
#ifndef FS_HEAL_RETIRE_H
#define FS_HEAL_RETIRE_H

#include "fs/heal/heal.h"
#include "fs/heal/survey.h"

/* Take the draining members that hold no shard out of the volume, and empty them. Returns 1 if
 * there were any. */
int retire_drained(struct heal *heal);

/* Let go of the failing members that hold nothing any more, so that their disks can be unmounted.
 * They stay members. */
void retire_release_emptied(struct heal *heal, const struct survey *survey);

#endif
