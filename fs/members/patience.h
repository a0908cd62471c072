/* Waiting for members that do not answer, where there is no way around them. Disks spin up, and are
 * frozen for snapshots; a program that is given EIO for that may give up, or lose its work. */
#ifndef FS_MEMBERS_PATIENCE_H
#define FS_MEMBERS_PATIENCE_H

#include "fs/members/table.h"

/* How things stood before a try at something that needs the members. */
struct patience {
    uint64_t began_ms; /* Of the first try. */
    uint64_t attaches, shortages;
};

struct patience patience_begin(struct members *members);

/* A try that needed some of `slots` has failed with `err`. Returns 0, after a wait, if another
 * may succeed; -EINTR if the wait was interrupted; and otherwise `err`. No lock may be held. */
int patience_wait(struct members *members, struct patience *patience, uint64_t slots, int err);

/* For a command: wait for a few deadlines at most, while too many members are silent. */
void patience_await_members(struct members *members);

#endif
