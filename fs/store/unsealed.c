/* The segments in memory: appending to the open one, closing it, and shedding what was deleted.
 * unsealed.h draws the states, and seal.c takes a closed segment to the nodes. */
#include "fs/store/unsealed.h"

#include "fs/base/budget.h"
#include "fs/base/buf.h"
#include "fs/base/clock.h"
#include "fs/base/pool.h"
#include "fs/base/util.h"
#include "fs/format/record.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/segment/encode.h"
#include "fs/store/catalog.h"
#include "fs/store/moves.h"
#include "fs/store/private.h"
#include "fs/store/rows.h"
#include "fs/store/store.h"
#include "meta/segment.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

#define SEALERS 4 /* Threads, each of which writes or syncs one segment at a time. */
#define EXTENTS_AT_ONCE 256

int unsealed_open(struct rows *rows, struct members *members, struct segment_io *segments,
                  struct catalog *catalog, bool inline_work, struct unsealed_set **out)
{
    struct unsealed_set *set = mem_zalloc(1, sizeof *set);

    *out = set;
    set->rows = rows;
    set->members = members;
    set->segments = segments;
    set->catalog = catalog;
    set->group = 1;
    TAILQ_INIT(&set->list);
    return pool_open("seal", inline_work ? 0 : SEALERS, &set->sealers);
}

void unsealed_wait_for_sealers(struct unsealed_set *set)
{
    pool_drain(set->sealers);
}

void unsealed_close(struct unsealed_set *set)
{
    pool_close(set->sealers);
    rows_lock(set->rows);
    struct unsealed *unsealed = unsealed_first(set);
    while (unsealed) {
        struct unsealed *next = unsealed_next(unsealed);
        if (unsealed->staged)
            encode_abandon(unsealed->staged);
        unsealed_remove(set, unsealed);
        unsealed = next;
    }
    rows_unlock(set->rows);
    buf_allow_spares(0);
    free(set);
}

struct unsealed *unsealed_first(struct unsealed_set *set)
{
    rows_assert_locked(set->rows);
    return TAILQ_FIRST(&set->list);
}

struct unsealed *unsealed_next(struct unsealed *unsealed)
{
    rows_assert_locked(unsealed->set->rows);
    return TAILQ_NEXT(unsealed, link);
}

uint64_t unsealed_bytes(struct unsealed_set *set)
{
    rows_assert_locked(set->rows);
    return set->bytes;
}

const struct unsealed *unsealed_open_segment(struct unsealed_set *set)
{
    rows_assert_locked(set->rows);
    return set->open;
}

struct unsealed *unsealed_find(struct unsealed_set *set, uint64_t id)
{
    struct unsealed *unsealed = TAILQ_FIRST(&set->list);

    rows_assert_locked(set->rows);
    while (unsealed && unsealed->id != id)
        unsealed = TAILQ_NEXT(unsealed, link);
    return unsealed;
}

/* The new one is empty and FAILED: it takes no appends, and is not written until unsealed_seal. */
static struct unsealed *add_unsealed(struct unsealed_set *set, uint64_t id, size_t capacity)
{
    struct unsealed *unsealed = mem_zalloc(1, sizeof *unsealed);

    rows_assert_locked(set->rows);
    unsealed->set = set;
    unsealed->id = id;
    unsealed->buf = buf_new(capacity);
    unsealed->capacity = capacity;
    budget_take(BUDGET_WRITES, capacity);
    unsealed->state = UNSEALED_FAILED;
    unsealed->refs = 1;
    TAILQ_INSERT_TAIL(&set->list, unsealed, link);
    return unsealed;
}

void unsealed_unref(struct unsealed *unsealed)
{
    rows_assert_locked(unsealed->set->rows);
    assert(unsealed->refs > 0);
    unsealed->refs--;
    if (unsealed->refs == 0)
        free(unsealed);
}

void unsealed_remove(struct unsealed_set *set, struct unsealed *unsealed)
{
    rows_assert_locked(set->rows);
    TAILQ_REMOVE(&set->list, unsealed, link);
    set->bytes -= unsealed->len;

    /* A cut may refer to it for seconds more, but has no use for its bytes. */
    buf_unref(unsealed->buf);
    unsealed->buf = NULL;
    moves_clear(&unsealed->order.moves);
    budget_give(BUDGET_WRITES, unsealed->capacity);
    unsealed_unref(unsealed);
}

/* Have a sealer take it, at the next unsealed_unlock. */
static void queue_for_sealer(struct unsealed_set *set, struct unsealed *unsealed)
{
    rows_assert_locked(set->rows);
    if (unsealed == set->open)
        set->open = NULL;
    unsealed->state = UNSEALED_CLOSED;
    unsealed->closed_ms = clock_ms();
    set->seals_waiting = true;
}

void unsealed_end_group(struct unsealed_set *set, uint64_t group)
{
    struct unsealed *unsealed;

    rows_assert_locked(set->rows);
    if (group == set->group)
        unsealed_start_group(set);
    TAILQ_FOREACH (unsealed, &set->list, link) {
        if (unsealed->group != group)
            continue;
        unsealed->urgent = true;
        if (unsealed->state == UNSEALED_STAGED)
            queue_for_sealer(set, unsealed);
    }
}

void unsealed_start_group(struct unsealed_set *set)
{
    rows_assert_locked(set->rows);
    set->group++;
    set->group_size = 0;
}

void unsealed_seal(struct unsealed_set *set, struct unsealed *unsealed)
{
    rows_assert_locked(set->rows);
    if (unsealed->state == UNSEALED_DONE)
        return;
    if (unsealed->group && !unsealed->urgent)
        unsealed_end_group(set, unsealed->group); /* Its sync serves the others too. */
    unsealed->urgent = true;
    if (unsealed->state == UNSEALED_OPEN || unsealed->state == UNSEALED_FAILED)
        queue_for_sealer(set, unsealed);
}

/* Where the last byte that an extent points to ends; 0 if none does. */
static int find_live_end(struct unsealed_set *set, uint64_t id, uint64_t *end)
{
    struct meta_extent extents[EXTENTS_AT_ONCE], after = {0};
    size_t count = EXTENTS_AT_ONCE;

    rows_assert_locked(set->rows);
    *end = 0;
    while (count == EXTENTS_AT_ONCE) {
        int err = meta_segment_extents(rows_meta(set->rows), id, &after, extents, EXTENTS_AT_ONCE,
                                       &count);
        if (err)
            return rows_result(set->rows, err);
        for (size_t i = 0; i < count; i++) {
            *end = max_u64(*end, extents[i].segment_start + extents[i].length);
            after = extents[i];
        }
    }
    return 0;
}

/* Drop the deleted bytes at a FAILED segment's end, so that the next try needs less room.
 * Returns 1 if it got shorter, or is gone. */
static int shed_one(struct unsealed_set *set, struct unsealed *unsealed)
{
    uint64_t end;

    rows_assert_locked(set->rows);
    int err = find_live_end(set, unsealed->id, &end);
    if (err)
        return err;
    if (end == 0) {
        err = catalog_delete(set->catalog, unsealed->id);
        if (err)
            return err;
        unsealed_remove(set, unsealed);
        return 1;
    }

    /* Replay brings back all that the journal has, so the segment is never shorter than that. */
    end = max_u64(end, unsealed->journaled);
    if (end >= unsealed->len)
        return 0;
    set->bytes -= unsealed->len - end;
    unsealed->len = end;
    return 1;
}

int unsealed_shed(struct unsealed_set *set)
{
    struct unsealed *next;
    int any = 0;

    rows_assert_locked(set->rows);
    for (struct unsealed *unsealed = TAILQ_FIRST(&set->list); unsealed; unsealed = next) {
        next = TAILQ_NEXT(unsealed, link);
        if (unsealed->state != UNSEALED_FAILED)
            continue;
        int shed = shed_one(set, unsealed);
        if (shed < 0)
            return shed;
        if (shed)
            any = 1;
    }
    return any;
}

int unsealed_find_open_with_deleted_end(struct unsealed_set *set, struct unsealed **out)
{
    uint64_t end;

    rows_assert_locked(set->rows);
    *out = NULL;
    if (!set->open)
        return 0;
    int err = find_live_end(set, set->open->id, &end);
    if (!err && max_u64(end, set->open->journaled) < set->open->len)
        *out = set->open;
    return err;
}

int unsealed_backdate(struct unsealed_set *set, uint64_t seq)
{
    struct unsealed *unsealed;
    struct meta_segment row;

    rows_assert_locked(set->rows);
    TAILQ_FOREACH (unsealed, &set->list, link) {
        int err = meta_segment_get(rows_meta(set->rows), unsealed->id, &row);
        if (!err && row.born > seq) {
            row.born = seq;
            err = meta_segment_delete(rows_meta(set->rows), row.id);
            if (!err)
                err = meta_segment_insert(rows_meta(set->rows), &row);
        }
        if (err)
            return rows_result(set->rows, err);
    }
    return 0;
}

static int open_segment(struct unsealed_set *set, uint64_t born)
{
    rows_assert_locked(set->rows);

    struct meta_segment row = {
        .id = catalog_new_id(set->catalog), .kind = META_SEGMENT_UNSEALED, .born = born};

    int err = rows_result(set->rows, meta_segment_insert(rows_meta(set->rows), &row));
    if (err)
        return err;
    set->open = add_unsealed(set, row.id, space_limits(set->members).segment_bytes);
    set->open->state = UNSEALED_OPEN;
    return 0;
}

int unsealed_append(struct unsealed_set *set, uint64_t born, const void *data, size_t len,
                    struct store_run *out)
{
    rows_assert_locked(set->rows);
    if (!set->open) {
        int err = open_segment(set, born);
        if (err)
            return err;
    }

    struct unsealed *open = set->open;
    *out = (struct store_run){open->id, open->len, min_u64(len, open->capacity - open->len)};
    memcpy(open->buf->data + open->len, data, out->length);
    open->len += out->length;
    set->bytes += out->length;
    if (open->len == open->capacity)
        queue_for_sealer(set, open);
    return 0;
}

/* The open segment may be from before the ballasts got smaller, or the members fewer. */
void unsealed_close_if_uncovered(struct unsealed_set *set)
{
    rows_assert_locked(set->rows);
    if (set->open && space_limits(set->members).sealing_limit != UINT64_MAX &&
        set->open->len >= space_limits(set->members).segment_bytes)
        unsealed_seal(set, set->open);
}

void unsealed_restore_tail(struct unsealed_set *set, const struct record_entry *entry)
{
    struct unsealed *unsealed = unsealed_find(set, entry->segment.id);
    size_t had = unsealed ? unsealed->len : 0, end = entry->start + entry->len;

    rows_assert_locked(set->rows);
    /* A tail is of no use if a lost record has left a gap before it, or if it adds nothing. */
    if (entry->start > had || end <= had)
        return;
    if (!unsealed)
        unsealed = add_unsealed(set, entry->segment.id, end);
    if (end > unsealed->capacity) {
        budget_take(BUDGET_WRITES, 2 * end - unsealed->capacity);
        unsealed->capacity = 2 * end;
        struct buf *larger = buf_new(unsealed->capacity);
        memcpy(larger->data, unsealed->buf->data, had);
        buf_unref(unsealed->buf);
        unsealed->buf = larger;
    }
    memcpy(unsealed->buf->data + entry->start, entry->bytes, entry->len);
    set->bytes += end - had;
    unsealed->len = end;
    unsealed->journaled = end;
}

int unsealed_first_error(struct unsealed_set *set)
{
    const struct unsealed *unsealed;

    rows_assert_locked(set->rows);
    TAILQ_FOREACH (unsealed, &set->list, link)
        if (unsealed->err)
            return unsealed->err;
    return 0;
}
