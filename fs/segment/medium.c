/* The three kinds of medium. */
#include "fs/segment/medium.h"

#include "fs/base/util.h"
#include "fs/node/node.h"

static const struct medium solid_state = {
    .request_bytes = 4 * MIB,
    .gap_bytes = 32 * KIB,
    .waste_percent = 50,
    .window_bytes = 16 * MIB,
};

/* A seek takes as long as reading a mebibyte. Requests that follow each other need none, so they
 * can be shorter than a shard, and the reader has their bytes sooner. Parity rotates, so at 4+2 a
 * disk's next data shard may be nine shards on, and it idles unless the window reaches that far. */
static const struct medium spinning = {
    .seeks = true,
    .slow_to_start = true,
    .request_bytes = 4 * MIB,
    .gap_bytes = MIB,
    .waste_percent = 50,
    .window_bytes = 192 * MIB,
};

/* Each request is paid for, and takes tens of milliseconds to begin. */
static const struct medium bucket = {
    .slow_to_start = true,
    .request_bytes = 16 * MIB,
    .gap_bytes = MIB,
    .waste_percent = 1600,
    .window_bytes = 64 * MIB,
};

const struct medium *medium_of(struct members *members, unsigned slot)
{
    struct member_ref ref = member_get(members, slot);

    if (ref.node && node_traits(ref.node).remote)
        return &bucket;
    if (members_sets(members).rotating & BIT(slot))
        return &spinning;
    return &solid_state;
}
