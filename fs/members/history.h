/* Choosing the history that an opened volume follows, and starting an epoch on it.
 *
 * 1. An epoch is first proposed to the members, then settled on them, and only then has records. So
 *    a proposal that a crash left on a few members can be dropped, and is no divergence.
 * 2. Two roots of which neither descends from the other are never mixed.
 * 3. In format 2, the root that settles an epoch flags as absent the members that did not take the
 *    proposal, and the flag stays until they have a root of that epoch. So a member that has not
 *    heard of the epoch, and is not flagged, is an old copy: it may once have held its records. */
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
    uint64_t old_copies;     /* Those of `stale` that have lost an epoch which they took part in. */
    uint64_t data_lacks_from; /* What history_data_lacks_from says of these roots. */
};

/* If the data members have gone back to an earlier epoch than `newest`, the first record of the
 * epochs that they lack; otherwise 0. `roots` has the roots of the members in `readable`, by slot.
 */
uint64_t history_data_lacks_from(const struct root *newest, const struct root *roots,
                                 uint64_t readable);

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
