/* Bringing up members that are down. Callers hold `admin`.
 *
 * 1. A member is known by its label, not by its location.
 * 2. A location is written to only if it has this volume's label, holds only this volume's files,
 * or is empty and lies on the mount point that its member was labelled on.
 * 3. A member is given the root before anything else is written to it. */
#ifndef FS_MEMBERS_ATTACH_H
#define FS_MEMBERS_ATTACH_H

#include "fs/members/identify.h"
#include "fs/members/table.h"

/* Why a member is down. */
#define ATTACH_OFFLINE "it was taken offline"
#define ATTACH_RELEASED "it failed and was emptied, so its disk can be unmounted"

/* Take a member down on purpose, and let go of its disk unless that hangs. */
void attach_put_down(struct members *members, unsigned slot, const char *why);

/* Close what keeps the disk of a member that is down busy. If its node hangs, it stays held. */
void let_go(struct member *member);

/* Record why a member stays down, and let go of its disk. */
void stay_down(struct members *members, unsigned slot, const char *why, bool blank,
               uint64_t entries);

/* Take hold of a member that was found at its location, and bring it up. If that fails it stays
 * down, and says why. */
int admit(struct members *members, unsigned slot, const struct identity *found);

/* Make a blank member's directory if need be, label it, and bring it up. */
int label_afresh(struct members *members, unsigned slot);

/* Write a member's label again. */
int attach_relabel(struct members *members, unsigned slot);

/* Give slot `slot` a node for its location in the root, or none if it is unused. It starts down. */
int attach_reset(struct members *members, unsigned slot);

#endif
