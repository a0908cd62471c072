/* A segment's extents are read a batch at a time, and the count is stored only if none of them has
 * come or gone meanwhile. Otherwise `live` stays too high, which is safe, until the next turn. */
#include "fs/store/recount.h"

#include "fs/base/ids.h"
#include "fs/base/util.h"
#include "fs/store/private.h"
#include "fs/store/rows.h"
#include "meta/segment.h"
#include "meta/shared.h"

#include <errno.h>
#include <stdlib.h>

#define EXTENTS_AT_ONCE 8192    /* In one hold of the lock. */
#define SEGMENT_COST_EXTENTS 64 /* A segment counts as at least this many. */

/* Called locked, and gives the lock up between batches. */
static int list_ranges(struct store *store, uint64_t id, struct id_ranges *out)
{
    struct meta_extent *batch = mem_resize(NULL, EXTENTS_AT_ONCE, sizeof *batch), after = {0};
    size_t count;
    int err;

    store_assert_locked(store);
    for (;;) {
        err = meta_segment_extents(rows_meta(store->rows), id, &after, batch, EXTENTS_AT_ONCE,
                                   &count);
        for (size_t i = 0; i < count && !err; i++) {
            after = batch[i];
            if (after.length > 0)
                id_ranges_add(out, after.segment_start, after.segment_start + after.length - 1);
        }
        if (err || count < EXTENTS_AT_ONCE)
            break;
        store_unlock(store);
        store_give_way(store);
        store_lock(store);
    }
    free(batch);
    return err;
}

static uint64_t sum_of_lengths(const struct id_ranges *ranges)
{
    uint64_t bytes = 0;

    for (size_t i = 0; i < ranges->count; i++)
        bytes += ranges->at[i].last - ranges->at[i].first + 1;
    return bytes;
}

/* Count the first stale segment after the one that was counted last. -ENOENT if there is none, and
 * -EAGAIN if it changed meanwhile. Adds the work that it did to *extents. */
static int recount_next(struct store *store, uint64_t *extents)
{
    struct id_ranges ranges = {0};
    struct meta_stale stale;
    struct meta *meta;

    int err = store_begin(store, STORE_SHRINK, 0, &meta);
    if (err)
        return err;
    err = meta_shared_next_stale(meta, store->recounted_id, &stale);
    store->recounted_id = err ? 0 : stale.segment;
    if (!err)
        err = list_ranges(store, stale.segment, &ranges);
    *extents += max_u64(ranges.count, SEGMENT_COST_EXTENTS);

    bool is_long = ranges.count > EXTENTS_AT_ONCE;
    uint64_t all_bytes = sum_of_lengths(&ranges);
    if (is_long)
        store_unlock(store);
    id_ranges_sort(&ranges);
    if (is_long)
        meta = store_lock(store);

    struct meta_recount count = {.distinct_bytes = sum_of_lengths(&ranges)};
    count.overlaps = count.distinct_bytes != all_bytes;
    if (!err)
        err = meta_shared_store_count(meta, &stale, count);
    err = rows_result(store->rows, err);
    store_unlock(store);
    id_ranges_clear(&ranges);
    return err;
}

int recount_some(struct store *store, unsigned extents)
{
    struct meta_stale first;
    unsigned rounds_ended = 0;
    uint64_t done = 0;
    int counted = 0;

    int err = meta_shared_next_stale(store_lock_to_read(store), 0, &first);
    err = rows_result(store->rows, err);
    store_unlock(store);
    if (err)
        return err == -ENOENT ? 0 : err;

    /* The first round may begin in the middle. */
    while (done < extents && rounds_ended < 2) {
        err = recount_next(store, &done);
        if (err == -ENOENT)
            rounds_ended++;
        else if (err && err != -EAGAIN)
            return err;
        if (!err)
            counted = 1;
    }
    return counted;
}
