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
#include "fs/heal/inventory.h"
#include "fs/heal/private.h"
#include "fs/heal/walk.h"
#include "fs/journal/journal.h"
#include "fs/members/ballast_keep.h"
#include "fs/members/place.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/store/census.h"
#include "fs/store/checkpoint.h"
#include "fs/store/collect.h"
#include "fs/store/parts.h"
#include "fs/store/recount.h"
#include "fs/store/rows.h"
#include "fs/store/store.h"
#include "meta/meta.h"
#include "meta/segment.h"

#include <errno.h>
#include <stdlib.h>

#define DROPPED_COPIES_MAX 8  /* In one hold of `mover`. */
#define SOURCES_MAX 64        /* For one new segment. */
#define IDLE_MS 1500          /* The volume is idle this long after a user's last read or write. */
#define SHORT_JOURNAL_FILES 4 /* On full disks, more than these are worth a checkpoint. */

#define ROWS_AT_ONCE 4096 /* Looked at in one hold of the lock. */

/* How much of a segment must be dead for it to be copied out. */
static const unsigned dead_percents[] = {
    [SEARCH_WHILE_BUSY] = 75, [SEARCH_WHILE_IDLE] = 40, [SEARCH_WHEN_FULL] = 1};

/* A segment that is being copied out. */
struct source {
    uint64_t id, live;
    uint64_t break_even; /* See break_even_bytes. */
};

struct compaction {
    struct heal *heal;
    unsigned dead_percent; /* A source has at least this much to give. */
    uint64_t capacity;     /* The most live bytes that several sources may have together. */
    uint64_t limit;        /* The most stored bytes that the copy may have. */
    uint64_t live, dead;   /* In the sources chosen so far, */
    uint64_t stored;       /* and the most that those live bytes take as they are stored. */
    bool compressed;       /* Some source is. */
    uint64_t usable;       /* The members that can take the copy. */
    struct store_shape shape;
    struct source sources[SOURCES_MAX];
    size_t count;

    unsigned rows_left; /* In this hold of the lock. */
    unsigned too_full;  /* How many rows have had too little that is dead. */
    bool complete;      /* No further source is wanted. */
    bool put_off;       /* Some segment was passed over only for now. */
};

/* A copy with fewer stored bytes than this takes less room than its source frees. With members away
 * the copy is narrower than its source, and each of its bytes takes more room. */
static uint64_t break_even_bytes(const struct compaction *work, const struct segment *source)
{
    uint64_t k = min_u64(work->shape.k, sub_or_0(bit_count(work->usable), work->shape.r));
    uint64_t shards_freed = bit_count(segment_slots(source) & work->usable);

    /* Each byte of the copy takes (k + r) / k, and the source frees length * shards_freed / its own
     * k. */
    return div_up(source->length * shards_freed * k, (k + work->shape.r) * source->shape.k);
}

static bool is_put_off(struct compaction *work, uint64_t id)
{
    bool put_off = delay_is_running(work->heal, CHORE_COMPACT, id);

    if (put_off)
        work->put_off = true;
    return put_off;
}

/* Returns whether no further source is wanted. */
static bool consider_source(struct compaction *work, const struct meta_segment *row)
{
    struct segment segment;
    uint64_t dead = row->length - row->live;

    /* They come in 64 steps of emptiness, and in no order within a step. The last step may have
     * millions that fall just short, and the few among them that do not are not worth the search.
     */
    if (dead * 100 < row->length * work->dead_percent)
        return ++work->too_full >= ROWS_AT_ONCE;
    if (!row->live || is_put_off(work, row->id) || segment_from_row(row, &segment))
        return false;
    uint64_t stored = segment_live_stored_bytes(row, &segment);
    uint64_t break_even = break_even_bytes(work, &segment);
    if (stored >= break_even)
        return false;
    if (work->stored + stored > work->limit ||
        (work->count > 0 && work->live + row->live > work->capacity))
        return true;
    work->live += row->live;
    work->dead += dead;
    work->stored += stored;
    if (segment.framing.has_table)
        work->compressed = true;
    work->sources[work->count++] = (struct source){row->id, row->live, break_even};
    return work->count == SOURCES_MAX;
}

static int visit_sparse(void *arg, const struct meta_segment *row)
{
    struct compaction *work = arg;

    work->complete = consider_source(work, row);
    work->rows_left--;
    return work->complete || work->rows_left == 0 ? 1 : 0;
}

/* The emptiest first, roughly. */
static int choose_sources(struct compaction *work)
{
    unsigned last_step = META_SPARSE_STEPS * (100 - work->dead_percent) / 100;
    struct meta_sparse_cursor cursor = {0};
    struct heal *heal = work->heal;

    for (;;) {
        work->rows_left = ROWS_AT_ONCE;
        struct meta *meta = store_lock(heal->store);
        int err = meta_sparse_segments(meta, &cursor, last_step, visit_sparse, work);
        err = rows_result(heal->rows, err);
        store_unlock(heal->store);
        if (err || work->complete || cursor.step > last_step)
            return err;
        err = engine_sleep(heal, 1); /* A mutex is not fair. */
        if (err)
            return err;
    }
}

/* A hash of all that a search depends on. One that has found nothing is not repeated while this
 * stays the same, as it does on an idle volume and on a full one. */
static uint64_t circumstances(const struct compaction *work, uint64_t least_gain)
{
    const uint64_t facts[] = {census_changes(work->heal->census),
                              work->usable,
                              work->shape.k,
                              work->shape.r,
                              work->limit,
                              work->capacity,
                              least_gain};
    uint64_t hash = 0;

    for (size_t i = 0; i < COUNT_OF(facts); i++)
        hash = mix_u64(hash + facts[i] + 1);
    return hash;
}

/* Copy the sources that were chosen. On -ENOSPC with several of them, fewer may fit, so they
 * are not put off. -EFBIG if the copy would have freed nothing, and was dropped. */
static int copy_sources(struct compaction *work)
{
    struct copy_list list = {0};

    for (size_t i = 0; i < work->count && !copy_list_is_full(&list); i++) {
        copy_list_add_segment(work->heal, &list, work->sources[i].id, work->sources[i].live);

        /* Bytes may compress worse beside new neighbours, which only packing them shows. */
        if (work->compressed)
            list.too_many_stored += work->sources[i].break_even;
    }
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
    work->capacity = space_limits(heal->members).full_segment_bytes;
}

/* Copy out one batch of the segments that the search is for, if they give `least_gain` bytes in
 * all. Returns 1 if it is worth another round. */
static int compact(struct heal *heal, enum source_search search, uint64_t least_gain)
{
    struct compaction *work = mem_zalloc(1, sizeof *work);
    uint64_t limit = space_last_resort(heal->members);
    bool worth = false;
    unsigned dropped = 0;
    int err = 0;

    engine_assert_mover(heal);

    /* Under a quota the limit is a guess, and only trying shows how much fits. A copy that is
     * dropped is no progress either, so the search goes on past its sources, which have been put
     * off. */
    do {
        init_compaction(work, heal, limit);
        work->dead_percent = dead_percents[search];
        uint64_t now = circumstances(work, least_gain);
        err = now == heal->searched_in_vain[search] ? 0 : choose_sources(work);
        worth = !err && work->count && work->dead >= least_gain;
        if (worth)
            err = copy_sources(work);
        else if (!err && !work->put_off)
            heal->searched_in_vain[search] = now;
        if (err == -EFBIG)
            dropped++;
        else
            limit = work->stored / 2;
    } while ((err == -ENOSPC && work->count > 1) ||
             (err == -EFBIG && dropped < DROPPED_COPIES_MAX));
    free(work);
    if (err == -EFBIG)
        err = 0;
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
        is_put_off(work, row->id))
        return 0;
    work->sources[work->count++] = (struct source){.id = row->id, .live = row->live};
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
    work->capacity = min_u64(work->capacity, work->limit);
    /* With members away the copy would be narrower, and take more bytes than its sources. */
    bool whole = bit_count(work->usable) >= work->shape.k + work->shape.r;
    uint64_t now = circumstances(work, 0),
             *in_vain = &heal->searched_in_vain[SEARCH_SHORT_SEGMENTS];
    int err = whole && now != *in_vain ? walk_segments(heal, 0, choose_short_source, work) : 0;
    bool worth = err >= 0 && work->count > 1;
    if (worth)
        err = copy_sources(work);
    else if (err >= 0 && !work->put_off)
        *in_vain = now;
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
static int collect_and_compact(struct heal *heal, enum source_search search, uint64_t least_gain)
{
    engine_take_mover(heal);
    int freed = collect_garbage(heal->store);
    /* Deleting frees room for less than copying does. */
    if (freed >= 0 && !collect_is_behind(heal->store)) {
        int compacted = compact(heal, search, least_gain);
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

    return collect_and_compact(heal, SEARCH_WHILE_IDLE, least_gain);
}

int heal_free_room(struct heal *heal, const struct heal_progress *progress)
{
    /* A crash leaves shards that no row names, and a replica may never be mounted to find them. */
    int err = store_findings(heal->store).crashed ? inventory_take(heal, 0) : 0;
    int freed = err ? err : 1;

    while (freed > 0) {
        freed = engine_report(heal, progress, "freeing room", 0, 0);
        if (!freed)
            freed = compact_sparse(heal);
    }
    /* Dead bytes count as free already. Copying them out only needs room that is not there now. */
    return freed == -ENOSPC ? 0 : freed;
}

int compact_background(struct heal *heal)
{
    if (clock_ms() >= store_foreground_ms(heal->store) + IDLE_MS)
        return compact_sparse(heal);

    /* Copying competes with users for the disks, so while they are busy it must gain much. */
    return collect_and_compact(heal, SEARCH_WHILE_BUSY,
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
        freed = recount_some(heal->store, RECOUNT_MUCH);
    if (!freed)
        freed = compact(heal, SEARCH_WHEN_FULL, 1);
    if (!freed)
        freed = seal_if_sparse(heal);
    if (!freed && space_short_of_inodes(heal->members))
        freed = join_short_segments(heal);
    if ((!freed || freed == -ENOSPC) && journal_is_in_the_way(heal))
        freed = shorten_journal(heal);
    engine_give_mover(heal);
    return freed;
}
