/* Letting go of a member's disk, taking it back, and following it to another place. */
#ifndef FS_HEAL_PRESENCE_H
#define FS_HEAL_PRESENCE_H

#include "fs/heal/survey.h"

/* Find the member at a location as it was typed. *id is -1 if there is none. */
int presence_find_member(struct store *store, const char *location, int *id);

/* The same, but -ENOENT, with a message, if there is none. */
int presence_need_member(struct store *store, const char *location, unsigned *id);

/* Let go of the failing members that hold nothing any more, so that their disks can be unmounted.
 */
void presence_release_emptied(struct heal *heal, const struct survey *survey);

/* Use what lies at `location`, which is canonical and has the member's label, from now on. */
int presence_move(struct heal *heal, unsigned id, const char *location);

#endif
