/* Each shard of a segment needs a node of its own, so the room of a node that is much larger than
 * the others cannot all be used. Once the small nodes are full, narrower segments fill the rest. */
#include "fs/members/capacity.h"

#include "fs/base/util.h"
#include "fs/format/shape.h"

/* The most bytes of shard that fit side by side, `width` at a time, on different nodes. */
static uint64_t stripe_depth(const uint64_t room[STORE_MAX_NODES], unsigned width)
{
    uint64_t depth = UINT64_MAX;

    /* A node with more than the depth can give only the depth: set those aside until none is. */
    for (;;) {
        uint64_t rest = 0;
        unsigned roomy = 0;
        for (unsigned slot = 0; slot < STORE_MAX_NODES; slot++) {
            if (room[slot] > depth)
                roomy++;
            else
                rest += room[slot];
        }
        if (roomy >= width || rest / (width - roomy) >= depth)
            return depth;
        depth = rest / (width - roomy);
    }
}

uint64_t space_capacity(const uint64_t room[STORE_MAX_NODES], unsigned k, unsigned r)
{
    uint64_t left[STORE_MAX_NODES], capacity = 0;

    for (unsigned slot = 0; slot < STORE_MAX_NODES; slot++)
        left[slot] = room[slot];

    /* Fill the nodes with the widest segments, then what is left with the next narrower, and so
     * on. */
    for (; k > 0; k--) {
        uint64_t depth = stripe_depth(left, k + r);
        capacity += k * depth;
        for (unsigned slot = 0; slot < STORE_MAX_NODES; slot++)
            left[slot] = sub_or_0(left[slot], depth);
    }
    return capacity;
}
