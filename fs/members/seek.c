#include "fs/members/seek.h"

#include "fs/base/util.h"
#include "fs/format/defaults.h"
#include "fs/members/kind.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/node/node.h"

#define SEEK_BYTES (2 * MIB)         /* 11 ms at 180 MB/s. A request to a bucket takes longer. */
#define SSD_REQUEST_BYTES (32 * KIB) /* Shorter reads leave an SSD far below its speed. */

uint64_t seek_remote_members(struct members *members)
{
    uint64_t remote = 0;

    FOR_EACH_BIT (slot, members_sets(members).data) {
        struct node *node = member_get(members, slot).node;
        if (node && node_traits(node).remote)
            remote |= BIT(slot);
    }
    return remote;
}

uint64_t seek_cost_bytes(struct members *members)
{
    bool slow = kind_of_members(members) == NODES_SPINNING || seek_remote_members(members) != 0;

    return min_u64(slow ? SEEK_BYTES : SSD_REQUEST_BYTES,
                   space_limits(members).full_segment_bytes / 4);
}
