/* Choosing the history that an opened volume follows, and starting an epoch on it.
 *
 * 1. An epoch is first proposed to the members, then settled on them, and only then has records. So
 *    a proposal that a crash left on a few members can be dropped, and is no divergence.
 * 2. Two roots of which neither descends from the other are never mixed. */
#ifndef FS_MEMBERS_HISTORY_H
#define FS_MEMBERS_HISTORY_H

#include "fs/format/root.h"
#include "fs/members/table.h"

/* Take `root` over, and give each of its members a node. Members that are up stay where they are.
 */
int history_adopt(struct members *members, struct root *root);

struct history_choice {
    uint32_t last_counter;   /* The highest epoch counter in any root. */
    uint64_t level, stale;   /* The members that had the newest root, and an older one. */
    uint64_t earlier_format; /* Those of `stale` that an upgrade has not reached. */
};

/* Bring up the members and follow the newest of their roots. Members in `may_lose` whose history
 * has diverged are given up; any other divergence is refused. */
int history_choose(struct members *members, uint64_t may_lose, bool has_volume_file,
                   struct history_choice *choice);

/* Fail if the members that are up have been removed from the volume, going by the locations that
 * the lock file lists. */
int history_refuse_removed(struct members *members, char *const *listed, unsigned count);

/* Make the store writable, in an epoch whose first record follows `seq`. */
int history_start_epoch(struct members *members, uint32_t counter, uint64_t seq);

#endif
