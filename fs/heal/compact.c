/* Compaction chooses sparse segments, and has their live bytes copied into a new one. */
#include "fs/heal/compact.h"

#include "fs/base/clock.h"
#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/format/shape.h"
#include "fs/heal/copy.h"
#include "fs/heal/delay.h"
#include "fs/heal/engine.h"
#include "fs/heal/heal.h"
#include "fs/heal/private.h"
#include "fs/journal/journal.h"
#include "fs/members/ballast_keep.h"
#include "fs/members/place.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/store/checkpoint.h"
#include "fs/store/collect.h"
#include "fs/store/parts.h"
#include "fs/store/rows.h"
#include "fs/store/store.h"
#include "meta/meta.h"
#include "meta/segment.h"

#include <errno.h>
#include <stdlib.h>

#define SOURCES_MAX 64        /* For one new segment. */
#define IDLE_MS 1500          /* The volume is idle this long after a user's last read or write. */
#define SHORT_JOURNAL_FILES 4 /* On full disks, more than these are worth a checkpoint. */

/* How much of a segment must be dead for it to be copied out. */
#define DEAD_PERCENT_BUSY 75
#define DEAD_PERCENT_IDLE 40
#define DEAD_PERCENT_FULL 1 /* A writer is waiting for room. */

/* A segment that is being copied out. */
struct source {
    uint64_t id, live;
};

struct compaction {
    struct heal *heal;
    unsigned dead_percent; /* A source has at least this much to give. */
    uint64_t capacity;     /* The most live bytes that several sources may have together. */
    uint64_t limit;        /* The most that a single one may have. */
    uint64_t live, dead;   /* In the sources chosen so far. */
    uint64_t usable;       /* The members that can take the copy. */
    struct store_shape shape;
    struct source sources[SOURCES_MAX];
    size_t count;
};

/* With members away the copy is narrower than its source, and each of its bytes takes more room. */
static bool frees_room(const struct compaction *work, const struct meta_segment *row,
                       const struct segment *source)
{
    uint64_t k = min_u64(work->shape.k, sub_or_0(bit_count(work->usable), work->shape.r));
    uint64_t shards_freed = bit_count(segment_slots(source) & work->usable);

    /* The copy takes live * (k + r) / k, and the source frees length * shards_freed / its own k.
     * Both sides are multiplied by the two divisors. */
    return row->live * (k + work->shape.r) * source->shape.k < row->length * shards_freed * k;
}

/* Visits the sparse segments, roughly the emptiest first. Returns 1 to see no more of them. */
static int choose_source(void *arg, const struct meta_segment *row)
{
    struct compaction *work = arg;
    struct segment segment;
    uint64_t dead = row->length - row->live;

    store_assert_locked(work->heal->store);
    if (dead * 100 < row->length * work->dead_percent) {
        /* They come in 64 steps of emptiness, and in no order within a step. So a later one may
         * still qualify, unless this one falls short by a whole step. */
        uint64_t dead_a_step_up = dead + row->length / 64;
        return dead_a_step_up * 100 < row->length * work->dead_percent ? 1 : 0;
    }
    if (!row->live || delay_is_running(work->heal, CHORE_COMPACT, row->id) ||
        segment_from_row(row, &segment) || !frees_room(work, row, &segment))
        return 0;
    uint64_t most = work->count == 0 ? work->limit : work->capacity;
    if (work->live + row->live > most)
        return 1;
    work->live += row->live;
    work->dead += dead;
    work->sources[work->count++] = (struct source){row->id, row->live};
    return work->count == SOURCES_MAX ? 1 : 0;
}

/* Copy the sources that were chosen. On -ENOSPC with several of them, fewer may fit, so they
 * are not put off. */
static int copy_sources(struct compaction *work)
{
    struct copy_list list = {0};

    for (size_t i = 0; i < work->count && !copy_list_is_full(&list); i++)
        copy_list_add_segment(work->heal, &list, work->sources[i].id, work->sources[i].live);
    int err = copy_extents(work->heal, &list, PLACE_RESERVE, NULL);
    copy_list_free(&list);
    if (err && (err != -ENOSPC || work->count == 1))
        for (size_t i = 0; i < work->count; i++)
            delay_start(work->heal, CHORE_COMPACT, work->sources[i].id);
    return err;
}

static void init_compaction(struct compaction *work, struct heal *heal, uint64_t limit)
{
    *work = (struct compaction){.heal = heal, .limit = limit};
    work->usable = members_sets(heal->members).usable;
    work->shape = members_shape(heal->members);
    work->capacity = min_u64(space_limits(heal->members).full_segment_bytes, limit);
}

/* Copy out one batch of segments that are at least `dead_percent` dead, if they give `least_gain`
 * bytes in all. Returns 1 if it is worth another round. */
static int compact(struct heal *heal, unsigned dead_percent, uint64_t least_gain)
{
    struct compaction *work = mem_zalloc(1, sizeof *work);
    uint64_t limit = space_last_resort(heal->members);
    bool worth;
    int err;

    engine_assert_mover(heal);

    /* Under a quota the limit is a guess, and only trying shows how much fits. */
    do {
        init_compaction(work, heal, limit);
        work->dead_percent = dead_percent;
        struct meta *meta = store_lock(heal->store);
        err = meta_sparse_segments(meta, choose_source, work);
        err = rows_result(heal->rows, err);
        store_unlock(heal->store);
        worth = !err && work->count && work->dead >= least_gain;
        if (worth)
            err = copy_sources(work);
        limit = work->live / 2;
    } while (err == -ENOSPC && work->count > 1);
    free(work);
    if (!err && worth)
        err = collect_garbage(heal->store);
    if (err < 0)
        return err;
    return worth ? 1 : 0;
}

/* Choose data segments that would fill at most half of the new one. Returns 1 to end the walk. */
static int choose_short_source(void *arg, const struct meta_segment *row,
                               const struct segment *segment)
{
    struct compaction *work = arg;

    if (!segment || row->kind != META_SEGMENT_DATA || !row->live ||
        row->live > work->capacity / 2 || work->live + row->live > work->capacity ||
        delay_is_running(work->heal, CHORE_COMPACT, row->id))
        return 0;
    work->sources[work->count++] = (struct source){row->id, row->live};
    work->live += row->live;
    return work->count == SOURCES_MAX ? 1 : 0;
}

/* The disks are out of inodes. A short segment takes as many as a long one, so joining several
 * frees some. Returns 1 if it did. */
static int join_short_segments(struct heal *heal)
{
    struct compaction *work = mem_zalloc(1, sizeof *work);

    engine_assert_mover(heal);
    init_compaction(work, heal, space_last_resort(heal->members));
    /* With members away the copy would be narrower, and take more bytes than its sources. */
    bool whole = bit_count(work->usable) >= work->shape.k + work->shape.r;
    int err = whole ? engine_walk(heal, 0, choose_short_source, work) : 0;
    bool worth = err >= 0 && work->count > 1;
    if (worth)
        err = copy_sources(work);
    free(work);
    if (worth && !err)
        err = collect_garbage(heal->store);
    if (err < 0)
        return err;
    return worth ? 1 : 0;
}

/* The journal's limit follows the size that the disks claim. Where that has proved wrong, or inodes
 * run out first, it may hold much of the room that deleting was meant to free. */
static bool journal_is_in_the_way(struct heal *heal)
{
    if (journal_bytes(heal->journal) > space_limits(heal->members).journal_limit)
        return true;
    if (!space_any_full(heal->members) && !space_short_of_inodes(heal->members))
        return false;

    uint64_t worth_bytes = space_short_journal_bytes(heal->members);
    return journal_bytes(heal->journal) > worth_bytes ||
           journal_file_count(heal->journal) > SHORT_JOURNAL_FILES;
}

/* Take a checkpoint, which makes the journal before it needless. Returns 1 if that freed anything.
 */
static int shorten_journal(struct heal *heal)
{
    uint64_t bytes = journal_bytes(heal->journal);

    if (checkpoint_take(heal->checkpointer) || journal_bytes(heal->journal) >= bytes)
        return 0;
    return 1;
}

/* Collect garbage, and then copy out one batch. Returns 1 if that freed anything. */
static int collect_and_compact(struct heal *heal, unsigned dead_percent, uint64_t least_gain)
{
    engine_take_mover(heal);
    int freed = collect_garbage(heal->store);
    if (freed >= 0) {
        int compacted = compact(heal, dead_percent, least_gain);
        if (compacted != 0)
            freed = compacted;
    }
    engine_give_mover(heal);
    if (freed > 0)
        ballast_keep(heal->members, BALLAST_ROUTINE);
    return freed;
}

int compact_sparse(struct heal *heal)
{
    uint64_t least_gain = min_u64(space_limits(heal->members).full_segment_bytes / 4, 256 * KIB);

    return collect_and_compact(heal, DEAD_PERCENT_IDLE, least_gain);
}

int compact_background(struct heal *heal)
{
    if (clock_ms() >= store_foreground_ms(heal->store) + IDLE_MS)
        return compact_sparse(heal);

    /* Copying competes with users for the disks, so while they are busy it must gain much. */
    return collect_and_compact(heal, DEAD_PERCENT_BUSY,
                               space_limits(heal->members).full_segment_bytes);
}

/* Dead bytes in the open segment can be had only once it is sealed. Returns 1 if it sealed it. */
static int seal_if_sparse(struct heal *heal)
{
    struct meta *meta = store_lock(heal->store);
    struct meta_segment row;
    uint64_t id, len;

    bool sparse = store_open_segment(heal->store, &id, &len) && !meta_segment_get(meta, id, &row) &&
                  row.live < len - len / 100;
    int err = sparse ? store_seal(heal->store, true) : 0;
    store_unlock(heal->store);
    if (err)
        return err;
    return sparse ? 1 : 0;
}

int compact_reclaim(void *arg)
{
    struct heal *heal = arg;
    uint64_t room = space_limits(heal->members).room;

    engine_take_mover(heal);
    /* Whoever had the turn before may have freed enough for us both. */
    int freed = space_limits(heal->members).room > room + MIB ? 1 : collect_garbage(heal->store);

    /* Each of these is tried only if those before it have freed nothing. */
    if (!freed)
        freed = compact(heal, DEAD_PERCENT_FULL, 1);
    if (!freed)
        freed = seal_if_sparse(heal);
    if (!freed && space_short_of_inodes(heal->members))
        freed = join_short_segments(heal);
    if ((!freed || freed == -ENOSPC) && journal_is_in_the_way(heal))
        freed = shorten_journal(heal);
    engine_give_mover(heal);
    return freed;
}
