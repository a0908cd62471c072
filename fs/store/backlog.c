/* Three things hold a writer back. What the nodes have yet to write is bounded, so that a commit
 * never has long to wait. What is not durable is bounded by the ballasts, where a disk may fill up.
 * And all of it, with its parity, has to fit the budget of memory. */
#include "fs/store/backlog.h"

#include "fs/base/budget.h"
#include "fs/base/util.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/segment/plain.h"
#include "fs/store/private.h"
#include "fs/store/rows.h"

#define GROUP_SEGMENTS_MAX 8
#define STAGED_SHARDS_MAX 32 /* Each holds descriptors. */

/* For what is closed and not written. One segment is being written while the next is encoded. */
static uint64_t unwritten_limit(struct space_limits limits)
{
    uint64_t bytes = max_u64(SEALING_BYTES_MAX, 2 * limits.segment_bytes);

    return min_u64(bytes, SEALING_SEGMENTS_MAX * limits.segment_bytes);
}

/* For what is closed and not durable; UINT64_MAX if no ballast has to make room for that. */
static uint64_t ballast_limit(struct space_limits limits)
{
    if (limits.room < TIGHT_BYTES)
        return min_u64(limits.segment_bytes, limits.sealing_limit);
    return limits.sealing_limit;
}

/* With members away a segment has fewer data shards, so each of its shards is longer. */
uint64_t backlog_parity_bytes(struct unsealed_set *set, uint64_t len)
{
    struct store_shape shape = members_shape(set->members);
    unsigned usable = bit_count(members_sets(set->members).usable);
    uint64_t k = max_u64(min_u64(shape.k, sub_or_0(usable, shape.r)), 1);

    rows_assert_locked(set->rows);
    return div_up(len, k) * shape.r;
}

/* Whether the budget has room for an append, and then still for sealing one segment. */
static bool fits_budget(struct unsealed_set *set, size_t bytes, uint64_t segment_bytes)
{
    uint64_t needed = budget_held(BUDGET_WRITES);

    if (!set->open || set->open->len + bytes > set->open->capacity)
        needed += segment_bytes;
    if (set->parity_bytes == 0)
        needed += backlog_parity_bytes(set, segment_bytes) +
                  plain_packing_bytes(set->segments, plain_level(set->segments), segment_bytes);
    return needed <= budget_limit(BUDGET_WRITES);
}

static bool is_moving(const struct unsealed *unsealed)
{
    return unsealed->state == UNSEALED_CLOSED || unsealed->state == UNSEALED_WRITING;
}

struct unsealed *backlog_obstacle(struct unsealed_set *set, size_t bytes)
{
    struct unsealed *unsealed, *obstacle = NULL;
    uint64_t closed = 0, unwritten = 0;

    rows_assert_locked(set->rows);
    TAILQ_FOREACH (unsealed, &set->list, link) {
        if (unsealed->state == UNSEALED_OPEN)
            continue;
        if (unsealed->state == UNSEALED_FAILED)
            return unsealed;
        closed += unsealed->len;
        if (!unsealed->staged)
            unwritten += unsealed->len;

        /* Waiting for a staged one would end its group early, so that is the last resort. */
        if (!obstacle || (!is_moving(obstacle) && is_moving(unsealed)))
            obstacle = unsealed;
    }
    if (!obstacle)
        return NULL;

    struct space_limits limits = space_limits(set->members);
    /* A ballast allows for one more segment to be closed. A write may fill several short ones. */
    closed += sub_or_0(bytes, limits.segment_bytes);
    if (unwritten > unwritten_limit(limits) || closed > ballast_limit(limits))
        return obstacle;
    return fits_budget(set, bytes, limits.segment_bytes) ? NULL : obstacle;
}

unsigned backlog_group_limit(struct unsealed_set *set)
{
    struct member_sets sets = members_sets(set->members);
    struct space_limits limits = space_limits(set->members);
    struct store_shape shape = members_shape(set->members);

    /* A ballast is given up for a write that can be made again at once, which a staged shard's
     * cannot. */
    rows_assert_locked(set->rows);
    if (!(sets.rotating & sets.usable) || ballast_limit(limits) != UINT64_MAX)
        return 1;

    /* While a group is synced, its last segment still has its parity, and the first of the next
     * group has to be ready, with its own. */
    uint64_t beside = limits.segment_bytes + 2 * backlog_parity_bytes(set, limits.segment_bytes);
    uint64_t count = sub_or_0(budget_limit(BUDGET_WRITES), beside) / limits.segment_bytes;

    count = min_u64(count, 1 + STAGED_SHARDS_MAX / (shape.k + shape.r));
    return (unsigned)max_u64(min_u64(count, GROUP_SEGMENTS_MAX), 1);
}

bool backlog_is_moving(struct unsealed_set *set)
{
    const struct unsealed *unsealed;

    rows_assert_locked(set->rows);
    TAILQ_FOREACH (unsealed, &set->list, link)
        if (is_moving(unsealed))
            return true;
    return false;
}

uint64_t backlog_delay_ms(struct unsealed_set *set)
{
    rows_assert_locked(set->rows);
    return set->last_write_ms;
}
