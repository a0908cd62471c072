/* A run is a row of a file's extents that follow each other in one segment, with or without holes
 * between them in the file. Long runs stay where they are. The short ones are copied if, on
 * average, they take less time to read than to seek to. After the copy they are one run, so a range
 * is never copied twice unless it is written again. */
#include "fs/heal/scatter.h"

#include "fs/base/map.h"
#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/heal/copy.h"
#include "fs/heal/delay.h"
#include "fs/heal/engine.h"
#include "fs/heal/private.h"
#include "fs/members/damage.h"
#include "fs/members/seek.h"
#include "fs/store/rows.h"
#include "fs/store/store.h"
#include "meta/extent.h"
#include "meta/inode.h"
#include "meta/segment.h"
#include "meta/shared.h"

#include <errno.h>
#include <stdlib.h>

#define EXTENTS_MAX 131072 /* Of a range with more, only the start is judged. */
#define LONG_RUN_SEEKS 2   /* A run is long if it takes as long to read as this many seeks. */

/* None of these is 0, since they are kept in a map. */
enum source_state {
    SOURCE_READY = 1,
    SOURCE_UNSEALED,
    SOURCE_ASLEEP,
    SOURCE_BARRED, /* Repair has work on it, or a copy would part extents that share bytes. */
};

struct range {
    struct heal *heal;
    const struct scatter_query *query;
    uint64_t seek_bytes;
    struct copy_list all; /* Its extents, in order, and cut to the range. */
    bool *moves;          /* For each, whether the copy takes it. */
};

static int list_batch(struct range *range, uint64_t *from)
{
    const struct scatter_query *query = range->query;
    struct meta_extent batch[META_EXTENT_BATCH];
    struct meta_inode inode;
    size_t count = 0;

    struct meta *meta = store_lock(range->heal->store);
    int err = meta_inode_get(meta, query->ino, &inode);
    /* A file without a name is about to be deleted. */
    if (!err && inode.nlink > 0)
        err = meta_extents(meta, query->ino, *from, query->to, batch, META_EXTENT_BATCH, &count);
    err = rows_result(range->heal->rows, err);
    store_unlock(range->heal->store);
    if (err && err != -ENOENT)
        return err;

    for (size_t i = 0; i < count; i++) {
        struct meta_extent *extent = &batch[i];
        uint64_t start = max_u64(extent->start, *from);
        uint64_t end = min_u64(extent->start + extent->length, query->to);

        if (end <= start || extent->segment == 0)
            continue; /* A damaged row, which is for fsck. */
        extent->segment_start += start - extent->start;
        extent->start = start;
        extent->length = end - start;
        copy_list_add(&range->all, extent);
        *from = end;
    }
    return count == META_EXTENT_BATCH ? 1 : 0;
}

static int list_extents(struct range *range)
{
    uint64_t from = range->query->from, before;
    int more;

    do {
        before = from;
        more = list_batch(range, &from);
    } while (more > 0 && from > before && from < range->query->to &&
             range->all.count < EXTENTS_MAX);
    return more < 0 ? more : 0;
}

static bool follows(const struct meta_extent *before, const struct meta_extent *extent)
{
    return extent->segment == before->segment &&
           extent->segment_start == before->segment_start + before->length;
}

static void mark_short_runs(struct range *range)
{
    const struct meta_extent *extents = range->all.extents;

    for (size_t first = 0, end; first < range->all.count; first = end) {
        uint64_t bytes = extents[first].length;

        for (end = first + 1; end < range->all.count && follows(&extents[end - 1], &extents[end]);
             end++)
            bytes += extents[end].length;
        for (size_t i = first; i < end; i++)
            range->moves[i] = bytes < LONG_RUN_SEEKS * range->seek_bytes;
    }
}

static bool is_worth_copying(const struct range *range)
{
    const struct meta_extent *extents = range->all.extents;
    uint64_t bytes = 0, seeks_saved = 0;

    for (size_t i = 0; i < range->all.count; i++) {
        if (!range->moves[i])
            continue;
        bytes += extents[i].length;
        if (i > 0 && range->moves[i - 1] && !follows(&extents[i - 1], &extents[i]))
            seeks_saved++;
    }
    return seeks_saved >= SCATTER_SEEKS_MIN && bytes < seeks_saved * range->seek_bytes &&
           bytes <= range->query->allowance;
}

static int find_source_state(struct range *range, uint64_t id, enum source_state *state)
{
    struct heal *heal = range->heal;
    struct meta_segment row;
    struct segment segment;
    bool shared = false;

    if (range->query->terms->should_stop(heal))
        return -ECANCELED;
    struct meta *meta = store_lock(heal->store);
    int err = meta_segment_get(meta, id, &row);
    if (!err)
        err = meta_shared_is(meta, id, &shared);
    err = rows_result(heal->rows, err);
    store_unlock(heal->store);

    *state = SOURCE_BARRED;
    if (err)
        return err == -ENOENT ? 0 : err;
    if (row.kind == META_SEGMENT_UNSEALED) {
        *state = SOURCE_UNSEALED;
        return 0;
    }
    if (segment_from_row(&row, &segment) || damage_all(damage_of(heal->members, &segment)) ||
        delay_is_running(heal, CHORE_COMPACT, id))
        return 0;
    if (segment_slots(&segment) & range->query->terms->asleep) {
        *state = SOURCE_ASLEEP;
        return 0;
    }
    if (!shared)
        *state = SOURCE_READY;
    return 0;
}

/* Leave out the extents whose segments cannot be copied from now, and judge the rest. */
static int judge_sources(struct range *range, enum scatter_verdict *verdict)
{
    struct map states = {0};
    uint64_t bytes = 0, unsealed_bytes = 0;
    bool asleep = false;
    int err = 0;

    for (size_t i = 0; i < range->all.count && !err && !asleep; i++) {
        const struct meta_extent *extent = &range->all.extents[i];
        enum source_state state = (enum source_state)map_get(&states, extent->segment);

        if (!range->moves[i])
            continue;
        if (!state) {
            err = find_source_state(range, extent->segment, &state);
            map_set(&states, extent->segment, state);
        }
        bytes += extent->length;
        if (state == SOURCE_UNSEALED)
            unsealed_bytes += extent->length;
        asleep = state == SOURCE_ASLEEP;
        range->moves[i] = state == SOURCE_READY;
    }
    map_clear(&states);
    if (asleep || unsealed_bytes > bytes / 4)
        *verdict = SCATTER_LATER;
    else if (is_worth_copying(range))
        *verdict = SCATTER_COPY;
    return err;
}

int scatter_judge(struct heal *heal, const struct scatter_query *query,
                  enum scatter_verdict *verdict, struct copy_list *list)
{
    struct range range = {
        .heal = heal, .query = query, .seek_bytes = seek_cost_bytes(heal->members)};

    engine_assert_mover(heal);
    *verdict = SCATTER_LEAVE;
    int err = list_extents(&range);
    range.moves = mem_zalloc(range.all.count + 1, sizeof *range.moves);
    mark_short_runs(&range);

    /* Most ranges are judged by their extents alone. */
    if (!err && is_worth_copying(&range))
        err = judge_sources(&range, verdict);
    for (size_t i = 0; i < range.all.count && !err && *verdict == SCATTER_COPY; i++)
        if (range.moves[i])
            copy_list_add(list, &range.all.extents[i]);
    free(range.moves);
    copy_list_free(&range.all);
    return err;
}
