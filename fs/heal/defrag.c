/* Files are defragmented one region at a time, and small ones share a new segment. scatter.c judges
 * each region.
 *
 * A database or a disk image is scattered again as soon as it has been put in order. So in the
 * background a region has to earn its copy: each byte that users write there lets a few be copied.
 */
#include "fs/heal/defrag.h"

#include "fs/base/map.h"
#include "fs/base/util.h"
#include "fs/heal/copy.h"
#include "fs/heal/engine.h"
#include "fs/heal/private.h"
#include "fs/heal/scatter.h"
#include "fs/store/parts.h"
#include "fs/store/regions.h"
#include "fs/store/rows.h"
#include "fs/store/store.h"
#include "meta/extent.h"

#include <errno.h>
#include <stdlib.h>

#define COPIED_PER_WRITTEN 4
#define REGIONS_PER_COPY 1024
#define EXTENTS_PER_SEARCH 16384

struct region {
    uint64_t ino, start;
    uint64_t key; /* 0 if a search found it. */
    enum scatter_verdict verdict;
};

struct defragmenter {
    struct heal *heal;
    uint64_t region_bytes;
    struct region *queue; /* In order of file. */
    size_t next, count;

    /* By a region's key: the bytes that users have written there since it was last copied, and how
     * many those were when it was last judged and left. */
    struct map written, written_when_left;

    /* The last extent that the search has seen, and how many its region has up to there. */
    struct meta_extent searched;
    uint64_t extents_in_region;
    uint64_t searched_bytes;
};

struct defragmenter *defrag_new(struct heal *heal)
{
    struct defragmenter *defrag = mem_zalloc(1, sizeof *defrag);

    defrag->heal = heal;
    return defrag;
}

static void clear_queue(struct defragmenter *defrag)
{
    free(defrag->queue);
    defrag->queue = NULL;
    defrag->next = 0;
    defrag->count = 0;
}

void defrag_free(struct defragmenter *defrag)
{
    if (!defrag)
        return;
    clear_queue(defrag);
    map_clear(&defrag->written);
    map_clear(&defrag->written_when_left);
    free(defrag);
}

bool defrag_is_due(const struct defragmenter *defrag)
{
    return defrag->next < defrag->count;
}

uint64_t defrag_searched_bytes(const struct defragmenter *defrag)
{
    return defrag->searched_bytes;
}

static void enqueue(struct defragmenter *defrag, struct region region)
{
    defrag->queue = mem_grow(defrag->queue, defrag->count, sizeof region);
    defrag->queue[defrag->count++] = region;
}

static int by_key(const void *a, const void *b)
{
    const struct region *x = a, *y = b;

    if (x->key == y->key)
        return 0;
    return x->key < y->key ? -1 : 1;
}

static void forget_regions_that_were_left(struct defragmenter *defrag)
{
    struct map_entry entry;

    for (size_t cursor = 0; map_next(&defrag->written_when_left, &cursor, &entry);)
        map_set(&defrag->written, entry.key, 0);
    map_clear(&defrag->written_when_left);
}

static void add_written(struct defragmenter *defrag, const struct map *fresh)
{
    struct map_entry entry;

    if (defrag->written.count + fresh->count > REGIONS_MAX)
        forget_regions_that_were_left(defrag);
    for (size_t cursor = 0; map_next(fresh, &cursor, &entry);) {
        uint64_t before = map_get(&defrag->written, entry.key);
        if (before > 0 || defrag->written.count < REGIONS_MAX)
            map_set(&defrag->written, entry.key, before + entry.value);
    }
}

void defrag_take_written(struct defragmenter *defrag)
{
    struct map_entry entry;
    struct map fresh;

    uint64_t region_bytes = store_take_written_regions(defrag->heal->store, &fresh);
    if (region_bytes != defrag->region_bytes) {
        map_clear(&defrag->written);
        map_clear(&defrag->written_when_left);
        defrag->region_bytes = region_bytes;
    }
    add_written(defrag, &fresh);
    map_clear(&fresh);

    /* Judging a region reads all of its extents. One that was left is not judged again for every
     * few bytes, but when a quarter more has been written. */
    clear_queue(defrag);
    for (size_t cursor = 0; map_next(&defrag->written, &cursor, &entry);) {
        uint64_t when_left = map_get(&defrag->written_when_left, entry.key);
        if (entry.value > when_left + when_left / 4)
            enqueue(defrag, (struct region){.ino = region_ino(entry.key),
                                            .start = region_index(entry.key) * region_bytes,
                                            .key = entry.key});
    }
    if (defrag->count > 0)
        qsort(defrag->queue, defrag->count, sizeof *defrag->queue, by_key);
}

static void count_extent(struct defragmenter *defrag, const struct meta_extent *extent)
{
    uint64_t start = extent->start - extent->start % defrag->region_bytes;

    if (extent->ino != defrag->searched.ino || defrag->searched.start < start)
        defrag->extents_in_region = 0;
    defrag->extents_in_region++;
    if (defrag->extents_in_region == SCATTER_SEEKS_MIN)
        enqueue(defrag, (struct region){.ino = extent->ino, .start = start});
    defrag->searched = *extent;
    defrag->searched_bytes += extent->length;
}

int defrag_search(struct defragmenter *defrag, uint64_t region_bytes)
{
    struct meta_extent batch[META_EXTENT_BATCH];
    struct heal *heal = defrag->heal;

    clear_queue(defrag);
    defrag->region_bytes = region_bytes;
    for (unsigned seen = 0; seen < EXTENTS_PER_SEARCH; seen += META_EXTENT_BATCH) {
        size_t count;

        struct meta *meta = store_lock(heal->store);
        int err = meta_extents_after(meta, &defrag->searched, batch, META_EXTENT_BATCH, &count);
        err = rows_result(heal->rows, err);
        store_unlock(heal->store);
        if (err)
            return err;
        for (size_t i = 0; i < count; i++)
            count_extent(defrag, &batch[i]);
        if (count < META_EXTENT_BATCH)
            return 0;
    }
    return 1;
}

/* Add the region's extents to `list` if they are worth it. Returns 1 if they do not fit. */
static int judge_region(struct defragmenter *defrag, const struct copy_terms *terms,
                        struct region *region, struct copy_list *list)
{
    struct scatter_query query = {.ino = region->ino,
                                  .from = region->start,
                                  .to = min_u64(region->start + defrag->region_bytes, INT64_MAX),
                                  .allowance = terms->segment_bytes,
                                  .terms = terms};
    struct copy_list own = {0};

    if (terms->should_stop(defrag->heal))
        return -ECANCELED;
    if (region->key)
        query.allowance =
            min_u64(query.allowance, COPIED_PER_WRITTEN * map_get(&defrag->written, region->key));
    int err = scatter_judge(defrag->heal, &query, &region->verdict, &own);
    if (!err && list->bytes + own.bytes > terms->segment_bytes)
        err = 1;
    for (size_t i = 0; i < own.count && !err; i++)
        copy_list_add(list, &own.extents[i]);
    copy_list_free(&own);
    return err;
}

static void note_verdict(struct defragmenter *defrag, const struct region *region)
{
    if (!region->key || region->verdict == SCATTER_LATER)
        return;
    if (region->verdict == SCATTER_COPY)
        map_set(&defrag->written, region->key, 0);
    map_set(&defrag->written_when_left, region->key, map_get(&defrag->written, region->key));
}

int defrag_some(struct defragmenter *defrag, const struct copy_terms *terms)
{
    size_t end = defrag->next, limit = min_u64(defrag->count, defrag->next + REGIONS_PER_COPY);
    struct copy_list list = {0};
    int err = 0;

    engine_assert_mover(defrag->heal);
    while (end < limit && list.bytes < terms->segment_bytes && !copy_list_is_full(&list)) {
        err = judge_region(defrag, terms, &defrag->queue[end], &list);
        if (err)
            break;
        end++;
    }
    if (err >= 0)
        err = copy_extents(defrag->heal, &list, PLACE_ROOMY, terms->should_stop);
    copy_list_free(&list);
    while (!err && defrag->next < end)
        note_verdict(defrag, &defrag->queue[defrag->next++]);
    return err;
}
