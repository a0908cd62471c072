/* Bringing up members that are down. Callers hold `admin`.
 *
 * 1. A member is known by its label, not by its location.
 * 2. A location is written to only if it has this volume's label, holds only this volume's files,
 * or is empty and lies on the mount point that its member was labelled on.
 * 3. A member is given the root before anything else is written to it. */
#ifndef FS_MEMBERS_ATTACH_H
#define FS_MEMBERS_ATTACH_H

#include "fs/members/table.h"

/* Why a member is down. */
#define ATTACH_OFFLINE "it was taken offline"
#define ATTACH_RELEASED "it failed and was emptied, so its disk can be unmounted"

/* Take a member down on purpose, and let go of its disk unless that hangs. */
void attach_put_down(struct members *members, unsigned slot, const char *why);

/* Examine these members, and bring up those that are found. No listing goes on past until_ms.
 * -EBUSY if another process holds one, and -EPROTONOSUPPORT if one is of a newer format. */
int attach_look_for(struct members *members, uint64_t down, uint64_t until_ms);

/* Label a blank member and bring it up, empty. -EAGAIN if what it holds has changed, or has not
 * been still for quiet_ms: someone may still be deleting it. */
int attach_remake(struct members *members, unsigned slot, uint64_t quiet_ms);

/* Write a member's label again. */
int attach_relabel(struct members *members, unsigned slot);

/* Give slot `slot` a node for its location in the root, or none if it is unused. It starts down. */
int attach_reset(struct members *members, unsigned slot);

#endif
