#include "fs/heal/engine.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/store/patience.h"
#include "fs/store/segments.h"
#include "fs/store/watch.h"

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

    if (heal->store->options.inline_work && ms)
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
    if (heal->store->writable)
        return 0;
    return log_fail(-EROFS, "%s is open read-only, so nothing can be changed", heal->store->path);
}

void engine_look(struct heal *heal)
{
    mutex_lock(&heal->store->admin);
    (void)watch_members(heal->store, WATCH_ALL); /* One that is refused stays down, and says why. */
    mutex_unlock(&heal->store->admin);
    patience_await_members(heal->store);
}

void engine_glance(struct heal *heal)
{
    struct store *store = heal->store;

    while (!mutex_lock_within(&store->admin, WATCH_BRIEF_MS))
        if (store->examining) {
            watch_those_up(store);
            return;
        }
    (void)watch_members(store, heal->options.background ? WATCH_BRIEFLY : WATCH_ALL);
    mutex_unlock(&store->admin);
}

uint64_t engine_blank_members(struct heal *heal)
{
    struct store *store = heal->store;
    uint64_t blank = 0;

    mutex_lock(&store->state);
    struct member_sets sets = members_sets_locked(store);
    FOR_EACH_BIT (id, sets.all & ~sets.up & ~sets.draining)
        blank |= store->members[id].blank ? BIT(id) : 0;
    mutex_unlock(&store->state);
    return blank;
}

struct rows {
    struct meta_segment rows[ROWS_AT_ONCE];
    size_t count;
};

static int take_row(void *arg, const struct meta_segment *row)
{
    struct rows *batch = arg;

    batch->rows[batch->count++] = *row;
    return batch->count == ROWS_AT_ONCE;
}

int engine_walk(struct heal *heal, uint64_t after, engine_visitor *visit, void *arg)
{
    struct store *store = heal->store;
    struct rows *batch = mem_resize(NULL, 1, sizeof *batch);
    struct segment segment;
    int err;

    do {
        batch->count = 0;
        err = volume_meta_result(store, meta_segments(store_lock(store), after, take_row, batch));
        store_unlock(store);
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
    struct store *store = heal->store;
    struct meta_extent batch[ROWS_AT_ONCE], after = {0};
    size_t count;
    int err;

    do {
        err = meta_segment_extents(store_lock(store), segment, &after, batch, ROWS_AT_ONCE, &count);
        err = volume_meta_result(store, err);
        store_unlock(store);
        for (size_t i = 0; i < count && !err; i++) {
            after = batch[i];
            err = visit(arg, &after);
        }
    } while (!err && count == ROWS_AT_ONCE);
    return err;
}

int engine_reap(struct heal *heal)
{
    engine_take_mover(heal);
    int reaped = segments_reap(heal->store);
    engine_give_mover(heal);
    return reaped;
}
