/* Appending to the open segment, and sealing segments in a pool of threads. unsealed.h draws the
 * states. */
#include "fs/store/unsealed.h"

#include "fs/base/buf.h"
#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/pool.h"
#include "fs/base/util.h"
#include "fs/format/record.h"
#include "fs/members/place.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/segment/encode.h"
#include "fs/store/catalog.h"
#include "fs/store/private.h"
#include "fs/store/rows.h"
#include "fs/store/store.h"
#include "meta/segment.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define SEALERS 3 /* Threads, each of which writes one segment at a time. */
#define EXTENTS_AT_ONCE 256
#define RETRY_MS 10000 /* Between the timer's tries at the seals that have failed. */
#define LOG_AGAIN_MS 60000

/* Under the rows' lock. */
struct unsealed_set {
    struct rows *rows;
    struct members *members;
    struct catalog *catalog;
    struct pool *sealers;

    TAILQ_HEAD(, unsealed) list; /* Oldest first. */
    struct unsealed *open;       /* NULL until the next append. */
    uint64_t bytes;              /* The lengths of all in the list. */
    bool seals_waiting;          /* Some are closed, and not yet given to a sealer. */
    uint64_t seal_retry_ms;      /* unsealed_retry does nothing before this time. */
    _Atomic uint64_t seal_logged_ms;
};

int unsealed_open(struct rows *rows, struct members *members, struct catalog *catalog,
                  bool inline_work, struct unsealed_set **out)
{
    struct unsealed_set *set = mem_zalloc(1, sizeof *set);

    *out = set;
    set->rows = rows;
    set->members = members;
    set->catalog = catalog;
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
        unsealed_remove(set, unsealed);
        unsealed = next;
    }
    rows_unlock(set->rows);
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
    if (unsealed->refs > 0)
        return;
    buf_unref(unsealed->buf);
    free(unsealed);
}

void unsealed_remove(struct unsealed_set *set, struct unsealed *unsealed)
{
    rows_assert_locked(set->rows);
    TAILQ_REMOVE(&set->list, unsealed, link);
    set->bytes -= unsealed->len;
    unsealed_unref(unsealed);
}

void unsealed_seal(struct unsealed_set *set, struct unsealed *unsealed)
{
    rows_assert_locked(set->rows);
    if (unsealed == set->open)
        set->open = NULL;
    if (unsealed->state == UNSEALED_OPEN || unsealed->state == UNSEALED_FAILED) {
        unsealed->state = UNSEALED_CLOSED;
        set->seals_waiting = true;
    }
}

void unsealed_retry(struct unsealed_set *set)
{
    struct unsealed *unsealed;

    rows_assert_locked(set->rows);
    if (clock_ms() < set->seal_retry_ms)
        return;
    TAILQ_FOREACH (unsealed, &set->list, link) {
        if (unsealed->state == UNSEALED_FAILED) {
            unsealed_seal(set, unsealed);
            set->seal_retry_ms = clock_ms() + RETRY_MS;
        }
    }
}

/* A sealer's job. It reads the segment without the lock, since nothing changes or removes one
 * that is WRITING. */
static void run_seal(void *arg)
{
    struct unsealed *unsealed = arg;
    struct unsealed_set *set = unsealed->set;
    struct written written;

    int err = catalog_write(set->catalog, unsealed->id, unsealed->buf, unsealed->len, PLACE_ANYHOW,
                            &written);
    rows_lock(set->rows);
    if (!err)
        err = catalog_install(set->catalog, &written, META_SEGMENT_DATA);
    if (err && !unsealed->err && log_is_due(&set->seal_logged_ms, LOG_AGAIN_MS))
        log_errno(err, "cannot write a segment to the nodes, so it stays in memory");
    unsealed->err = err;
    if (err) {
        unsealed->state = UNSEALED_FAILED;
    } else {
        unsealed->state = UNSEALED_DONE;
        unsealed->sealed = written.segment;
        unsealed_remove(set, unsealed);
    }
    rows_signal_progress(set->rows);
    rows_unlock(set->rows);
}

void unsealed_unlock(struct unsealed_set *set)
{
    rows_assert_locked(set->rows);

    /* With inline_work, pool_run does the job itself, which takes the lock. So the lock is given
     * up for each one, and the list, which may change meanwhile, is searched anew. */
    while (set->seals_waiting) {
        struct unsealed *next = TAILQ_FIRST(&set->list);
        while (next && next->state != UNSEALED_CLOSED)
            next = TAILQ_NEXT(next, link);
        set->seals_waiting = next != NULL;
        if (!next)
            break;
        next->state = UNSEALED_WRITING;
        rows_unlock(set->rows);
        pool_run(set->sealers, run_seal, next);
        rows_lock(set->rows);
    }
    rows_unlock(set->rows);
}

int unsealed_wait(struct unsealed_set *set, struct unsealed *unsealed)
{
    rows_assert_locked(set->rows);
    while (unsealed->state == UNSEALED_CLOSED || unsealed->state == UNSEALED_WRITING) {
        if (unsealed->state == UNSEALED_WRITING) {
            rows_wait_for_progress(set->rows);
        } else {
            unsealed_unlock(set);
            rows_lock(set->rows);
        }
    }
    return unsealed->state == UNSEALED_DONE ? 0 : unsealed->err;
}

/* The list changes during the waits, so they go by references that are taken beforehand. */
int unsealed_flush(struct unsealed_set *set, bool open_too)
{
    struct unsealed **held = NULL, *unsealed;
    size_t count = 0;
    int err = 0;

    rows_assert_locked(set->rows);
    TAILQ_FOREACH (unsealed, &set->list, link) {
        if (unsealed == set->open && !open_too)
            continue;
        unsealed_seal(set, unsealed);
        unsealed->refs++;
        held = mem_grow(held, count, sizeof *held);
        held[count++] = unsealed;
    }
    for (size_t i = 0; i < count; i++) {
        int result = unsealed_wait(set, held[i]);
        if (!err)
            err = result;
        unsealed_unref(held[i]);
    }
    free(held);
    return err;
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
        unsealed_seal(set, open);
    return 0;
}

/* How many bytes may wait to be written, beside the open segment. */
static uint64_t backlog_limit(struct unsealed_set *set)
{
    struct space_limits limits = space_limits(set->members);

    /* On a disk that may fill up, no more is accepted than its ballast makes room for. */
    uint64_t segments = limits.room < TIGHT_BYTES ? 1 : SEALING_SEGMENTS_MAX;
    uint64_t limit = min_u64(SEALING_BYTES_MAX, segments * limits.segment_bytes);
    return min_u64(limit, limits.sealing_limit);
}

struct unsealed *unsealed_backlog(struct unsealed_set *set)
{
    struct unsealed *unsealed;

    rows_assert_locked(set->rows);
    uint64_t sealing = set->bytes - (set->open ? set->open->len : 0);
    uint64_t limit = backlog_limit(set);
    TAILQ_FOREACH (unsealed, &set->list, link)
        if (unsealed != set->open && (unsealed->state == UNSEALED_FAILED || sealing > limit))
            return unsealed;
    return NULL;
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
