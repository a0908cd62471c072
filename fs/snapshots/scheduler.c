/* The thread that takes and expires the schedule's snapshots, in one round for each period. A round
 * on an unchanged tree only reads the list of snapshots, so it reaches no node. */
#include "fs/snapshots/scheduler.h"

#include "fs/base/clock.h"
#include "fs/base/interrupt.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/snapshots/find.h"
#include "fs/snapshots/periods.h"
#include "fs/snapshots/snapshots.h"
#include "fs/store/settings.h"

#include <errno.h>
#include <stdatomic.h>
#include <stdlib.h>

#define RETRY_MS 300000 /* After a round that failed, unless a period begins sooner. */
#define CLOCK_MS                                                                                   \
    60000 /* A sleep does not notice that the clock is set, or the machine resumed.                \
           */

struct scheduler {
    struct store *store;
    pthread_t thread;
    atomic_bool cancelled;

    struct mutex lock; /* Held across a round. Guards the rest. */
    pthread_cond_t changed;
    struct schedule schedule;
    int64_t round_s;   /* When the last round began, in Unix time. */
    uint64_t retry_ms; /* When it is to be repeated, by clock_ms; 0 if it succeeded. */
};

/* The schedule's snapshots, oldest first. */
struct taken {
    struct scheduled *list;
    size_t count;
    bool newest_equals_tree;
};

static void add_taken(struct taken *taken, const struct scheduled *snapshot)
{
    taken->list = mem_grow(taken->list, taken->count, sizeof *taken->list);
    taken->list[taken->count++] = *snapshot;
}

/* snapshots_list would also add up what each one holds, which reads far more rows. */
static int find_taken(struct store *store, struct taken *out)
{
    struct meta *meta = store_lock_to_read(store);
    uint64_t next_number = 0;
    int err = 0;

    while (!err) {
        struct meta_snapshot row;
        struct scheduled snapshot;

        err = meta_snapshot_from(meta, next_number, &row);
        if (err)
            break;
        next_number = row.number + 1;
        if (periods_read_name(row.name, &snapshot)) {
            add_taken(out, &snapshot);
            err = meta_snapshot_equals_tree(meta, row.number, &out->newest_equals_tree);
        }
    }
    return snapshots_unlock(store, err == -ENOENT ? 0 : err);
}

static int take_if_due(struct scheduler *scheduler, struct taken *taken)
{
    int64_t now_s = scheduler->round_s;
    struct scheduled snapshot;

    if (taken->newest_equals_tree ||
        !periods_lack_one(&scheduler->schedule, taken->list, taken->count, now_s))
        return 0;
    if (!periods_name(now_s, &snapshot))
        return log_fail(-ERANGE, "%s: no snapshot can be named after this time: set the clock",
                        store_path(scheduler->store));
    int err = snapshots_create(scheduler->store, snapshot.name);
    if (!err)
        add_taken(taken, &snapshot);
    return err;
}

static int expire(struct scheduler *scheduler, struct taken *taken)
{
    periods_choose_kept(&scheduler->schedule, taken->list, taken->count);
    for (size_t i = 0; i < taken->count && !scheduler->cancelled; i++) {
        if (taken->list[i].kept)
            continue;
        int err = snapshots_delete(scheduler->store, taken->list[i].name);
        if (err && err != -ENOENT &&
            err != -EBUSY) /* A user may have deleted it, or be sending it. */
            return err;
    }
    return 0;
}

static int take_and_expire(struct scheduler *scheduler)
{
    struct taken taken = {0};

    int err = find_taken(scheduler->store, &taken);
    if (!err) {
        /* A full volume may refuse the new one, and is helped by expiring the old. */
        int take_err = take_if_due(scheduler, &taken);
        int expire_err = expire(scheduler, &taken);
        err = take_err ? take_err : expire_err;
    }
    free(taken.list);
    return err;
}

static int load_schedule(struct scheduler *scheduler)
{
    struct settings settings;

    int err = store_get_settings(scheduler->store, &settings);
    if (!err && schedule_parse(settings.values[SETTING_SNAPSHOTS], &scheduler->schedule))
        die("the store has passed on a malformed schedule");
    return err;
}

static void run_round(struct scheduler *scheduler)
{
    assert_held(&scheduler->lock);
    scheduler->round_s = clock_wall().tv_sec;

    int err = load_schedule(scheduler);
    if (!err && scheduler->schedule.count > 0)
        err = take_and_expire(scheduler);
    if (err && !scheduler->cancelled)
        log_warn("%s: its schedule of snapshots has fallen behind, and will be tried again",
                 store_path(scheduler->store));
    scheduler->retry_ms = err ? clock_ms() + RETRY_MS : 0;
}

/* How long to sleep before asking again: 0 if a round is due. */
static uint64_t rest_ms(const struct scheduler *scheduler)
{
    const struct schedule *schedule = &scheduler->schedule;
    struct timespec now = clock_wall();

    assert_held(&scheduler->lock);
    int64_t next_s = periods_next_start(schedule, now.tv_sec);
    if (next_s != periods_next_start(schedule, scheduler->round_s))
        return 0;
    if (scheduler->retry_ms && clock_ms() >= scheduler->retry_ms)
        return 0;
    uint64_t left_ms = (uint64_t)(next_s - now.tv_sec) * 1000 - (uint64_t)now.tv_nsec / 1000000;
    return min_u64(left_ms, CLOCK_MS);
}

static bool is_cancelled(void *arg)
{
    struct scheduler *scheduler = arg;

    return scheduler->cancelled;
}

static void *follow_schedule(void *arg)
{
    struct scheduler *scheduler = arg;

    interrupt_watch(is_cancelled, scheduler);
    mutex_lock(&scheduler->lock);
    while (!scheduler->cancelled) {
        if (scheduler->schedule.count == 0) {
            cond_wait(&scheduler->changed, &scheduler->lock);
            continue;
        }
        uint64_t ms = rest_ms(scheduler);
        if (ms == 0) {
            run_round(scheduler);
            ms = 1; /* Even if every round outlasts a period, `set` must get the lock. */
        }
        cond_wait_ms(&scheduler->changed, &scheduler->lock, ms);
    }
    mutex_unlock(&scheduler->lock);
    return NULL;
}

static void free_scheduler(struct scheduler *scheduler)
{
    (void)pthread_cond_destroy(&scheduler->changed); /* Nobody waits for it. */
    mutex_destroy(&scheduler->lock);
    free(scheduler);
}

int scheduler_open(struct store *store, struct scheduler **out)
{
    struct scheduler *scheduler = mem_zalloc(1, sizeof *scheduler);

    scheduler->store = store;
    mutex_init(&scheduler->lock, LOCK_SCHEDULER);
    cond_init(&scheduler->changed);
    scheduler_reload(scheduler);

    int err = thread_start(&scheduler->thread, "schedule", follow_schedule, scheduler);
    if (err)
        free_scheduler(scheduler);
    else
        *out = scheduler;
    return err;
}

void scheduler_reload(struct scheduler *scheduler)
{
    mutex_lock(&scheduler->lock);
    if (!scheduler->cancelled)
        run_round(scheduler);
    cond_wake(&scheduler->changed);
    mutex_unlock(&scheduler->lock);
}

bool scheduler_is_on(struct scheduler *scheduler)
{
    mutex_lock(&scheduler->lock);
    bool on = scheduler->schedule.count > 0;
    mutex_unlock(&scheduler->lock);
    return on;
}

void scheduler_cancel(struct scheduler *scheduler)
{
    if (scheduler)
        scheduler->cancelled = true;
}

void scheduler_close(struct scheduler *scheduler)
{
    if (!scheduler)
        return;
    scheduler_cancel(scheduler);
    mutex_lock(&scheduler->lock);
    cond_wake(&scheduler->changed);
    mutex_unlock(&scheduler->lock);
    thread_join(scheduler->thread);
    free_scheduler(scheduler);
}
