/* Choosing the history that an opened volume follows, and starting an epoch on it.
 *
 * 1. An epoch is first proposed to the members, then settled on them, and only then has records. So
 *    a proposal that a crash left on a few members can be dropped, and is no divergence.
 * 2. Two roots of which neither descends from the other are never mixed. */
#ifndef FS_STORE_HISTORY_H
#define FS_STORE_HISTORY_H

#include "fs/store/volume.h"

/* Take `root` over, and give each of its members a node. Members that are up stay where they are.
 */
int history_adopt(struct store *store, struct root *root);

/* Bring up the members and follow the newest of their roots. Members in `may_lose` whose history
 * has diverged are given up; any other divergence is refused. *last_counter is the highest of any.
 */
int history_choose(struct store *store, uint64_t may_lose, uint32_t *last_counter);

/* Make the store writable, in an epoch whose first record follows `seq`. */
int history_start_epoch(struct store *store, uint32_t counter, uint64_t seq);

#endif
