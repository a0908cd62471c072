/* The two background threads: one watches the members, the other does the work. */
#include "fs/heal/heal.h"

#include "fs/base/clock.h"
#include "fs/base/pool.h"
#include "fs/base/util.h"
#include "fs/heal/compact.h"
#include "fs/heal/delay.h"
#include "fs/heal/engine.h"
#include "fs/heal/inventory.h"
#include "fs/heal/plan.h"
#include "fs/heal/private.h"
#include "fs/heal/repair.h"
#include "fs/heal/verify.h"
#include "fs/members/ballast_keep.h"
#include "fs/members/table.h"
#include "fs/members/view.h"
#include "fs/members/watch.h"
#include "fs/store/checkpoint.h"
#include "fs/store/parts.h"
#include "fs/store/store.h"

#include <errno.h>
#include <stdlib.h>

#define WORKERS 4
#define WATCH_MS 100
#define IDLE_MS 200
#define RETRY_MS 5000
#define REVIEW_MS (600 * 1000) /* Room to widen a segment can appear without any other sign. */
#define DAMAGE_EVENT_MS 10000

static void tell_about(struct heal *heal, enum heal_event event, uint64_t slots)
{
    if (!slots)
        return;
    struct members_view *view = members_describe(heal->members);
    FOR_EACH_BIT (id, slots & view->sets.all)
        engine_event(heal, event, view->in_slot[id].location);
    members_view_free(view);
}

static void tell_news(struct heal *heal)
{
    struct member_sets sets = members_sets(heal->members);
    uint64_t finds = members_counts(heal->members).damage_finds;

    uint64_t failing = sets.failing | sets.distrusted;
    uint64_t down = sets.all & ~sets.up & ~sets.joining & ~sets.offline & ~sets.released;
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
static bool watch(struct heal *heal, enum probe_scope scope)
{
    bool waiting = false;

    members_probe(heal->members, scope);
    tell_news(heal);
    if (!store_writable(heal->store))
        return false;

    FOR_EACH_BIT (id, heal->options.norepair ? 0 : engine_blank_members(heal)) {
        if (clock_ms() < heal->remake_after_ms[id])
            continue;
        int err = repair_remake(heal, id);
        waiting |= err == -EAGAIN;
        if (err && err != -EAGAIN)
            heal->remake_after_ms[id] = clock_ms() + RETRY_MS;
    }
    ballast_keep(heal->members, BALLAST_ROUTINE);
    return waiting;
}

/* Repair, unless nothing has happened since the last time that there was none to do. */
static int repair_if_needed(struct heal *heal)
{
    uint64_t changes = members_counts(heal->members).changes, overdue = plan_overdue(heal);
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
    int did = 0;

    if (store_writable(heal->store) && clock_ms() >= heal->journal_after_ms &&
        (did = repair_journal(heal)) < 0)
        heal->journal_after_ms = clock_ms() + RETRY_MS;
    int err = inventory_take(heal, 0, NULL);
    if (err)
        return err;
    if (!store_writable(heal->store))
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
    bool waiting = watch(heal, PROBE_ALL);
    int did = work(heal);

    if (did >= 0 && store_options(heal->store)->inline_work && checkpoint_due(heal->checkpointer)) {
        int err = checkpoint_take(heal->checkpointer);
        did = err ? err : 1;
    }
    if (!did && waiting)
        did = engine_rest(heal, IDLE_MS) ? -ECANCELED : 1;
    return did;
}

static void *run_watch(void *arg)
{
    do
        watch(arg, PROBE_DUE);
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
    struct store_parts parts = store_parts(store);

    heal->store = store;
    heal->codes = parts.codes;
    heal->members = parts.members;
    heal->segments = parts.segments;
    heal->journal = parts.journal;
    heal->rows = parts.rows;
    heal->catalog = parts.catalog;
    heal->saver = parts.saver;
    heal->checkpointer = parts.checkpointer;
    heal->options = *options;
    mutex_init(&heal->command, LOCK_HEAL_COMMAND);
    mutex_init(&heal->presence, LOCK_HEAL_OFFLINE);
    mutex_init(&heal->inventory_lock, LOCK_HEAL_INVENTORY);
    mutex_init(&heal->verification.lock, LOCK_HEAL_VERIFICATION);
    mutex_init(&heal->lock, LOCK_HEAL_STATE);
    cond_init(&heal->changed);
    members_set_stopping(heal->members, false);
    members_set_watched(heal->members, options->background);
    store_set_reclaim(store, compact_reclaim, heal);

    int err =
        pool_open("mend", store_options(heal->store)->inline_work ? 0 : WORKERS, &heal->workers);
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
    heal->cancelled = true;
    members_set_stopping(heal->members, true);
    members_set_watched(heal->members, false);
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
    store_set_reclaim(heal->store, NULL, NULL);
    pool_close(heal->workers);
    delay_review(heal, true); /* That frees them. */
    free(heal);
}
