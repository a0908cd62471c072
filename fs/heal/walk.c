/* A walk copies a batch of rows in one hold of the lock, so that it does not keep users waiting. */
#include "fs/heal/walk.h"

#include "fs/base/bytes.h"
#include "fs/base/util.h"
#include "fs/heal/private.h"
#include "fs/store/rows.h"
#include "fs/store/store.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define ROW_HEAD_BYTES offsetof(struct meta_segment, layout)
#define ROWS_AT_ONCE 256
#define ROWS_UNCANCELLED                                                                           \
    16384 /* A small volume can still be surveyed after its work was stopped. */

struct walk {
    struct heal *heal;
    walk_visitor *visit;
    void *arg;
    uint64_t visited;

    uint64_t last;   /* Of the range that is being read. */
    uint64_t beyond; /* The first row after that; 0 if there is none. */
    size_t count;
    struct writer rows; /* One after another, each without the unused part of its layout. */
};

static struct walk *walk_new(struct heal *heal, walk_visitor *visit, void *arg)
{
    struct walk *walk = mem_zalloc(1, sizeof *walk);

    walk->heal = heal;
    walk->visit = visit;
    walk->arg = arg;
    return walk;
}

static void walk_free(struct walk *walk)
{
    free(walk->rows.data);
    free(walk);
}

/* Returning 1 ends the query. */
static int take_row(void *arg, const struct meta_segment *row)
{
    struct walk *walk = arg;

    if (row->id > walk->last) {
        walk->beyond = row->id;
        return 1;
    }
    write_bytes(&walk->rows, row, ROW_HEAD_BYTES + row->layout_len);
    walk->count++;
    return walk->count == ROWS_AT_ONCE ? 1 : 0;
}

static void read_row(struct reader *rows, struct meta_segment *out)
{
    memcpy(out, read_bytes(rows, ROW_HEAD_BYTES), ROW_HEAD_BYTES);
    memcpy(out->layout, read_bytes(rows, out->layout_len), out->layout_len);
}

static int walk_range(struct walk *walk, uint64_t after, uint64_t last)
{
    struct heal *heal = walk->heal;
    struct meta_segment row;
    struct segment segment;
    int err;

    walk->last = last;
    walk->beyond = 0;
    do {
        if (heal->cancelled && walk->visited >= ROWS_UNCANCELLED)
            return -ECANCELED;
        walk->count = 0;
        walk->rows.len = 0;
        struct meta *meta = store_lock_to_read(heal->store);
        err = rows_result(heal->rows, meta_segments(meta, after, take_row, walk));
        store_unlock(heal->store);
        struct reader rows = {walk->rows.data, walk->rows.len, false};
        for (size_t i = 0; i < walk->count && !err; i++) {
            read_row(&rows, &row);
            bool sealed = row.kind != META_SEGMENT_UNSEALED && !segment_from_row(&row, &segment);
            err = walk->visit(walk->arg, &row, sealed ? &segment : NULL);
            after = row.id;
        }
        walk->visited += walk->count;
    } while (!err && walk->count == ROWS_AT_ONCE);
    return err;
}

int walk_segments(struct heal *heal, uint64_t after, walk_visitor *visit, void *arg)
{
    struct walk *walk = walk_new(heal, visit, arg);

    int err = walk_range(walk, after, UINT64_MAX);
    walk_free(walk);
    return err;
}

int walk_ranges(struct heal *heal, struct id_ranges *ranges, uint64_t after, walk_visitor *visit,
                void *arg)
{
    struct walk *walk = walk_new(heal, visit, arg);
    int err = 0;

    id_ranges_sort(ranges);
    for (size_t i = 0; i < ranges->count && !err; i++) {
        struct id_range range = ranges->at[i];
        if (range.last > after)
            err = walk_range(walk, max_u64(after, sub_or_0(range.first, 1)), range.last);
    }
    walk_free(walk);
    return err;
}

/* The directory has every 256th run of 256 ids. The row after one run tells where rows go on. */
int walk_directory(struct heal *heal, unsigned directory, walk_visitor *visit, void *arg)
{
    struct walk *walk = walk_new(heal, visit, arg);
    uint64_t first = shard_directory_next_id(directory, 1);
    int err = 0;

    while (first && first <= INT64_MAX && !err) {
        err = walk_range(walk, first - 1, first | 0xff);
        first = walk->beyond ? shard_directory_next_id(directory, walk->beyond) : 0;
    }
    walk_free(walk);
    return err;
}

int walk_extents(struct heal *heal, uint64_t segment,
                 int (*visit)(void *arg, const struct meta_extent *extent), void *arg)
{
    struct meta_extent batch[ROWS_AT_ONCE], after = {0};
    size_t count;
    int err;

    do {
        struct meta *meta = store_lock(heal->store);
        err = meta_segment_extents(meta, segment, &after, batch, ROWS_AT_ONCE, &count);
        err = rows_result(heal->rows, err);
        store_unlock(heal->store);
        for (size_t i = 0; i < count && !err; i++) {
            after = batch[i];
            err = visit(arg, &after);
        }
    } while (!err && count == ROWS_AT_ONCE);
    return err;
}

static int add_id(void *ranges, const struct meta_segment *row)
{
    id_ranges_add(ranges, row->id, row->id);
    return 0;
}

int walk_add_kind(struct heal *heal, enum meta_segment_kind kind, struct id_ranges *out)
{
    struct meta *meta = store_lock_to_read(heal->store);

    int err = rows_result(heal->rows, meta_segments_of_kind(meta, kind, add_id, out));
    store_unlock(heal->store);
    return err;
}

void walk_copy_census(struct heal *heal, struct census_view *out)
{
    store_lock_to_read(heal->store);
    census_describe(heal->census, out);
    store_unlock(heal->store);
}
