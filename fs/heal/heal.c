/* Opening and closing, and the two background threads of a mounted volume. One watches the members
 * and reports events. The other repairs, verifies and compacts, which can take hours, and must not
 * keep a lost node from being noticed. */
#include "fs/heal/heal.h"

#include "fs/base/clock.h"
#include "fs/base/pool.h"
#include "fs/base/util.h"
#include "fs/heal/arrange.h"
#include "fs/heal/compact.h"
#include "fs/heal/delay.h"
#include "fs/heal/engine.h"
#include "fs/heal/inventory.h"
#include "fs/heal/plan.h"
#include "fs/heal/private.h"
#include "fs/heal/repair.h"
#include "fs/heal/rest.h"
#include "fs/heal/task.h"
#include "fs/heal/verify.h"
#include "fs/members/ballast_keep.h"
#include "fs/members/io.h"
#include "fs/members/table.h"
#include "fs/members/view.h"
#include "fs/members/watch.h"
#include "fs/segment/segment.h"
#include "fs/store/census.h"
#include "fs/store/checkpoint.h"
#include "fs/store/parts.h"
#include "fs/store/store.h"

#include <errno.h>
#include <stdlib.h>

#define WATCH_MS 100           /* Between the watching thread's rounds. */
#define IDLE_MS 200            /* Between the working thread's rounds, when it has nothing to do. */
#define FAILED_MS 1000         /* The same after a round that failed. */
#define RETRY_MS 5000          /* Before the very work that failed is tried again. */
#define REVIEW_MS (600 * 1000) /* Room to widen a segment can appear without any other sign. */
#define COMPACT_AGAIN_MS 15000 /* During a command's pass, after finding nothing to do. */
#define DAMAGE_EVENT_MS 10000  /* A bad disk gives thousands of finds, which share an event. */
#define SUMMARY_MS 30000       /* After a crash, what has changed in this time is listed. */

static void report_members(struct heal *heal, enum heal_event event, uint64_t slots)
{
    if (!slots)
        return;
    struct members_view *view = members_describe(heal->members);
    FOR_EACH_BIT (slot, slots & view->sets.all)
        engine_event(heal, event, view->in_slot[slot].location);
    members_view_free(view);
}

/* Send an event for what has gone wrong since the last call. A member that is down on purpose, or
 * is still joining, is not reported as lost. */
static void report_events(struct heal *heal)
{
    struct member_sets sets = members_sets(heal->members);
    uint64_t finds = members_counts(heal->members).damage_finds;

    uint64_t failing = sets.failing | sets.distrusted;
    uint64_t down = sets.all & ~sets.up & ~sets.joining & ~sets.offline & ~sets.released;
    report_members(heal, HEAL_NODE_LOST, down & ~heal->reported_down);
    report_members(heal, HEAL_NODE_FAULTY, failing & ~heal->reported_faulty);
    heal->reported_down = down;
    heal->reported_faulty = failing;
    if (finds != heal->reported_finds &&
        (!heal->reported_finds || clock_ms() >= heal->reported_finds_ms + DAMAGE_EVENT_MS)) {
        heal->reported_finds = finds;
        heal->reported_finds_ms = clock_ms();
        engine_event(heal, HEAL_DAMAGE_FOUND, "");
    }
}

/* Make the blank members again. Returns whether one has to be still for longer first. */
static bool remake_blank_members(struct heal *heal)
{
    bool waiting = false;

    FOR_EACH_BIT (slot, engine_blank_members(heal)) {
        if (clock_ms() < heal->remake_after_ms[slot])
            continue;
        int err = repair_remake(heal, slot);
        if (err == -EAGAIN)
            waiting = true;
        else if (err)
            heal->remake_after_ms[slot] = clock_ms() + RETRY_MS;
    }
    return waiting;
}

/* One round of the watching thread. Returns whether a blank member is waiting to be made again. */
static bool watch_members(struct heal *heal, enum probe_scope scope)
{
    bool waiting = false;

    segment_io_notice_failures(heal->segments);
    members_probe(heal->members, scope);
    report_events(heal);
    if (!store_writable(heal->store))
        return false;

    if (!heal->options.norepair)
        waiting = remake_blank_members(heal);
    ballast_keep(heal->members, BALLAST_ROUTINE);
    return waiting;
}

/* Repair, unless nothing has happened since the last time that there was none to do. */
static int repair_if_needed(struct heal *heal)
{
    uint64_t changes = members_counts(heal->members).changes, overdue = plan_overdue(heal);
    bool news = changes != heal->settled_changes || overdue != heal->settled_overdue ||
                clock_ms() >= heal->next_review_ms;

    if (heal->commands)
        return 0;
    if (atomic_exchange(&heal->resize_ended, false))
        news = true;
    if (!news)
        return 0;

    /* Redundancy comes first. Recoding and balancing wait until there is nothing to repair. */
    int did = repair_towards(heal, GOAL_REPAIR, REPAIR_IN_BACKGROUND, "", NULL);
    if (!did)
        did = repair_towards(heal, GOAL_REPAIR | GOAL_RESHAPE, REPAIR_IN_BACKGROUND, "", NULL);
    if (!did)
        did = repair_finish_joining(heal, REPAIR_IN_BACKGROUND, NULL);
    if (did <= 0) {
        heal->settled_changes = changes;
        heal->settled_overdue = overdue;
        heal->next_review_ms = clock_ms() + (did < 0 ? RETRY_MS : REVIEW_MS);
    }
    return did;
}

/* A command's pass has to let its tasks run out each time that compaction wants `mover`. */
static int compact_unless_in_the_way(struct heal *heal)
{
    if (heal->passes > 0 && clock_ms() < heal->compact_after_ms)
        return 0;
    int freed = compact_background(heal);
    heal->compact_after_ms = freed > 0 ? 0 : clock_ms() + COMPACT_AGAIN_MS;
    return freed;
}

/* A member writes its summary only if that has changed, and then its disk has just been at work. */
static void save_summaries_if_due(struct heal *heal)
{
    uint64_t changes = census_changes(heal->census) + members_counts(heal->members).changes +
                       members_counts(heal->members).deleted_shards + heal->rebuilt_bytes;

    if (!census_is_large(heal->census) || !store_writable(heal->store) ||
        changes == heal->summarized_changes || clock_ms() < heal->summarized_ms + SUMMARY_MS)
        return;
    members_save_summaries(heal->members);
    heal->summarized_changes = changes;
    heal->summarized_ms = clock_ms();
}

/* One round of the working thread. Returns 1 if it did anything, and otherwise its first error or
 * 0. A failure to restore the journal or to repair does not hold up the work after it. */
static int work_once(struct heal *heal)
{
    int restored = 0, repaired = 0, freed = 0;

    if (store_writable(heal->store) && clock_ms() >= heal->journal_after_ms) {
        restored = repair_journal(heal);
        if (restored < 0)
            heal->journal_after_ms = clock_ms() + RETRY_MS;
    }
    int err = inventory_take(heal, atomic_exchange(&heal->list_again, 0));
    if (err)
        return err;
    if (!store_writable(heal->store))
        return verify_some(heal);

    save_summaries_if_due(heal);
    delay_review(heal, false);
    if (!heal->options.norepair) {
        repaired = repair_if_needed(heal);
        if (repaired <= 0 && !heal->commands && verify_some(heal) > 0)
            repaired = 1;
    }
    /* Compaction would copy segments that defragmenting is about to empty. A failure to arrange
     * only puts that work off. */
    if (!heal->cancelled && repaired == 0 && arrange_background(heal->arranger) > 0)
        return 1;
    if (!heal->cancelled)
        freed = compact_unless_in_the_way(heal);

    if (restored > 0 || repaired > 0 || freed > 0)
        return 1;
    if (restored < 0)
        return restored;
    return repaired < 0 ? repaired : freed;
}

int heal_step(struct heal *heal)
{
    bool waiting = watch_members(heal, PROBE_ALL);
    int did = work_once(heal);

    /* With inline_work the store has no thread of its own to take checkpoints. */
    if (did >= 0 && store_options(heal->store)->inline_work && checkpoint_due(heal->checkpointer)) {
        int err = checkpoint_take(heal->checkpointer);
        did = err ? err : 1;
    }
    if (!did && waiting)
        did = engine_sleep(heal, IDLE_MS) ? -ECANCELED : 1;
    return did;
}

static void *run_watch(void *arg)
{
    struct heal *heal = arg;
    struct rest rest = {0};
    uint64_t seen_changes = 0;

    do {
        watch_members(heal, PROBE_DUE);
        if (members_counts(heal->members).changes != seen_changes) {
            seen_changes = members_counts(heal->members).changes;
            rest_interrupt(heal);
        }
    } while (!rest_sleep(heal, &rest, WATCH_MS));
    return NULL;
}

static void *run_work(void *arg)
{
    struct heal *heal = arg;
    struct rest rest = {0};

    while (!heal->cancelled) {
        int did = work_once(heal);
        if (did < 0)
            (void)engine_sleep(heal, FAILED_MS);
        else if (did == 0)
            (void)rest_sleep(heal, &rest, IDLE_MS);
    }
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
    heal->census = parts.census;
    heal->catalog = parts.catalog;
    heal->saver = parts.saver;
    heal->checkpointer = parts.checkpointer;
    heal->options = *options;
    heal->inventory_began_ms = clock_ms();
    heal->arranger = arrange_new(heal);
    mutex_init(&heal->command, LOCK_HEAL_COMMAND);
    mutex_init(&heal->presence, LOCK_HEAL_OFFLINE);
    mutex_init(&heal->inventory_lock, LOCK_HEAL_INVENTORY);
    mutex_init(&heal->verification.lock, LOCK_HEAL_VERIFICATION);
    mutex_init(&heal->lock, LOCK_HEAL_STATE);
    cond_init(&heal->changed);
    members_set_stopping(heal->members, false);
    members_set_watched(heal->members, options->background);
    store_set_reclaim(store, compact_reclaim, heal);

    int err = pool_open("rebuild", store_options(heal->store)->inline_work ? 0 : TASKS_MAX,
                        &heal->workers);
    for (unsigned i = 0; options->background && i < COUNT_OF(runs) && !err; i++) {
        err = thread_start(&heal->threads[i], names[i], runs[i], heal);
        if (!err)
            heal->thread_count++;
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
    bool first = !atomic_exchange(&heal->cancelled, true);
    members_set_stopping(heal->members, true);
    members_set_watched(heal->members, false);
    cond_wake(&heal->changed);
    mutex_unlock(&heal->lock);
    if (first)
        checkpoint_hold_off(heal->checkpointer);
}

void heal_close(struct heal *heal)
{
    if (!heal)
        return;
    heal_cancel(heal);
    while (heal->thread_count)
        thread_join(heal->threads[--heal->thread_count]);
    if (heal->options.background)
        report_events(heal); /* A node may have been lost since the watcher's last round. */
    store_set_reclaim(heal->store, NULL, NULL);
    pool_close(heal->workers);
    checkpoint_allow(heal->checkpointer);
    delay_review(heal, true); /* Ending all delays frees their maps. */
    arrange_free(heal->arranger);
    free(heal);
}
