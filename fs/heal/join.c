/* A segment is short if it is under half of a full one. Ids rise with time, so the rows are read
 * once, in order, and short segments are joined with their neighbours in that order. That keeps
 * together what was written together.
 *
 * No byte is copied again and again. Either the joined segment is not short, and is never joined
 * again, or it is several times as long as each of its sources. */
#include "fs/heal/join.h"

#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/heal/copy.h"
#include "fs/heal/delay.h"
#include "fs/heal/engine.h"
#include "fs/heal/private.h"
#include "fs/heal/walk.h"
#include "fs/members/damage.h"
#include "fs/store/rows.h"
#include "fs/store/store.h"
#include "meta/segment.h"

#include <errno.h>
#include <stdlib.h>

#define SOURCES_MAX 256     /* For one new segment. */
#define CANDIDATES_MAX 1024 /* The search rests while this many wait. */
#define BACKLOG 32          /* This many are joined even while users are busy. */
#define ROWS_PER_SEARCH 4096

/* How long a joined segment that is still short must be, against its longest source. At 400%, a
 * byte of a 1 MiB segment is copied three times at most on its way into one of 64 MiB. */
#define GROWTH_PERCENT_MOST 400
#define GROWTH_PERCENT_ALL 150

struct candidate {
    uint64_t id;
    uint64_t live;  /* When its row was last read. With 0, it is about to leave the list. */
    uint64_t slots; /* The members that hold it. */
};

struct joiner {
    struct heal *heal;
    uint64_t searched_id, searched_bytes; /* The last row that was seen, and the sum of lengths. */
    bool caught_up;                       /* The last search left no row for the next. */
    struct candidate candidates[CANDIDATES_MAX]; /* Oldest first. */
    size_t count;
};

/* The sources of one new segment. */
struct group {
    struct candidate *sources[SOURCES_MAX];
    size_t count;
    uint64_t live;
};

struct joiner *join_new(struct heal *heal)
{
    struct joiner *joiner = mem_zalloc(1, sizeof *joiner);

    joiner->heal = heal;
    return joiner;
}

void join_free(struct joiner *joiner)
{
    free(joiner);
}

uint64_t join_searched_bytes(const struct joiner *joiner)
{
    return joiner->searched_bytes;
}

static bool is_short(uint64_t length, uint64_t segment_bytes)
{
    return length < segment_bytes / 2;
}

struct search {
    struct joiner *joiner;
    uint64_t segment_bytes, end;
    unsigned rows_left;
};

/* Returns 1 to end the walk. */
static int search_row(void *arg, const struct meta_segment *row, const struct segment *segment)
{
    struct search *search = arg;
    struct joiner *joiner = search->joiner;

    /* A segment that this opening is still filling or writing has no length yet: wait for it. */
    bool in_memory =
        row->kind == META_SEGMENT_UNSEALED && row->id >> 32 == store_epoch(joiner->heal->store);
    if (in_memory || row->id >= search->end)
        return 1;
    if (search->rows_left == 0 || joiner->count == CANDIDATES_MAX) {
        joiner->caught_up = false;
        return 1;
    }
    search->rows_left--;
    joiner->searched_id = row->id;
    joiner->searched_bytes += row->length;
    if (segment && row->kind == META_SEGMENT_DATA && row->live > 0 &&
        is_short(max_u64(row->length, row->live), search->segment_bytes))
        joiner->candidates[joiner->count++] =
            (struct candidate){row->id, row->live, segment_slots(segment)};
    return 0;
}

int join_search(struct joiner *joiner, uint64_t segment_bytes, uint64_t end)
{
    struct search search = {joiner, segment_bytes, end, ROWS_PER_SEARCH};

    joiner->caught_up = true;
    int err = walk_segments(joiner->heal, joiner->searched_id, search_row, &search);
    if (err < 0)
        return err;
    return joiner->caught_up ? 0 : 1;
}

static void drop_marked(struct joiner *joiner)
{
    size_t kept = 0;

    for (size_t i = 0; i < joiner->count; i++)
        if (joiner->candidates[i].live > 0)
            joiner->candidates[kept++] = joiner->candidates[i];
    joiner->count = kept;
}

/* Those that cannot be joined now must not block the search for good. The next mount, or
 * `rebalance`, finds them again. */
static void make_room_for_search(struct joiner *joiner, const struct copy_terms *terms)
{
    bool full = joiner->count == CANDIDATES_MAX;

    for (size_t i = 0; i < joiner->count; i++) {
        struct candidate *candidate = &joiner->candidates[i];
        if ((full && (candidate->slots & terms->asleep)) ||
            !is_short(candidate->live, terms->segment_bytes))
            candidate->live = 0;
    }
    drop_marked(joiner);
}

/* Leave out the longest sources, until the rest grow enough by being joined. */
static void leave_out_longest(struct group *group, unsigned growth_percent)
{
    while (group->count > 0) {
        size_t longest = 0;
        for (size_t i = 1; i < group->count; i++)
            if (group->sources[i]->live > group->sources[longest]->live)
                longest = i;
        if (group->sources[longest]->live * growth_percent <= group->live * 100)
            return;
        group->live -= group->sources[longest]->live;
        group->sources[longest] = group->sources[--group->count];
    }
}

/* Take the oldest candidates that fit into one segment. Returns whether they are worth joining. */
static bool choose_group(struct joiner *joiner, const struct copy_terms *terms, enum join_zeal zeal,
                         struct group *group)
{
    bool full = false;

    make_room_for_search(joiner, terms);
    group->count = 0;
    group->live = 0;
    for (size_t i = 0; i < joiner->count && !full; i++) {
        struct candidate *candidate = &joiner->candidates[i];
        if (candidate->slots & terms->asleep)
            continue;
        full = group->count == SOURCES_MAX || group->live + candidate->live > terms->segment_bytes;
        if (!full) {
            group->sources[group->count++] = candidate;
            group->live += candidate->live;
        }
    }
    if (zeal == JOIN_BACKLOG && (!full || joiner->count < BACKLOG))
        return false;
    if (!full && !joiner->caught_up)
        return false; /* The search may find more for it. */
    if (is_short(group->live, terms->segment_bytes))
        leave_out_longest(group, zeal == JOIN_ALL ? GROWTH_PERCENT_ALL : GROWTH_PERCENT_MOST);
    return group->count > 1;
}

bool join_is_due(struct joiner *joiner, const struct copy_terms *terms, enum join_zeal zeal)
{
    struct group group;

    return choose_group(joiner, terms, zeal, &group);
}

/* Read a candidate's row again. One that is gone, or that repair has work on, is marked. */
static int refresh(struct heal *heal, struct candidate *candidate)
{
    struct meta_segment row;
    struct segment segment;

    struct meta *meta = store_lock(heal->store);
    int err = rows_result(heal->rows, meta_segment_get(meta, candidate->id, &row));
    store_unlock(heal->store);
    if (err && err != -ENOENT)
        return err;
    if (err || segment_from_row(&row, &segment) || damage_all(damage_of(heal->members, &segment)) ||
        delay_is_running(heal, CHORE_COMPACT, candidate->id))
        candidate->live = 0;
    else
        *candidate = (struct candidate){row.id, row.live, segment_slots(&segment)};
    return 0;
}

static int copy_group(struct heal *heal, const struct group *group, const struct copy_terms *terms)
{
    struct copy_list list = {0};
    size_t taken = 0;

    while (taken < group->count && !copy_list_is_full(&list)) {
        copy_list_add_segment(heal, &list, group->sources[taken]->id, group->sources[taken]->live);
        taken++;
    }

    /* One that fills the list alone has too many extents to be joined with any other. */
    int err = taken > 1 ? copy_extents(heal, &list, PLACE_ROOMY, terms->should_stop) : 0;
    copy_list_free(&list);
    for (size_t i = 0; i < taken && !err; i++)
        group->sources[i]->live = 0;
    return err;
}

int join_some(struct joiner *joiner, const struct copy_terms *terms, enum join_zeal zeal)
{
    struct group group;
    bool stale = false;
    int err = 0;

    engine_assert_mover(joiner->heal);
    if (!choose_group(joiner, terms, zeal, &group))
        return 0;
    for (size_t i = 0; i < group.count && !err; i++) {
        struct candidate *source = group.sources[i], before = *source;

        err = refresh(joiner->heal, source);
        /* A file that is being overwritten shrinks a little all the time, which does not count. */
        if (source->live <= before.live / 2 || source->live > before.live ||
            source->slots != before.slots)
            stale = true;
    }
    if (!err && !stale)
        err = copy_group(joiner->heal, &group, terms);
    drop_marked(joiner);
    return err ? err : 1;
}
