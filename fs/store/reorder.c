/* The invariants:
 *
 * 1. A byte that the rows of any cut may name is pinned. Such a record may be on a node, with the
 *    byte in a tail or in a seal at that very place, and the move would be in no record yet.
 * 2. The extents and `moves` change in one hold of the lock, so a reader sees both or neither.
 * 3. Nothing moves once a sealer has had the segment.
 * 4. A byte that a snapshot or a clone may name is pinned too. So each loose byte has at most one
 *    extent, and all of a file's loose extents are live, and were born together.
 *
 * An SQL error sticks, so that no later cut is made and no row is believed. It is therefore only
 * logged here, and met by the next change. */
#include "fs/store/reorder.h"

#include "fs/base/buf.h"
#include "fs/base/util.h"
#include "fs/members/kind.h"
#include "fs/members/seek.h"
#include "fs/store/moves.h"
#include "fs/store/private.h"
#include "fs/store/rows.h"
#include "meta/extent.h"
#include "meta/segment.h"

#include <assert.h>
#include <stdlib.h>

/* These bound a hold of the lock. Loose extents are ordered as soon as there are this many, and
 * finding them reads all of the segment's. */
#define LOOSE_EXTENTS_MAX 2048
#define EXTENTS_MAX 8192

#define LOOSE_EXTENTS_MIN 4
#define PINNED_PER_LOOSE_MAX 8 /* So that frequent commits do not each read all extents. */
#define MOVES_MAX 65536        /* Tiny writes could make the list longer than the segment. */

struct extents {
    struct meta_extent *list;
    size_t count;
};

/* Whether the extents need to be looked at. This is all that a segment in order costs. */
static bool may_gain(const struct unsealed *unsealed)
{
    const struct reorder *order = &unsealed->order;

    if (order->ended || !order->out_of_order || order->loose_extents < LOOSE_EXTENTS_MIN ||
        order->pinned_extents > order->loose_extents * PINNED_PER_LOOSE_MAX)
        return false;

    uint64_t average_bytes = (unsealed->len - order->pinned) / order->loose_extents;
    return average_bytes < 2 * seek_cost_bytes(unsealed->set->members);
}

/* List the segment's extents, in order of file. Returns 1 if there are too many. */
static int list_extents(struct unsealed *unsealed, struct extents *out)
{
    struct rows *rows = unsealed->set->rows;

    out->list = mem_resize(NULL, EXTENTS_MAX, sizeof *out->list);
    int err = meta_segment_extents(rows_meta(rows), unsealed->id, &(struct meta_extent){0},
                                   out->list, EXTENTS_MAX, &out->count);
    if (err)
        return rows_result(rows, err);
    return out->count == EXTENTS_MAX ? 1 : 0;
}

/* Keep only the loose ones. An extent that has grown on from pinned bytes is pinned as a whole.
 * Returns false if they are too many, or do not fit into the loose bytes. */
static bool keep_loose(struct unsealed *unsealed, struct extents *extents)
{
    struct reorder *order = &unsealed->order;
    uint64_t pinned = order->pinned, bytes = 0;
    size_t kept = 0;

    for (size_t i = 0; i < extents->count; i++) {
        const struct meta_extent *extent = &extents->list[i];
        uint64_t end = extent->segment_start + extent->length;

        if (end > unsealed->len || end <= extent->segment_start)
            return false;
        if (extent->segment_start < order->pinned) {
            pinned = max_u64(pinned, end);
        } else {
            bytes += extent->length;
            extents->list[kept++] = *extent;
        }
    }
    order->pinned = pinned;
    order->pinned_extents = (unsigned)(extents->count - kept);
    extents->count = kept;
    return kept <= 2 * LOOSE_EXTENTS_MAX && bytes <= unsealed->len - pinned;
}

/* A spinning disk gains whenever parts of one file come together, since it can read them in one
 * sweep. Other nodes gain only from extents that merge. */
static bool is_worth_ordering(const struct unsealed *unsealed, const struct extents *loose)
{
    bool spinning = kind_of_members(unsealed->set->members) == NODES_SPINNING;
    size_t gains = 0;

    for (size_t i = 1; i < loose->count; i++) {
        const struct meta_extent *before = &loose->list[i - 1], *extent = &loose->list[i];
        bool apart = extent->segment_start != before->segment_start + before->length;
        bool merges = extent->start == before->start + before->length;

        if (extent->ino == before->ino && apart && (merges || spinning))
            gains++;
    }
    return gains > 0 && gains >= loose->count / 4;
}

/* Give the loose extents their new places, one after another, and merge those that then touch. */
static int store_extents(struct unsealed *unsealed, const struct extents *loose)
{
    struct meta *meta = rows_meta(unsealed->set->rows);
    uint64_t next_start = unsealed->order.pinned;
    int err = 0;

    unsealed->order.loose_extents = 0;
    for (size_t i = 0; i < loose->count && !err;) {
        const struct meta_extent *first = &loose->list[i++];
        struct meta_extent merged = *first;

        merged.segment_start = next_start;
        while (!err && i < loose->count && loose->list[i].ino == merged.ino &&
               loose->list[i].start == merged.start + merged.length) {
            merged.length += loose->list[i].length;
            err = meta_extent_delete(meta, &loose->list[i++]);
        }
        if (!err && (merged.length != first->length || next_start != first->segment_start))
            err = meta_extent_update(meta, &merged);
        next_start += merged.length;
        unsealed->order.loose_extents++;
    }
    return rows_result(unsealed->set->rows, err);
}

/* The bytes that have been overwritten or deleted come last, as zeros. */
static void store_moves(struct unsealed *unsealed, const struct extents *loose)
{
    struct reorder *order = &unsealed->order;
    struct moves moves = {0};

    moves_add(&moves, &order->moves, 0, order->pinned);
    for (size_t i = 0; i < loose->count; i++)
        moves_add(&moves, &order->moves, loose->list[i].segment_start, loose->list[i].length);
    moves_add_zeros(&moves, unsealed->len - moves.end);
    moves_clear(&order->moves);
    order->moves = moves;
}

void reorder_loose_bytes(struct unsealed *unsealed)
{
    struct reorder *order = &unsealed->order;
    struct extents extents = {0};

    rows_assert_locked(unsealed->set->rows);
    if (!may_gain(unsealed))
        return;
    bool worth = list_extents(unsealed, &extents) == 0 && keep_loose(unsealed, &extents) &&
                 is_worth_ordering(unsealed, &extents);
    if (worth && store_extents(unsealed, &extents) == 0)
        store_moves(unsealed, &extents);
    free(extents.list);
    order->out_of_order = false;

    /* Where much was looked at in vain, as with random writes on an SSD, so would the rest be. */
    if ((!worth && extents.count >= LOOSE_EXTENTS_MAX / 2) || order->moves.count > MOVES_MAX)
        order->ended = true;
}

void reorder_pin(struct unsealed *unsealed)
{
    struct reorder *order = &unsealed->order;

    rows_assert_locked(unsealed->set->rows);
    order->pinned = unsealed->len;
    order->pinned_extents += order->loose_extents;
    order->loose_extents = 0;
    order->out_of_order = false;
}

void reorder_note_write(struct unsealed *unsealed, const struct meta_extent *extent)
{
    struct reorder *order = &unsealed->order;
    bool same_file = extent->ino == order->last_ino;

    rows_assert_locked(unsealed->set->rows);
    if (extent->ino < order->last_ino || (same_file && extent->start < order->last_end))
        order->out_of_order = true;
    if (!same_file || extent->start != order->last_end)
        order->loose_extents++;
    order->last_ino = extent->ino;
    order->last_end = extent->start + extent->length;
    if (order->loose_extents < LOOSE_EXTENTS_MAX)
        return;

    /* Those that have merged into few can be ordered again, together with the next. */
    reorder_loose_bytes(unsealed);
    if (order->loose_extents > LOOSE_EXTENTS_MAX / 2)
        reorder_pin(unsealed);
}

void reorder_end(struct unsealed *unsealed)
{
    reorder_loose_bytes(unsealed);
    unsealed->order.ended = true;
}

void reorder_copy_into_order(struct unsealed *unsealed)
{
    struct rows *rows = unsealed->set->rows;
    struct buf *former = unsealed->buf;

    rows_assert_locked(rows);
    assert(unsealed->state == UNSEALED_WRITING && unsealed->order.ended);
    rows_unlock(rows);
    struct buf *ordered = buf_new(unsealed->capacity);
    moves_read(&unsealed->order.moves, former->data, 0, unsealed->len, ordered->data);

    rows_lock(rows);
    unsealed->buf = ordered;
    moves_clear(&unsealed->order.moves);
    rows_unlock(rows);
    buf_unref(former); /* Unmapping it may take a while. */
    rows_lock(rows);
}
