/* Taking hold of a member's node and bringing it up, or letting go of it. Callers hold `admin`. In
 * a writable volume, a member is sent the root before it comes up and can be given data. */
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
void attach_let_go(struct members *members, unsigned slot);

/* Record why a member stays down, and let go of its disk. */
void attach_keep_down(struct members *members, unsigned slot, const char *why);

/* The same for one that may be made again. `entries` is a count of what its location holds, by
 * which later calls notice that someone is changing it. */
void attach_keep_blank(struct members *members, unsigned slot, const char *why, uint64_t entries);

/* Take hold of a member that was found at its location, and bring it up. If that fails it stays
 * down, and says why. */
int attach_found_member(struct members *members, unsigned slot, const struct identity *found);

/* Make a blank member's directory if need be, label it, and bring it up. */
int attach_blank_member(struct members *members, unsigned slot);

/* Write a member's label again. -ENODEV if it is not up. */
int attach_relabel(struct members *members, unsigned slot);

/* Give slot `slot` a node for its location in the root, or none if it is unused. It starts down. */
int attach_reset(struct members *members, unsigned slot);

#endif
