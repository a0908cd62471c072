/* Changing which members the volume has, and its shape. Each change is published in the root. */
#ifndef FS_MEMBERS_CHANGE_H
#define FS_MEMBERS_CHANGE_H

#include "fs/format/shape.h"
#include "fs/members/identify.h"
#include "fs/members/table.h"

/* Refuse candidates that cannot become members. Those that are members already pass. */
int members_check_candidates(struct members *members, const struct candidate *candidates,
                             unsigned count);

/* Make the candidates members. Data members are then joining. With `replaced` at 0 or above, that
 * member starts draining onto the one candidate. */
int members_enter(struct members *members, const struct candidate *candidates, unsigned count,
                  int replaced);

/* These members have had their share of the data. */
int members_end_joining(struct members *members, uint64_t slots);

/* Give a member no new shards, so that it can leave. Does nothing if it has left `slot` already. */
int members_drain(struct members *members, unsigned slot, uint64_t uuid);

/* Take a member that nothing depends on out of the root, and then empty its node. */
int members_take_out(struct members *members, unsigned slot);

int members_set_shape(struct members *members, const struct store_shape *shape,
                      uint64_t shard_bytes);

/* Forget a member's errors. Its shards still have to be verified. */
int members_clear_faults(struct members *members, unsigned slot);

#endif
