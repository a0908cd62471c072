/* Taking closed segments to the nodes, in a pool of threads. unsealed.h draws the states.
 *
 * On spinning disks a stream's segments go in groups. All but the last of a group are only staged.
 * The last is written with a sync, which on each disk takes the others along, and then their
 * results are fetched. A segment keeps its data until it is durable, so a sync that fails, on any
 * number of disks, loses nothing. */
#include "fs/base/budget.h"
#include "fs/base/buf.h"
#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/pool.h"
#include "fs/base/util.h"
#include "fs/format/packing.h"
#include "fs/members/place.h"
#include "fs/segment/encode.h"
#include "fs/segment/plain.h"
#include "fs/store/backlog.h"
#include "fs/store/catalog.h"
#include "fs/store/private.h"
#include "fs/store/reorder.h"
#include "fs/store/rows.h"
#include "fs/store/unsealed.h"
#include "meta/segment.h"

#include <assert.h>
#include <stdlib.h>

#define RETRY_MS 10000       /* Between the timer's tries at the seals that have failed. */
#define STAGED_MS_MAX 2000   /* The timer then waits no longer for the rest of its group. */
#define STREAM_PAUSE_MS 2000 /* With no segment staged for this long, a stream has ended. */
#define LOG_AGAIN_MS 60000

/* Wait until there is that much memory, or no other sealer has any to give back. */
static void take_memory(struct unsealed_set *set, uint64_t bytes)
{
    rows_assert_locked(set->rows);
    while (set->parity_bytes > 0 &&
           budget_held(BUDGET_WRITES) + bytes > budget_limit(BUDGET_WRITES))
        rows_wait_for_progress(set->rows);
    set->parity_bytes += bytes;
    budget_take(BUDGET_WRITES, bytes);
}

static void give_memory(struct unsealed_set *set, uint64_t bytes)
{
    rows_assert_locked(set->rows);
    set->parity_bytes -= bytes;
    budget_give(BUDGET_WRITES, bytes);
    rows_signal_progress(set->rows);
}

/* For the parity, and for packing at that level. Returns the bytes, for give_parity. */
static uint64_t take_parity(struct unsealed_set *set, const struct unsealed *unsealed,
                            unsigned level)
{
    uint64_t bytes = backlog_parity_bytes(set, unsealed->len) +
                     plain_packing_bytes(set->segments, level, unsealed->len);

    take_memory(set, bytes);
    return bytes;
}

static void give_parity(struct unsealed_set *set, const struct unsealed *unsealed, uint64_t bytes)
{
    give_memory(set, bytes);
    set->last_write_ms = clock_ms() - unsealed->closed_ms;
}

/* The next three give up the lock for their I/O. They read the segment without it, since nothing
 * changes or removes one that is WRITING. */

/* Write it as one of the present group. If that fails, it is not staged. */
static void stage(struct unsealed_set *set, struct unsealed *unsealed)
{
    unsigned level = plain_level(set->segments);
    struct staged *staged;
    struct packed packed;

    rows_assert_locked(set->rows);
    unsealed->group = set->group;
    set->group_size++;
    set->last_staged_ms = clock_ms();
    uint64_t parity = take_parity(set, unsealed, level);
    rows_unlock(set->rows);
    plain_pack(set->segments, unsealed->id, unsealed->buf, unsealed->len, level, &packed);
    int err = catalog_stage(set->catalog, unsealed->id, &packed, &staged);
    packed_release(&packed);
    rows_lock(set->rows);
    give_parity(set, unsealed, parity);
    if (!err)
        unsealed->staged = staged;
}

static int sync_staged(struct unsealed_set *set, struct unsealed *unsealed, struct written *out)
{
    rows_assert_locked(set->rows);
    rows_unlock(set->rows);
    int err = catalog_sync(set->catalog, unsealed->id, unsealed->staged, out);
    rows_lock(set->rows);
    unsealed->staged = NULL;
    return err;
}

/* Write it with a sync, as the last of the present group. */
static int write_synced(struct unsealed_set *set, struct unsealed *unsealed, struct written *out)
{
    unsigned level = plain_level(set->segments);
    uint64_t group = set->group;
    struct packed packed;

    rows_assert_locked(set->rows);
    unsealed_start_group(set);
    uint64_t parity = take_parity(set, unsealed, level);
    rows_unlock(set->rows);
    plain_pack(set->segments, unsealed->id, unsealed->buf, unsealed->len, level, &packed);
    int err = catalog_write(set->catalog, unsealed->id, &packed, PLACE_ANYHOW, out);
    packed_release(&packed);
    rows_lock(set->rows);
    give_parity(set, unsealed, parity);
    unsealed_end_group(set, group);
    return err;
}

static bool is_recent(uint64_t ms)
{
    return ms && clock_ms() < ms + STREAM_PAUSE_MS;
}

/* A group gives up its memory all at once, and the stream is about to need as much again. So do the
 * segments of an encrypted stream, each of which is held twice. Fresh pages would cost the writer
 * more than copying its data does. */
static void keep_memory_for_stream(struct unsealed_set *set, uint64_t freed_bytes)
{
    rows_assert_locked(set->rows);
    if (is_recent(set->last_staged_ms) || is_recent(set->last_encrypted_ms))
        buf_allow_spares(
            sub_or_0(budget_limit(BUDGET_WRITES) + freed_bytes, budget_held(BUDGET_WRITES)));
    else
        buf_allow_spares(0);
}

/* Leaves it DONE or FAILED. */
static void make_durable(struct unsealed_set *set, struct unsealed *unsealed)
{
    struct written written;
    int err = 0;

    rows_assert_locked(set->rows);
    if (!unsealed->staged || sync_staged(set, unsealed, &written) != 0)
        err = write_synced(set, unsealed, &written);
    if (!err)
        err = catalog_install(set->catalog, &written, META_SEGMENT_DATA);
    if (err && !unsealed->err && log_is_due(&set->seal_logged_ms, LOG_AGAIN_MS))
        log_errno(err, "cannot write a segment to the nodes, so it stays in memory");
    unsealed->err = err;
    if (err) {
        unsealed->state = UNSEALED_FAILED;
    } else {
        unsealed->state = UNSEALED_DONE;
        unsealed->sealed = written;
        if (written.segment.framing.encrypted && unsealed->len == unsealed->capacity)
            set->last_encrypted_ms = clock_ms();
        keep_memory_for_stream(set, unsealed->capacity);
        unsealed_remove(set, unsealed);
    }
}

/* A sealer's job. */
static void run_seal(void *arg)
{
    struct unsealed *unsealed = arg;
    struct unsealed_set *set = unsealed->set;

    rows_lock(set->rows);
    if (unsealed->order.moves.count > 0) {
        take_memory(set, unsealed->capacity);
        reorder_copy_into_order(unsealed);
        give_memory(set, unsealed->capacity);
    }
    if (!unsealed->urgent && set->group_size + 1 < backlog_group_limit(set))
        stage(set, unsealed);
    if (unsealed->staged && !unsealed->urgent)
        unsealed->state = UNSEALED_STAGED;
    else
        make_durable(set, unsealed);
    rows_signal_progress(set->rows);
    unsealed_unlock(set);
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
        reorder_end(next);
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
    assert(unsealed->state == UNSEALED_DONE || unsealed->state == UNSEALED_FAILED);
    return unsealed->state == UNSEALED_DONE ? 0 : unsealed->err;
}

int unsealed_await_change(struct unsealed_set *set, struct unsealed *unsealed)
{
    rows_assert_locked(set->rows);
    if (unsealed->state == UNSEALED_FAILED || unsealed->state == UNSEALED_STAGED) {
        unsealed_seal(set, unsealed);
        return unsealed_wait(set, unsealed);
    }
    if (unsealed->state == UNSEALED_WRITING)
        rows_wait_for_progress(set->rows);
    return unsealed->state == UNSEALED_FAILED ? unsealed->err : 0;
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

void unsealed_retry(struct unsealed_set *set)
{
    bool may_retry = clock_ms() >= set->seal_retry_ms;
    struct unsealed *unsealed;

    rows_assert_locked(set->rows);
    TAILQ_FOREACH (unsealed, &set->list, link) {
        if (unsealed->state == UNSEALED_FAILED && may_retry) {
            unsealed_seal(set, unsealed);
            set->seal_retry_ms = clock_ms() + RETRY_MS;
        }
        if (unsealed->state == UNSEALED_STAGED && clock_ms() >= unsealed->closed_ms + STAGED_MS_MAX)
            unsealed_seal(set, unsealed);
    }
    keep_memory_for_stream(set, 0);
}
