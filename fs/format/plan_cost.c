/* A helper pays to reach its first range. It then reads through a gap or pays again, whichever
 * costs less. */
#include "fs/format/plan_cost.h"

#include "fs/base/util.h"
#include "fs/format/layout.h"

#include <stdlib.h>

/* An ordinary disk of 7,200 rpm seeks in 10 ms, and reads 180 MB/s. */
#define SPINNING_START_BYTES 1800000

/* Requests to SSDs and buckets overlap. But each is rounded out to whole blocks. */
#define SOLID_START_BYTES BLOCK_BYTES

uint64_t plan_cost(const pb_plan *plan, size_t shard_bytes, uint64_t spinning)
{
    size_t count = pb_plan_ranges(plan, shard_bytes, NULL, 0);
    struct pb_range *ranges = mem_zalloc(count, sizeof *ranges);
    uint64_t cost = 0;

    pb_plan_ranges(plan, shard_bytes, ranges, count);
    for (size_t i = 0; i < count; i++) {
        uint64_t start = spinning & BIT(ranges[i].shard) ? SPINNING_START_BYTES : SOLID_START_BYTES;

        if (i > 0 && ranges[i - 1].shard == ranges[i].shard) {
            size_t gap = ranges[i].offset - (ranges[i - 1].offset + ranges[i - 1].length);
            start = min_u64(start, gap);
        }
        cost += start + ranges[i].length;
    }
    free(ranges);
    return cost;
}
