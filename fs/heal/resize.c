/* A segment's length is fixed, so a new shard size takes new segments. The old ones are gone
 * through oldest first, and their extents are poured into one copy after another. Each copy is
 * whole in itself, so the work can stop anywhere, and a second run finds only what is left. */
#include "fs/heal/resize.h"

#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/heal/copy.h"
#include "fs/heal/delay.h"
#include "fs/heal/engine.h"
#include "fs/heal/private.h"
#include "fs/heal/walk.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/store/catalog.h"
#include "fs/store/checkpoint.h"
#include "fs/store/collect.h"
#include "fs/store/parts.h"
#include "fs/store/store.h"
#include "meta/segment.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

/* Compaction may copy what is left of a long segment, while that is being poured, into one that is
 * still too long. Another turn finds it. */
#define TURNS_MAX 4

struct resizing {
    struct heal *heal;
    const struct heal_progress *progress;
    uint64_t end; /* Segments from this id on were begun with the new size. */

    struct copy_list next; /* What the next copy is to hold. */
    bool worth_copying;    /* It joins several segments, or has part of one that is too long. */
    uint64_t done_bytes, total_bytes;

    uint64_t left;   /* The segments that could not be copied. */
    uint64_t missed; /* Those that have been made too long since the turn began. */
    bool checkpoint_too_long;
};

/* A sixteenth too much, or too little, is not worth a copy. */
static bool is_too_long(struct heal *heal, const struct meta_segment *row)
{
    return row->length > space_limits(heal->members).full_segment_bytes / 16 * 17;
}

static bool has_wrong_size(struct heal *heal, const struct meta_segment *row)
{
    if (row->kind != META_SEGMENT_DATA || row->live == 0)
        return false;
    return is_too_long(heal, row) ||
           row->length < space_limits(heal->members).segment_bytes / 16 * 15;
}

static int add_to_total(void *arg, const struct meta_segment *row, const struct segment *segment)
{
    struct resizing *work = arg;

    if (segment && row->id < work->end && has_wrong_size(work->heal, row))
        work->total_bytes += row->live;
    return 0;
}

static bool is_cancelled(struct heal *heal)
{
    return heal->cancelled;
}

/* Make the next copy, and delete the segments that it has emptied. */
static int make_copy(struct resizing *work)
{
    struct heal *heal = work->heal;
    int err = 0;

    if (work->worth_copying) {
        engine_take_mover(heal);
        err = copy_extents(heal, &work->next, PLACE_ROOMY, is_cancelled);
        if (!err)
            err = collect_garbage(heal->store);
        engine_give_mover(heal);
    }
    work->done_bytes += work->next.bytes;
    work->worth_copying = false;
    copy_list_free(&work->next);
    if (err < 0)
        return err;
    return engine_report(heal, work->progress, "resizing", work->done_bytes,
                         max_u64(work->done_bytes, work->total_bytes));
}

/* Add what these extents have of [from, to) of their segment to the next copy. */
static void add_parts(struct resizing *work, const struct meta_extent *extents, size_t count,
                      uint64_t from, uint64_t to)
{
    uint64_t bytes_before = work->next.bytes;

    for (const struct meta_extent *extent = extents; extent < extents + count; extent++) {
        if (extent->segment_start >= to || extent->segment_start + extent->length <= from)
            continue;
        struct meta_extent part =
            meta_extent_part(extent, extent->start + sub_or_0(from, extent->segment_start),
                             extent->start + (to - extent->segment_start));
        copy_list_add(&work->next, &part);
    }
    work->next.bytes = bytes_before + (to - from);
}

/* Add extents of `row` to the next copy, and to further ones if they do not fit. They cover its
 * bytes from the start of the first up to `end`, and are cut together so that they stay shared. */
static int pour_extents(struct resizing *work, const struct meta_segment *row,
                        const struct meta_extent *extents, size_t count, uint64_t end)
{
    for (uint64_t from = extents[0].segment_start; from < end;) {
        uint64_t capacity = space_limits(work->heal->members).segment_bytes;
        uint64_t to = min_u64(end, from + sub_or_0(capacity, work->next.bytes));

        if (capacity == 0)
            return -ENOSPC;
        if (to > from)
            add_parts(work, extents, count, from, to);
        if (is_too_long(work->heal, row) || work->next.extents[0].segment != row->id)
            work->worth_copying = true;
        from = to;

        bool full = work->next.bytes >= capacity || copy_list_is_full(&work->next);
        int err = full ? make_copy(work) : 0;
        if (err)
            return err;
    }
    return 0;
}

static int pour_segment(void *arg, const struct meta_segment *row, const struct segment *segment)
{
    struct resizing *work = arg;
    struct copy_list extents = {0};
    int err = 0;

    if (!segment || row->id >= work->end || !has_wrong_size(work->heal, row))
        return 0;
    copy_list_add_segment(work->heal, &extents, row->id, row->live);
    for (size_t first = 0, next; first < extents.count && !err; first = next) {
        uint64_t end;

        next = copy_list_overlapping(&extents, first, &end);
        err = pour_extents(work, row, &extents.extents[first], next - first, end);
    }
    copy_list_free(&extents);
    return err;
}

/* A copy passes over a segment that it cannot read, and puts off compacting it. */
static int count_left(void *arg, const struct meta_segment *row, const struct segment *segment)
{
    struct resizing *work = arg;
    struct heal *heal = work->heal;

    if (!segment)
        return 0;
    if (row->id >= work->end) {
        if (has_wrong_size(heal, row) && is_too_long(heal, row))
            work->missed++;
        return 0;
    }
    if (row->kind == META_SEGMENT_CHECKPOINT && is_too_long(heal, row))
        work->checkpoint_too_long = true;
    if (has_wrong_size(heal, row) &&
        (is_too_long(heal, row) || delay_is_running(heal, CHORE_COMPACT, row->id)))
        work->left++;
    return 0;
}

static int pour_all(struct resizing *work)
{
    struct heal *heal = work->heal;

    store_lock(heal->store);
    work->end = catalog_new_id(heal->catalog);
    int err = store_seal(heal->store, true);
    store_unlock(heal->store);
    if (!err)
        err = walk_segments(heal, 0, add_to_total, work);
    if (!err)
        err = walk_segments(heal, 0, pour_segment, work);
    if (!err)
        err = make_copy(work);
    copy_list_free(&work->next);
    if (err)
        return err;

    /* A copy that the background has begun has no row yet. */
    work->left = work->missed = 0;
    engine_take_mover(heal);
    err = walk_segments(heal, 0, count_left, work);
    engine_give_mover(heal);
    return err;
}

int resize_segments(struct heal *heal, const struct heal_progress *progress)
{
    struct resizing work = {.heal = heal, .progress = progress};

    int err = pour_all(&work);
    for (unsigned turn = 1; turn < TURNS_MAX && !err && work.missed > 0; turn++)
        err = pour_all(&work);
    if (!err && work.missed > 0)
        err = -EAGAIN;
    if (!err && work.checkpoint_too_long)
        err = checkpoint_take(heal->checkpointer);

    if (err && err != -ECANCELED)
        return log_fail(
            err,
            "cannot copy the data into shards of the new size: %s. Nothing is lost: see "
            "piggyfs status, and run this again",
            strerror(-err));
    if (!err && work.left > 0)
        return log_fail(-EIO,
                        "%" PRIu64 " segments could not be read, and keep their old size: see "
                        "piggyfs status, and run this again",
                        work.left);
    return err;
}
