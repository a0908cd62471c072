/* The `mover` lock and the other means that all of healing uses. See engine.h. */
#include "fs/heal/engine.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/heal/heal.h"
#include "fs/heal/private.h"
#include "fs/members/patience.h"
#include "fs/members/table.h"
#include "fs/members/watch.h"
#include "fs/segment/segment.h"
#include "fs/store/collect.h"
#include "fs/store/parts.h"
#include "fs/store/store.h"

#include <assert.h>
#include <errno.h>

/* Letting tasks run out leaves the disks idle for a moment. So they are not let run out for those
 * who wait for `mover` more often than this. */
#define MOVER_TURN_MS 500

/* How many times this thread has taken or borrowed `mover`. With inline_work there are no workers,
 * so the holder also borrows it from itself. */
static _Thread_local unsigned mover_holds;

static bool mover_is_taken(struct heal *heal)
{
    mutex_lock(&heal->lock);
    bool taken = heal->mover_next != heal->mover_serving;
    mutex_unlock(&heal->lock);
    return taken;
}

void engine_assert_mover(struct heal *heal)
{
    bool taken = mover_is_taken(heal);

    assert(taken && mover_holds > 0);
    (void)taken;
}

void engine_borrow_mover(struct heal *heal)
{
    mover_holds++;
    engine_assert_mover(heal);
}

static void leave_mover(struct heal *heal)
{
    engine_assert_mover(heal);
    mover_holds--;
    mutex_lock(&heal->lock);
    heal->mover_users--;
    if (heal->mover_users == 0) {
        heal->mover_serving++;
        cond_wake(&heal->changed);
    }
    mutex_unlock(&heal->lock);
}

void engine_return_mover(struct heal *heal)
{
    leave_mover(heal);
}

uint64_t engine_lend_mover(struct heal *heal)
{
    engine_assert_mover(heal);
    mutex_lock(&heal->lock);
    heal->mover_users++;
    uint64_t ticket = heal->mover_serving + 1;
    mutex_unlock(&heal->lock);
    return ticket;
}

static bool may_join_locked(const struct heal *heal, uint64_t ticket)
{
    assert_held(&heal->lock);
    if (ticket != heal->mover_serving + 1)
        return false;
    bool others_wait = heal->mover_next > ticket;
    return !others_wait || clock_ms() < heal->mover_taken_ms + MOVER_TURN_MS;
}

void engine_retake_mover(struct heal *heal, uint64_t ticket)
{
    assert_may_lock(LOCK_HEAL_MOVER);
    mutex_lock(&heal->lock);
    if (!may_join_locked(heal, ticket)) {
        uint64_t place = heal->mover_next++;
        while (place != heal->mover_serving)
            cond_wait(&heal->changed, &heal->lock);
        heal->mover_taken_ms = clock_ms();
    }
    heal->mover_users++;
    mutex_unlock(&heal->lock);
    lock_note_taken(LOCK_HEAL_MOVER, heal);
    mover_holds++;
}

void engine_take_mover(struct heal *heal)
{
    engine_retake_mover(heal, 0);
}

void engine_give_mover(struct heal *heal)
{
    lock_note_given(LOCK_HEAL_MOVER, heal);
    leave_mover(heal);
}

int engine_sleep(struct heal *heal, uint64_t ms)
{
    uint64_t until = clock_ms() + ms;

    /* A simulation has its own clock, which a wait on a condition would not advance. */
    if (store_options(heal->store)->inline_work && ms)
        clock_sleep_ms(ms);
    mutex_lock(&heal->lock);
    while (!heal->cancelled) {
        uint64_t now = clock_ms();
        if (now >= until)
            break;
        cond_wait_ms(&heal->changed, &heal->lock, until - now);
    }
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
    segment_io_notice_failures(heal->segments);
    members_probe(heal->members, PROBE_ALL);
    patience_await_members(heal->members);
}

void engine_probe_briefly(struct heal *heal)
{
    segment_io_notice_failures(heal->segments);
    members_probe_promptly(heal->members, heal->options.background ? PROBE_BRIEFLY : PROBE_ALL);
}

uint64_t engine_blank_members(struct heal *heal)
{
    struct member_sets sets = members_sets(heal->members);

    return sets.blank & ~sets.draining;
}

int engine_collect_some(struct heal *heal)
{
    engine_take_mover(heal);
    int collected = collect_garbage(heal->store);
    engine_give_mover(heal);
    return collected;
}

int engine_collect(struct heal *heal)
{
    int collected = engine_collect_some(heal), step = collected;

    while (step > 0 && collect_is_behind(heal->store))
        step = heal->cancelled ? -ECANCELED : engine_collect_some(heal);
    return step < 0 ? step : collected;
}
