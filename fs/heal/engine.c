#include "fs/heal/engine.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/heal/heal.h"
#include "fs/heal/private.h"
#include "fs/members/patience.h"
#include "fs/members/table.h"
#include "fs/members/watch.h"
#include "fs/store/collect.h"
#include "fs/store/parts.h"
#include "fs/store/rows.h"
#include "fs/store/store.h"
#include "meta/segment.h"

#include <errno.h>
#include <stdlib.h>

#define ROWS_AT_ONCE 256

void engine_take_mover(struct heal *heal)
{
    assert_may_lock(LOCK_HEAL_MOVER);
    mutex_lock(&heal->lock);
    for (uint64_t ticket = heal->mover_next++; ticket != heal->mover_serving;)
        cond_wait(&heal->changed, &heal->lock);
    mutex_unlock(&heal->lock);
    lock_note_taken(LOCK_HEAL_MOVER, heal);
}

void engine_give_mover(struct heal *heal)
{
    lock_note_given(LOCK_HEAL_MOVER, heal);
    mutex_lock(&heal->lock);
    heal->mover_serving++;
    cond_wake(&heal->changed);
    mutex_unlock(&heal->lock);
}

int engine_rest(struct heal *heal, uint64_t ms)
{
    uint64_t until = clock_ms() + ms;

    if (store_options(heal->store)->inline_work && ms)
        clock_sleep_ms(ms);
    mutex_lock(&heal->lock);
    for (uint64_t now; !heal->cancelled && (now = clock_ms()) < until;)
        cond_wait_ms(&heal->changed, &heal->lock, until - now);
    mutex_unlock(&heal->lock);
    return heal->cancelled ? -ECANCELED : 0;
}

int engine_report(struct heal *heal, const struct heal_progress *progress, const char *phase,
                  uint64_t done, uint64_t total)
{
    if (progress && progress->report && !progress->report(progress->arg, phase, done, total))
        return -ECANCELED;
    return heal->cancelled ? -ECANCELED : 0;
}

void engine_event(struct heal *heal, enum heal_event event, const char *node)
{
    if (heal->options.on_event)
        heal->options.on_event(heal->options.event_arg, event, node);
}

int engine_need_writable(struct heal *heal)
{
    if (store_writable(heal->store))
        return 0;
    return log_fail(-EROFS, "%s is open read-only, so nothing can be changed",
                    store_path(heal->store));
}

void engine_probe(struct heal *heal)
{
    members_probe(heal->members, PROBE_ALL);
    patience_await_members(heal->members);
}

void engine_probe_briefly(struct heal *heal)
{
    members_probe_promptly(heal->members, heal->options.background ? PROBE_BRIEFLY : PROBE_ALL);
}

uint64_t engine_blank_members(struct heal *heal)
{
    struct member_sets sets = members_sets(heal->members);

    return sets.blank & ~sets.draining;
}

struct row_batch {
    struct meta_segment rows[ROWS_AT_ONCE];
    size_t count;
};

static int take_row(void *arg, const struct meta_segment *row)
{
    struct row_batch *batch = arg;

    batch->rows[batch->count++] = *row;
    return batch->count == ROWS_AT_ONCE;
}

int engine_walk(struct heal *heal, uint64_t after, engine_visitor *visit, void *arg)
{
    struct row_batch *batch = mem_resize(NULL, 1, sizeof *batch);
    struct segment segment;
    int err;

    do {
        batch->count = 0;
        err =
            rows_result(heal->rows, meta_segments(store_lock(heal->store), after, take_row, batch));
        store_unlock(heal->store);
        for (const struct meta_segment *row = batch->rows; row < batch->rows + batch->count && !err;
             row++) {
            bool sealed = row->kind != META_SEGMENT_UNSEALED && !segment_from_row(row, &segment);
            err = visit(arg, row, sealed ? &segment : NULL);
            after = row->id;
        }
    } while (!err && batch->count == ROWS_AT_ONCE);
    free(batch);
    return err;
}

int engine_walk_extents(struct heal *heal, uint64_t segment,
                        int (*visit)(void *arg, const struct meta_extent *extent), void *arg)
{
    struct meta_extent batch[ROWS_AT_ONCE], after = {0};
    size_t count;
    int err;

    do {
        err = meta_segment_extents(store_lock(heal->store), segment, &after, batch, ROWS_AT_ONCE,
                                   &count);
        err = rows_result(heal->rows, err);
        store_unlock(heal->store);
        for (size_t i = 0; i < count && !err; i++) {
            after = batch[i];
            err = visit(arg, &after);
        }
    } while (!err && count == ROWS_AT_ONCE);
    return err;
}

int engine_collect(struct heal *heal)
{
    engine_take_mover(heal);
    int reaped = collect_garbage(heal->store);
    engine_give_mover(heal);
    return reaped;
}
