/* Choosing and checking a shape, from what the user gave and the number of nodes. */
#include "fs/format/shape.h"

#include "codec/piggyback.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/node/node.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define DEFAULT_DATA_MAX 10 /* More data shards than this have to be asked for. */

static unsigned default_parity(unsigned nodes)
{
    if (nodes <= 3)
        return 1;
    if (nodes <= 8)
        return 2;
    if (nodes <= 11)
        return 3;
    return 4;
}

struct store_shape shape_of_code(const pb_code *code)
{
    struct store_shape shape = {
        .k = pb_code_k(code), .r = pb_code_r(code), .alpha = pb_code_alpha(code)};

    snprintf(shape.code, sizeof shape.code, "%s", pb_code_name(code));
    return shape;
}

bool shape_is_in_format1(const struct store_shape *shape)
{
    static const char *const names[] = {
        "rs",     "pb1",     "pb2", "pb3",        "pb-binary", "pb-zigzag", "pb-all", "pb-all2",
        "zigzag", "evenodd", "rdp", "rotated-rs", "lrc",       "pm-msr",    "less",   "clay",
    };

    for (size_t i = 0; i < COUNT_OF(names); i++)
        if (strcmp(shape->code, names[i]) == 0)
            return true;
    return false;
}

int shape_check_shard_bytes(uint64_t shard_bytes)
{
    if (shard_bytes >= SHARD_BYTES_MIN && shard_bytes <= SHARD_BYTES_MAX)
        return 0;
    return log_fail(-EINVAL,
                    "a shard size of %" PRIu64 " bytes is not from 4K to 64M: 4M suits SSDs and "
                    "buckets, and 16M spinning disks",
                    shard_bytes);
}

int store_shape_settle(struct store_shape *shape, unsigned node_count)
{
    char why[512];
    pb_code *code;

    if (node_count < 2 || node_count > STORE_MAX_NODES)
        return log_fail(-EINVAL, "a volume needs 2 to %d nodes, not %u: give one for each disk",
                        STORE_MAX_NODES, node_count);
    /* Each default fits in the nodes that the other number leaves, but is at least 1. */
    if (!shape->r)
        shape->r = (unsigned)min_u64(default_parity(node_count),
                                     max_u64(sub_or_0(node_count, shape->k), 1));
    if (!shape->k)
        shape->k = (unsigned)min_u64(max_u64(sub_or_0(node_count, shape->r), 1), DEFAULT_DATA_MAX);
    if ((uint64_t)shape->k + shape->r > node_count)
        return log_fail(-EINVAL,
                        "%u data and %u parity shards need %llu nodes, but there are %u: give more "
                        "nodes, or lower --data or --parity",
                        shape->k, shape->r, (unsigned long long)shape->k + shape->r, node_count);

    const char *name = shape->code[0] ? shape->code : pb_default_name(shape->k, shape->r);
    why[0] = '\0';
    int err = pb_code_open(name, shape->k, shape->r, shape->alpha, &code, why, sizeof why);
    if (err)
        return log_fail(err, "%s (piggyfs codes lists what fits)", why[0] ? why : strerror(-err));
    *shape = shape_of_code(code);
    pb_code_close(code);
    return 0;
}
