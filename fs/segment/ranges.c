/* A sweep is a series of ranges that a disk reads without seeking. It may take several requests. */
#include "fs/segment/ranges.h"

#include "fs/base/util.h"

#include <stdlib.h>

static int compare(uint64_t a, uint64_t b)
{
    if (a == b)
        return 0;
    return a < b ? -1 : 1;
}

/* Segments are written in the order of their ids, which is as near as we know to the disk's. */
static int by_place(const void *a, const void *b)
{
    const struct range *x = a, *y = b;

    if (x->segment->id != y->segment->id)
        return compare(x->segment->id, y->segment->id);
    if (x->index != y->index)
        return compare(x->index, y->index);
    if (x->from != y->from)
        return compare(x->from, y->from);
    return compare(x->to, y->to);
}

static int by_need(const void *a, const void *b)
{
    const struct range *x = a, *y = b;

    return x->needed_at != y->needed_at ? compare(x->needed_at, y->needed_at) : by_place(a, b);
}

static void sort(struct ranges *ranges, int (*order)(const void *a, const void *b))
{
    if (ranges->count > 1)
        qsort(ranges->at, ranges->count, sizeof *ranges->at, order);
}

/* The furthest that a request may reach which starts where the range does. */
static uint64_t request_end(const struct range *range)
{
    uint64_t head = shard_head_bytes(range->segment);

    if (range->decoded)
        return range->to;
    return head + round_up(sub_or_0(range->from, head) + 1, range->medium->request_bytes);
}

void ranges_add(struct ranges *ranges, struct range range)
{
    while (range.from < range.to) {
        struct range front = range;

        front.to = min_u64(range.to, request_end(&range));
        ranges->at = mem_grow(ranges->at, ranges->count, sizeof *ranges->at);
        ranges->at[ranges->count++] = front;
        range.from = front.to;
        if (range.needed_at != RANGE_OPTIONAL)
            range.needed_at += front.to - front.from;
    }
}

struct sweep {
    size_t first; /* Its first request. */
    uint64_t wanted_bytes, wasted_bytes;
    bool needed;
};

/* `last` is the sweep's last request so far. */
static bool continues_sweep(const struct sweep *sweep, const struct range *last,
                            const struct range *next)
{
    if (next->segment->id != last->segment->id || next->index != last->index ||
        next->hole != last->hole)
        return false;
    if (next->from <= last->to)
        return true;

    uint64_t gap = next->from - last->to, wanted = sweep->wanted_bytes + next->to - next->from;
    return gap <= last->medium->gap_bytes &&
           (sweep->wasted_bytes + gap) * 100 <= wanted * last->medium->waste_percent;
}

/* Make one sweep of the ranges from *next on. Its requests are written over ranges that have been
 * dealt with, from *made on. Both advance. */
static void join_sweep(struct ranges *ranges, size_t *next, size_t *made)
{
    struct range *last = &ranges->at[*made];

    *last = ranges->at[(*next)++];
    struct sweep sweep = {
        .first = (*made)++,
        .wanted_bytes = last->to - last->from,
        .needed = last->needed_at != RANGE_OPTIONAL,
    };
    while (*next < ranges->count && continues_sweep(&sweep, last, &ranges->at[*next])) {
        struct range range = ranges->at[(*next)++];

        sweep.wasted_bytes += sub_or_0(range.from, last->to);
        sweep.wanted_bytes += sub_or_0(range.to, max_u64(range.from, last->to));
        if (range.needed_at != RANGE_OPTIONAL)
            sweep.needed = true;
        if (range.from < last->to || range.from < request_end(last)) {
            last->to = max_u64(last->to, range.to);
            last->needed_at = min_u64(last->needed_at, range.needed_at);
        } else {
            last = &ranges->at[(*made)++];
            *last = range;
        }
    }
    if (!sweep.needed)
        *made = sweep.first;
}

void ranges_join(struct ranges *ranges)
{
    size_t next = 0, made = 0;

    sort(ranges, by_place);
    while (next < ranges->count)
        join_sweep(ranges, &next, &made);
    ranges->count = made;
}

uint64_t ranges_limit(struct ranges *ranges, uint64_t bytes, size_t count)
{
    uint64_t left_out = RANGE_OPTIONAL;

    sort(ranges, by_need);
    for (size_t i = 0; i < ranges->count; i++) {
        const struct range *range = &ranges->at[i];

        if (i == count || range->to - range->from > bytes) {
            left_out = range->needed_at;
            ranges->count = i;
            break;
        }
        bytes -= range->to - range->from;
    }
    sort(ranges, by_place);
    return left_out;
}

uint64_t ranges_bytes(const struct ranges *ranges)
{
    uint64_t bytes = 0;

    for (size_t i = 0; i < ranges->count; i++)
        bytes += ranges->at[i].to - ranges->at[i].from;
    return bytes;
}
