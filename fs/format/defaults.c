/* A code saves reads by skipping sub-chunks. A spinning disk gains from that only where the gap
 * takes longer to read than to seek over, which is from about 2 MiB. So shards are long there, and
 * the code is chosen by an estimate of the time that its repairs keep the disks busy. */
#include "fs/format/defaults.h"

#include "codec/piggyback.h"
#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/format/plan_cost.h"

#include <errno.h>

#define SOLID_SHARD_BYTES (4 * MIB)

/* Eight sub-chunks of 2 MiB. Longer ones would leave no memory to keep the disks busy. */
#define SPINNING_SHARD_BYTES (16 * MIB)

enum node_kind defaults_kind(unsigned spinning, unsigned nodes)
{
    return spinning > 0 && 2 * spinning >= nodes ? NODES_SPINNING : NODES_SOLID;
}

uint64_t defaults_shard_bytes(enum node_kind kind)
{
    return kind == NODES_SPINNING ? SPINNING_SHARD_BYTES : SOLID_SHARD_BYTES;
}

/* What it costs to repair each shard of a segment once. UINT64_MAX if the code does not have that
 * shape. */
static uint64_t repair_cost(const char *name, enum node_kind kind, unsigned k, unsigned r,
                            uint64_t shard_bytes)
{
    uint64_t spinning = kind == NODES_SPINNING ? UINT64_MAX : 0, cost = 0;
    pb_code *code;

    int err = pb_code_open(name, k, r, 0, &code, NULL, 0);
    if (err == -ENOMEM)
        die("out of memory");
    if (err)
        return UINT64_MAX;
    size_t bytes = round_up(layout_shard_limit(k, r, shard_bytes), pb_code_alpha(code));
    for (unsigned lost = 0; lost < k + r; lost++) {
        pb_plan *plan;

        if (pb_plan_repair(code, BIT(lost), UINT64_MAX, &plan))
            die("out of memory while planning a repair");
        cost += plan_cost(plan, bytes, spinning);
        pb_plan_free(plan);
    }
    pb_code_close(code);
    return cost;
}

double defaults_repair_share(const char *name, enum node_kind kind, unsigned k, unsigned r,
                             uint64_t shard_bytes)
{
    return (double)repair_cost(name, kind, k, r, shard_bytes) /
           (double)repair_cost("rs", kind, k, r, shard_bytes);
}

const char *defaults_code(enum node_kind kind, unsigned k, unsigned r, uint64_t shard_bytes)
{
    if (!pb_code_fits("pb-gray", k, r, 8))
        return pb_default_name(k, r);

    const char *names[3] = {kind == NODES_SPINNING ? "pb-gray" : "pb-all"};
    size_t count = 1;

    /* `less` reads one run from each helper. With two parities it also reads a fifth more, and so
     * wins only where shards are too short for any code to save much. */
    if (kind == NODES_SPINNING && r > 2)
        names[count++] = "less";

    /* With r^3 sub-chunks, which the widest shapes need, a repair's reads are too short. */
    if (pb_code_fits("pb-radix", k, r, r * r))
        names[count++] = "pb-radix";

    const char *cheapest = names[0];
    uint64_t least = UINT64_MAX;
    for (size_t i = 0; i < count; i++) {
        uint64_t cost = repair_cost(names[i], kind, k, r, shard_bytes);
        if (cost < least) {
            least = cost;
            cheapest = names[i];
        }
    }
    return cheapest;
}
