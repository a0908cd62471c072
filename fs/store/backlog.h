/* How much may wait in memory on its way to the nodes. All of these need the rows' lock. */
#ifndef FS_STORE_BACKLOG_H
#define FS_STORE_BACKLOG_H

#include "fs/store/unsealed.h"

/* The segment to give to unsealed_await_change before `bytes` more are appended; or NULL. */
struct unsealed *backlog_obstacle(struct unsealed_set *set, size_t bytes);

/* How many segments may share a sync. At least 1. */
unsigned backlog_group_limit(struct unsealed_set *set);

/* About how much memory it takes to encode a segment of that length, beside its data. */
uint64_t backlog_parity_bytes(struct unsealed_set *set, uint64_t len);

/* Whether the nodes have segments to write or to sync. */
bool backlog_is_moving(struct unsealed_set *set);

/* How long the last segment took from being closed until the nodes had it. */
uint64_t backlog_delay_ms(struct unsealed_set *set);

#endif
