/* An estimate of how long a plan's reads keep the helpers busy, for comparing plans and codes. */
#ifndef FS_FORMAT_PLAN_COST_H
#define FS_FORMAT_PLAN_COST_H

#include "codec/piggyback.h"

/* In bytes: those that it reads, and for each request those that could be read in the time that it
 * takes to start. `spinning` is the set of shards that are on disks that seek. */
uint64_t plan_cost(const pb_plan *plan, size_t shard_bytes, uint64_t spinning);

#endif
