/* The two background threads: one watches the members, the other does the work. */
#include "fs/base/clock.h"
#include "fs/heal/compact.h"
#include "fs/heal/engine.h"
#include "fs/heal/plan.h"
#include "fs/heal/repair.h"
#include "fs/heal/scan.h"
#include "fs/heal/verify.h"
#include "fs/store/ballast.h"
#include "fs/store/checkpoint.h"
#include "fs/store/members.h"
#include "fs/store/watch.h"

#include <errno.h>
#include <stdlib.h>

#define WORKERS 4
#define WATCH_MS 100
#define IDLE_MS 200
#define RETRY_MS 5000
#define REVIEW_MS (600 * 1000) /* Room to widen a segment can appear without any other sign. */
#define DAMAGE_EVENT_MS 10000

static void tell_about(struct heal *heal, enum heal_event event, uint64_t members)
{
    struct store *store = heal->store;

    FOR_EACH_BIT (id, members) {
        mutex_lock(&store->state);
        const struct node *node = store->members[id].node;
        mutex_unlock(&store->state);
        if (node)
            engine_event(heal, event, node_location(node));
    }
}

static void tell_news(struct heal *heal)
{
    struct store *store = heal->store;
    struct member_sets sets = members_sets(store);
    uint64_t finds = store->damage_finds;

    mutex_lock(&store->state);
    uint64_t joining = root_members_with(&store->root, MEMBER_JOINING);
    mutex_unlock(&store->state);
    uint64_t failing = sets.failing | sets.distrusted;
    uint64_t down = sets.all & ~sets.up & ~joining & ~sets.offline & ~sets.released;
    tell_about(heal, HEAL_NODE_LOST, down & ~heal->told_down);
    tell_about(heal, HEAL_NODE_FAULTY, failing & ~heal->told_faulty);
    heal->told_down = down;
    heal->told_faulty = failing;
    if (finds != heal->told_finds &&
        (!heal->told_finds || clock_ms() >= heal->told_finds_ms + DAMAGE_EVENT_MS)) {
        heal->told_finds = finds;
        heal->told_finds_ms = clock_ms();
        engine_event(heal, HEAL_DAMAGE_FOUND, "");
    }
}

/* Returns whether a blank member is waiting to be made again. */
static bool watch(struct heal *heal, enum watch_scope scope)
{
    struct store *store = heal->store;
    bool waiting = false;

    mutex_lock(&store->admin);
    (void)watch_members(store, scope); /* A member that is refused stays down, and says why. */
    mutex_unlock(&store->admin);
    tell_news(heal);
    if (!store->writable)
        return false;

    FOR_EACH_BIT (id, heal->options.norepair ? 0 : engine_blank_members(heal)) {
        if (clock_ms() < heal->remake_after_ms[id])
            continue;
        int err = repair_remake(heal, id);
        waiting |= err == -EAGAIN;
        if (err && err != -EAGAIN)
            heal->remake_after_ms[id] = clock_ms() + RETRY_MS;
    }
    ballast_keep(store, BALLAST_ROUTINE);
    return waiting;
}

/* Repair, unless nothing has happened since the last time that there was none to do. */
static int repair_if_needed(struct heal *heal)
{
    struct store *store = heal->store;
    uint64_t changes = store->changes, overdue = plan_overdue(heal);
    bool news = changes != heal->settled_changes || overdue != heal->settled_evacuating ||
                clock_ms() >= heal->next_review_ms;

    if (!news || heal->commands)
        return 0;
    int did = repair_towards(heal, GOAL_REPAIR, false, "", NULL);
    if (!did)
        did = repair_towards(heal, GOAL_REPAIR | GOAL_RESHAPE, false, "", NULL);
    if (!did)
        did = repair_finish_joining(heal, false, NULL);
    if (did <= 0) {
        heal->settled_changes = changes;
        heal->settled_evacuating = overdue;
        heal->next_review_ms = clock_ms() + (did ? RETRY_MS : REVIEW_MS);
    }
    return did;
}

static int work(struct heal *heal)
{
    struct store *store = heal->store;
    int did = 0;

    if (store->writable && clock_ms() >= heal->journal_after_ms && (did = repair_journal(heal)) < 0)
        heal->journal_after_ms = clock_ms() + RETRY_MS;
    int err = scan_members(heal, 0, NULL);
    if (err)
        return err;
    if (!store->writable)
        return verify_some(heal);

    delay_review(heal, false);
    int repaired = heal->options.norepair ? 0 : repair_if_needed(heal);
    if (repaired <= 0 && !heal->options.norepair && !heal->commands && verify_some(heal) > 0)
        repaired = 1;
    int freed = heal->cancelled ? 0 : compact_background(heal);
    if (did > 0 || repaired > 0 || freed > 0)
        return 1;
    return did ? did : repaired ? repaired : freed;
}

int heal_step(struct heal *heal)
{
    bool waiting = watch(heal, WATCH_ALL);
    int did = work(heal);

    if (did >= 0 && heal->store->options.inline_work && checkpoint_due(heal->store)) {
        int err = checkpoint_take(heal->store);
        did = err ? err : 1;
    }
    if (!did && waiting)
        did = engine_rest(heal, IDLE_MS) ? -ECANCELED : 1;
    return did;
}

static void *run_watch(void *arg)
{
    do
        watch(arg, WATCH_DUE);
    while (!engine_rest(arg, WATCH_MS));
    return NULL;
}

static void *run_work(void *arg)
{
    for (int did = 1; !engine_rest(arg, did > 0 ? 0 : did ? RETRY_MS / 5 : IDLE_MS);)
        did = work(arg);
    return NULL;
}

int heal_open(struct store *store, const struct heal_options *options, struct heal **out)
{
    void *(*const runs[])(void *) = {run_watch, run_work};
    const char *const names[] = {"watch", "heal"};
    struct heal *heal = mem_zalloc(1, sizeof *heal);

    heal->store = store;
    heal->options = *options;
    mutex_init(&heal->command, LOCK_HEAL_COMMAND);
    mutex_init(&heal->presence, LOCK_HEAL_OFFLINE);
    mutex_init(&heal->scanning, LOCK_HEAL_INVENTORY);
    mutex_init(&heal->verification.lock, LOCK_HEAL_VERIFICATION);
    mutex_init(&heal->lock, LOCK_HEAL_STATE);
    cond_init(&heal->changed);
    store->stopping = false;
    store->watched = options->background;
    store->reclaim = compact_reclaim;
    store->reclaim_arg = heal;

    int err = pool_open("mend", store->options.inline_work ? 0 : WORKERS, &heal->workers);
    for (unsigned i = 0; options->background && i < COUNT_OF(runs) && !err; i++) {
        err = thread_start(&heal->threads[i], names[i], runs[i], heal);
        heal->thread_count += !err;
    }
    if (err)
        heal_close(heal);
    else
        *out = heal;
    return err;
}

void heal_cancel(struct heal *heal)
{
    mutex_lock(&heal->lock);
    heal->cancelled = heal->store->stopping = true;
    heal->store->watched = false;
    cond_wake(&heal->changed);
    mutex_unlock(&heal->lock);
}

void heal_close(struct heal *heal)
{
    if (!heal)
        return;
    heal_cancel(heal);
    while (heal->thread_count)
        thread_join(heal->threads[--heal->thread_count]);
    if (heal->options.background)
        tell_news(heal); /* A node may have been lost since the watcher's last round. */
    heal->store->reclaim = NULL;
    pool_close(heal->workers);
    delay_review(heal, true); /* That frees them. */
    free(heal);
}
