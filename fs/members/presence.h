/* Where the members are: letting go of a disk, taking it back, and following it elsewhere. */
#ifndef FS_MEMBERS_PRESENCE_H
#define FS_MEMBERS_PRESENCE_H

#include "fs/members/lookup.h"
#include "fs/members/table.h"

/* Let go of a member's disk, and leave it alone until members_set_online. */
int members_set_offline(struct members *members, unsigned slot);

/* Look for the member now. -ENODEV unless it is up, or can be made again. */
int members_set_online(struct members *members, unsigned slot);

/* Use what lies at `location`, which is canonical and has the member's label, from now on. */
int members_move(struct members *members, unsigned slot, const char *location);

/* Let go of members that fail and hold nothing, so that their disks can be unmounted. */
void members_release(struct members *members, uint64_t slots);

/* Label a blank member and bring it up, empty. -EAGAIN until its location has been still for
 * quiet_ms. */
int members_remake(struct members *members, unsigned slot, uint64_t quiet_ms, bool *came_up);

#endif
