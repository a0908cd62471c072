/* Letting go of a member's disk, taking it back, and following it to another place. */
#ifndef FS_HEAL_PRESENCE_H
#define FS_HEAL_PRESENCE_H

#include "fs/heal/heal.h"

/* Use what lies at `location`, which is canonical and has the member's label, from now on. */
int presence_move(struct heal *heal, unsigned slot, const char *location);

#endif
