/* The invariants of a copy:
 *
 * 1. The new segment is durable before any extent points at it.
 * 2. A range of a file is repointed only while it still names the very bytes that were copied, so
 *    no write is undone, and a hole that was punched meanwhile stays one.
 * 3. Bytes that several extents of the list share are copied once, and a shared segment's copy is
 *    shared.
 * 4. An extent keeps its lifetime, so no snapshot can tell that it has moved. */
#include "fs/heal/copy.h"

#include "fs/base/budget.h"
#include "fs/base/buf.h"
#include "fs/base/map.h"
#include "fs/base/util.h"
#include "fs/format/packing.h"
#include "fs/heal/delay.h"
#include "fs/heal/engine.h"
#include "fs/heal/private.h"
#include "fs/heal/sources.h"
#include "fs/heal/walk.h"
#include "fs/members/table.h"
#include "fs/segment/encode.h"
#include "fs/segment/plain.h"
#include "fs/store/catalog.h"
#include "fs/store/rows.h"
#include "fs/store/store.h"
#include "meta/extent.h"
#include "meta/segment.h"
#include "meta/shared.h"

#include <errno.h>
#include <stdlib.h>

#define EXTENTS_AT_ONCE 256 /* Repointed in one hold of the lock. */
#define EXTENTS_PER_COPY 65536
#define NOT_PLACED UINT64_MAX

struct piece {
    struct meta_extent extent;
    size_t run; /* The one that holds its bytes. */
};

struct layout {
    struct piece *pieces; /* In order of file. */
    size_t piece_count;
    struct source_run *runs; /* In order of source. */
    size_t run_count;
    uint64_t length;
    uint64_t too_many_stored; /* As in its list. */
};

void copy_list_add(struct copy_list *list, const struct meta_extent *extent)
{
    list->extents = mem_grow(list->extents, list->count, sizeof *extent);
    list->extents[list->count++] = *extent;
    list->bytes += extent->length;
}

void copy_list_free(struct copy_list *list)
{
    free(list->extents);
    *list = (struct copy_list){0};
}

bool copy_list_is_full(const struct copy_list *list)
{
    return list->count >= EXTENTS_PER_COPY;
}

static int add_extent(void *arg, const struct meta_extent *extent)
{
    copy_list_add(arg, extent);
    return 0;
}

static int compare_pairs(uint64_t a_major, uint64_t a_minor, uint64_t b_major, uint64_t b_minor)
{
    if (a_major != b_major)
        return a_major < b_major ? -1 : 1;
    if (a_minor != b_minor)
        return a_minor < b_minor ? -1 : 1;
    return 0;
}

/* For extents, and for pieces, which begin with one. */
static int by_source(const void *a, const void *b)
{
    const struct meta_extent *x = a, *y = b;

    return compare_pairs(x->segment, x->segment_start, y->segment, y->segment_start);
}

size_t copy_list_overlapping(const struct copy_list *list, size_t first, uint64_t *end)
{
    const struct meta_extent *extents = list->extents;
    size_t next = first;

    *end = 0;
    do {
        *end = max_u64(*end, extents[next].segment_start + extents[next].length);
        next++;
    } while (next < list->count && extents[next].segment == extents[first].segment &&
             extents[next].segment_start < *end);
    return next;
}

void copy_list_add_segment(struct heal *heal, struct copy_list *list, uint64_t id, uint64_t live)
{
    uint64_t distinct_bytes = 0, bytes_before = list->bytes;
    struct copy_list own = {0};

    int err = walk_extents(heal, id, add_extent, &own);
    bool sound = !err && own.count > 0;
    for (size_t i = 0; i < own.count && sound; i++)
        sound = own.extents[i].length > 0 && own.extents[i].length <= live &&
                own.extents[i].segment_start <= INT64_MAX;
    if (sound)
        qsort(own.extents, own.count, sizeof *own.extents, by_source);
    for (size_t first = 0, next; first < own.count && sound; first = next) {
        uint64_t end;

        next = copy_list_overlapping(&own, first, &end);
        distinct_bytes += end - own.extents[first].segment_start;
        sound = distinct_bytes <= live;
    }
    for (size_t i = 0; i < own.count && sound; i++)
        copy_list_add(list, &own.extents[i]);
    if (sound)
        list->bytes = bytes_before + distinct_bytes;
    else
        delay_start(heal, CHORE_COMPACT, id);
    copy_list_free(&own);
}

static int by_file(const void *a, const void *b)
{
    const struct piece *x = a, *y = b;

    /* What only snapshots hold comes last, and apart for each time that it died. */
    if (x->extent.died != y->extent.died)
        return x->extent.died < y->extent.died ? -1 : 1;
    return compare_pairs(x->extent.ino, x->extent.start, y->extent.ino, y->extent.start);
}

/* Each piece gets a run of its own, except that pieces which overlap share one (invariant 3). */
static void make_runs(struct layout *layout)
{
    qsort(layout->pieces, layout->piece_count, sizeof *layout->pieces, by_source);
    for (size_t i = 0; i < layout->piece_count; i++) {
        const struct meta_extent *extent = &layout->pieces[i].extent;
        struct source_run *last = layout->run_count ? &layout->runs[layout->run_count - 1] : NULL;

        if (last && last->segment == extent->segment &&
            extent->segment_start - last->start < last->len)
            last->len = max_u64(last->len, extent->segment_start - last->start + extent->length);
        else
            layout->runs[layout->run_count++] = (struct source_run){
                extent->segment, extent->segment_start, extent->length, NOT_PLACED};
        layout->pieces[i].run = layout->run_count - 1;
    }
}

/* Decide where each extent's bytes go, leaving out the segments in the set `unread`. */
static struct layout make_layout(const struct copy_list *list, const struct map *unread)
{
    struct layout layout = {.pieces = mem_zalloc(list->count + 1, sizeof *layout.pieces),
                            .runs = mem_zalloc(list->count + 1, sizeof *layout.runs),
                            .too_many_stored = list->too_many_stored};

    for (size_t i = 0; i < list->count; i++)
        if (!map_get(unread, list->extents[i].segment))
            layout.pieces[layout.piece_count++].extent = list->extents[i];
    make_runs(&layout);

    qsort(layout.pieces, layout.piece_count, sizeof *layout.pieces, by_file);
    for (size_t i = 0; i < layout.piece_count; i++) {
        struct source_run *run = &layout.runs[layout.pieces[i].run];
        if (run->copy_start == NOT_PLACED) {
            run->copy_start = layout.length;
            layout.length += run->len;
        }
    }
    return layout;
}

struct repointing {
    const struct layout *layout;
    uint64_t target;
    size_t piece;  /* The one that is next, */
    uint64_t done; /* and how many of its bytes have been dealt with. */

    /* Ranges that follow each other both in the file and in the copy become one extent. This is the
     * one that is growing, and is not in the rows yet. */
    struct meta_extent moved;
    bool moved_is_shared;
};

static int store_moved(struct meta *meta, struct repointing *work)
{
    int err = work->moved.length ? meta_extent_move(meta, &work->moved, work->moved_is_shared) : 0;

    work->moved.length = 0;
    return err;
}

static int add_moved(struct meta *meta, struct repointing *work, const struct meta_extent *range,
                     uint64_t source)
{
    bool shared;

    int err = meta_shared_is(meta, source, &shared);
    if (err)
        return err;
    if (work->moved.length && meta_extent_continues(&work->moved, range) &&
        shared == work->moved_is_shared) {
        work->moved.length += range->length;
        return 0;
    }
    err = store_moved(meta, work);
    work->moved = *range;
    work->moved_is_shared = shared;
    return err;
}

/* Deal with the next row in the range of the next piece. Users may have overwritten, split or
 * deleted it during the copy (invariant 2). What has so gone to a snapshot stays where it is. */
static int repoint_row(struct meta *meta, struct repointing *work)
{
    const struct piece *piece = &work->layout->pieces[work->piece];
    const struct source_run *run = &work->layout->runs[piece->run];
    const struct meta_extent *chosen = &piece->extent;
    uint64_t from = chosen->start + work->done, to = chosen->start + chosen->length;
    struct meta_extent row;
    size_t count;

    int err = meta_extents_like(meta, chosen, from, to, &row, 1, &count);
    if (err)
        return err;
    if (count > 0) {
        from = max_u64(from, row.start);
        to = min_u64(to, row.start + row.length);

        uint64_t source = chosen->segment_start + (from - chosen->start);
        bool unchanged =
            row.segment == chosen->segment && row.segment_start + (from - row.start) == source;
        struct meta_extent range = meta_extent_part(&row, from, to);
        range.segment = work->target;
        range.segment_start = run->copy_start + (source - run->start);
        if (unchanged)
            err = add_moved(meta, work, &range, row.segment);
    }
    work->done = to - chosen->start;
    if (work->done == chosen->length) {
        work->piece++;
        work->done = 0;
    }
    return err;
}

static int repoint(struct heal *heal, const struct layout *layout, uint64_t target)
{
    struct repointing work = {.layout = layout, .target = target};
    struct meta *meta;
    int err = 0;

    while (!err && work.piece < layout->piece_count) {
        err = store_begin(heal->store, STORE_SHRINK, 0, &meta);
        if (err)
            return err;
        for (unsigned i = 0; i < EXTENTS_AT_ONCE && !err && work.piece < layout->piece_count; i++)
            err = repoint_row(meta, &work);
        if (!err)
            err = store_moved(meta, &work);
        err = rows_result(heal->rows, err);
        store_unlock(heal->store);
    }
    return err;
}

/* A copy is compressed at least as hard as its sources, whatever is set now. Otherwise tidying up
 * could fill the volume, and the room that df promises of dead bytes could not be had. */
static unsigned level_for_copy(struct heal *heal, const struct layout *layout)
{
    unsigned level = plain_level(heal->segments);
    struct segment source;

    for (size_t i = 0; i < layout->run_count; i++) {
        if (i > 0 && layout->runs[i].segment == layout->runs[i - 1].segment)
            continue;
        store_lock_to_read(heal->store);
        int err = catalog_get(heal->catalog, layout->runs[i].segment, &source);
        store_unlock(heal->store);
        if (!err && source.framing.has_table && source.framing.level > level)
            level = source.framing.level;
    }
    return level;
}

/* Store the bytes as a new segment, and then point the extents at it (invariant 1). */
static int write_copy(struct heal *heal, const struct layout *layout, struct buf *data,
                      enum placement how)
{
    struct store_shape shape = members_shape(heal->members);
    unsigned level = level_for_copy(heal, layout);
    uint64_t held_bytes = layout->length / shape.k * shape.r +
                          plain_packing_bytes(heal->segments, level, layout->length);
    struct written written;
    struct packed packed;

    store_lock(heal->store);
    uint64_t id = catalog_new_id(heal->catalog);
    store_unlock(heal->store);
    budget_take(BUDGET_HEALING, held_bytes);
    plain_pack(heal->segments, id, data, layout->length, level, &packed);
    int err = -EFBIG;
    if (!layout->too_many_stored || packed.length < layout->too_many_stored)
        err = catalog_write(heal->catalog, id, &packed, how, &written);
    packed_release(&packed);
    budget_give(BUDGET_HEALING, held_bytes);
    if (err)
        return err;
    store_lock(heal->store);
    err = catalog_install(heal->catalog, &written, META_SEGMENT_DATA);
    store_unlock(heal->store);
    return err ? err : repoint(heal, layout, id);
}

/* Writes nothing if more segments have to be added to `unread`. */
static int try_copy(struct heal *heal, const struct layout *layout, enum placement how,
                    sources_stop *should_stop, struct map *unread)
{
    struct buf *data = buf_new(layout->length);
    size_t unread_before = unread->count;

    budget_take(BUDGET_HEALING, layout->length);
    int err = sources_read(heal, layout->runs, layout->run_count, data->data, should_stop, unread);
    if (!err && unread->count == unread_before)
        err = write_copy(heal, layout, data, how);
    buf_unref(data);
    budget_give(BUDGET_HEALING, layout->length);
    return err;
}

int copy_extents(struct heal *heal, const struct copy_list *list, enum placement how,
                 sources_stop *should_stop)
{
    struct map unread = {0};
    struct map_entry entry;
    size_t unread_before;
    int err;

    engine_assert_mover(heal);
    do {
        struct layout layout = make_layout(list, &unread);
        unread_before = unread.count;
        err = layout.length ? try_copy(heal, &layout, how, should_stop, &unread) : 0;
        free(layout.pieces);
        free(layout.runs);
    } while (!err && unread.count > unread_before);

    for (size_t cursor = 0; map_next(&unread, &cursor, &entry);)
        delay_start(heal, CHORE_COMPACT, entry.key);
    map_clear(&unread);
    return err;
}
