/* A code saves reads by skipping sub-chunks. A spinning disk gains from that only where the gap
 * takes longer to read than to seek over, which is from about 2 MiB. So shards are long there, and
 * the code is chosen by an estimate of the time that its repairs keep the disks busy. */
#include "fs/format/defaults.h"

#include "codec/piggyback.h"
#include "fs/base/util.h"
#include "fs/format/layout.h"

#include <math.h>
#include <stdlib.h>

#define SOLID_SHARD_BYTES (4 * MIB)

/* Eight sub-chunks of 2 MiB. Longer ones would leave no memory to keep the disks busy. */
#define SPINNING_SHARD_BYTES (16 * MIB)

/* An ordinary disk of 7,200 rpm. */
#define SEEK_SECONDS 0.010
#define BYTES_PER_SECOND 180e6

enum node_kind defaults_kind(unsigned spinning, unsigned nodes)
{
    return spinning > 0 && 2 * spinning >= nodes ? NODES_SPINNING : NODES_SOLID;
}

uint64_t defaults_shard_bytes(enum node_kind kind)
{
    return kind == NODES_SPINNING ? SPINNING_SHARD_BYTES : SOLID_SHARD_BYTES;
}

/* Each helper seeks to its first range. It then reads through a gap or seeks over it, whichever is
 * quicker. */
static double plan_seconds(const pb_plan *plan, size_t shard_bytes)
{
    size_t count = pb_plan_ranges(plan, shard_bytes, NULL, 0);
    struct pb_range *ranges = mem_zalloc(count, sizeof *ranges);
    double seconds = 0;

    pb_plan_ranges(plan, shard_bytes, ranges, count);
    for (size_t i = 0; i < count; i++) {
        double approach = SEEK_SECONDS;

        if (i > 0 && ranges[i - 1].shard == ranges[i].shard) {
            size_t gap = ranges[i].offset - (ranges[i - 1].offset + ranges[i - 1].length);
            if ((double)gap / BYTES_PER_SECOND < SEEK_SECONDS)
                approach = (double)gap / BYTES_PER_SECOND;
        }
        seconds += approach + (double)ranges[i].length / BYTES_PER_SECOND;
    }
    free(ranges);
    return seconds;
}

/* How long the helpers work in all, to repair each shard of a segment once. Infinite if the code
 * does not have that shape. */
static double repair_seconds(const char *name, unsigned k, unsigned r, uint64_t shard_bytes)
{
    double seconds = 0;
    pb_code *code;

    if (pb_code_open(name, k, r, 0, &code, NULL, 0))
        return INFINITY;
    size_t bytes = round_up(layout_shard_limit(k, r, shard_bytes), pb_code_alpha(code));
    for (unsigned lost = 0; lost < k + r; lost++) {
        pb_plan *plan;

        if (pb_plan_repair(code, BIT(lost), UINT64_MAX, &plan))
            die("out of memory while planning a repair");
        seconds += plan_seconds(plan, bytes);
        pb_plan_free(plan);
    }
    pb_code_close(code);
    return seconds;
}

const char *defaults_code(enum node_kind kind, unsigned k, unsigned r, uint64_t shard_bytes)
{
    if (kind == NODES_SOLID || !pb_code_fits("pb-gray", k, r, 8))
        return pb_default_name(k, r);

    /* `less` reads one run from each helper. With two parities it also reads a fifth more, and so
     * wins only where shards are too short for any code to save much. */
    if (r > 2 &&
        repair_seconds("less", k, r, shard_bytes) < repair_seconds("pb-gray", k, r, shard_bytes))
        return "less";
    return "pb-gray";
}
