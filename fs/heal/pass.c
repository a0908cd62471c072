/* One run over the segments that need work. It first walks the rows to make an agenda, and then
 * works through that in batches. Each batch holds `mover`, and hands one task for each segment to
 * the workers. Between batches it sleeps, to keep to repair_rate and to let users at the disks. */
#include "fs/heal/pass.h"

#include "fs/base/clock.h"
#include "fs/base/pool.h"
#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/heal/action.h"
#include "fs/heal/delay.h"
#include "fs/heal/engine.h"
#include "fs/heal/heal.h"
#include "fs/heal/plan.h"
#include "fs/heal/private.h"
#include "fs/heal/survey.h"
#include "fs/members/damage.h"
#include "fs/members/patience.h"
#include "fs/members/table.h"
#include "fs/store/checkpoint.h"
#include "fs/store/collect.h"
#include "fs/store/parts.h"
#include "fs/store/save.h"
#include "fs/store/store.h"
#include "meta/segment.h"

#include <errno.h>
#include <stdlib.h>

#define BATCH_MAX 16                  /* Segments in one hold of `mover`. */
#define WORKING_BYTES_MAX (176 * MIB) /* Of memory, for all running tasks together. */
#define FOREGROUND_MS 200 /* Users count as busy for this long after a read or a write. */

/* A segment on the agenda. */
struct item {
    uint64_t id;
    uint32_t bytes;
    int margin; /* How many more shards it can lose. The lowest goes first. */
};

struct agenda {
    struct heal *heal;
    struct pass *pass;
    struct outlook outlook;
    struct item *items;
    size_t count;
    uint64_t bytes;
    bool out_of_room; /* A member refused a wider segment, and will refuse the others. */
};

/* The work on one segment, and its result. */
struct task {
    struct heal *heal;
    const struct pass *pass;
    enum action action;
    bool is_checkpoint;
    struct segment segment, target;
    struct verified verified;
    bool wrong_parity;
    int err;
};

/* A segment that lacks shards is being repaired, whatever else is done to it. */
static enum chore chore_for(struct heal *heal, const struct segment *segment)
{
    struct damage damage = damage_of(heal->members, segment);

    return damage.missing || damage.damaged ? CHORE_REPAIR : CHORE_MOVE;
}

/* Put the segment on the agenda if the pass has work for it. Returns 1 at the pass's limit. */
static int add_item(void *arg, const struct meta_segment *row, const struct segment *segment)
{
    struct agenda *agenda = arg;
    struct heal *heal = agenda->heal;
    struct pass *pass = agenda->pass;
    struct segment target;
    int margin = 0; /* The same for all when verifying, which so goes in order of segment. */

    if (!segment || !row->live)
        return 0;
    if (pass->verify && !(pass->verify & segment_slots(segment)))
        return 0;
    if (pass->limit && agenda->count == pass->limit) {
        pass->reached_limit = true;
        return 1;
    }
    if (!pass->verify) {
        if (delay_is_running(heal, chore_for(heal, segment), row->id))
            return 0;
        if (plan_segment(&agenda->outlook, row, segment, &target) == ACTION_NONE)
            return 0;
        margin = survey_margin(heal, segment, damage_of(heal->members, segment));
    }
    agenda->items = mem_grow(agenda->items, agenda->count, sizeof *agenda->items);
    agenda->items[agenda->count++] = (struct item){row->id, (uint32_t)segment->length, margin};
    agenda->bytes += segment->length;
    return 0;
}

static int by_urgency(const void *a, const void *b)
{
    const struct item *x = a, *y = b;

    if (x->margin != y->margin)
        return x->margin - y->margin;
    if (x->id == y->id)
        return 0;
    return x->id < y->id ? -1 : 1;
}

/* A task that needs more than the whole allowance runs once it is alone. */
static void wait_for_memory(struct heal *heal, uint64_t bytes)
{
    mutex_lock(&heal->lock);
    while (heal->working_bytes && heal->working_bytes + bytes > WORKING_BYTES_MAX)
        cond_wait(&heal->changed, &heal->lock);
    heal->working_bytes += bytes;
    mutex_unlock(&heal->lock);
}

static void give_memory(struct heal *heal, uint64_t bytes)
{
    mutex_lock(&heal->lock);
    heal->working_bytes -= bytes;
    cond_wake(&heal->changed);
    mutex_unlock(&heal->lock);
}

/* Verify the task's segment, and put right what is found, unless the pass may not write. */
static void verify_and_repair(struct task *task)
{
    struct heal *heal = task->heal;

    task->err = action_verify(heal, &task->segment, task->pass->verify, &task->verified);
    task->wrong_parity = task->err == -EDOM;
    if (!store_writable(heal->store) || task->pass->only_read)
        return;
    if (task->wrong_parity && task->is_checkpoint) {
        task->action = ACTION_CHECKPOINT;
        task->err = 0;
    } else if (task->wrong_parity) {
        /* If the rewrite fails, -EDOM stays, so that the segment counts as unfixed. */
        if (action_rewrite(heal, &task->segment, PLACE_SPARING) == 0)
            task->err = 0;
    } else if (!task->err && task->verified.bad) {
        task->err = action_rebuild(heal, &task->segment, &task->segment);
    }
}

/* Runs on a worker. */
static void run_task(void *arg)
{
    struct task *task = arg;
    struct heal *heal = task->heal;
    uint64_t bytes = segment_width(&task->segment) * shard_file_bytes(&task->segment);

    /* Rewriting and verifying hold what they have read as well as what they encode from it. */
    if (task->action != ACTION_SHARDS)
        bytes *= 2;
    engine_borrow_mover(heal);
    wait_for_memory(heal, bytes);
    if (task->pass->verify)
        verify_and_repair(task);
    else if (task->action == ACTION_SHARDS)
        task->err = action_rebuild(heal, &task->segment, &task->target);
    else if (task->action == ACTION_NARROW)
        task->err = action_rewrite(heal, &task->segment, PLACE_SPARING);
    else
        task->err = action_rewrite(heal, &task->segment, PLACE_ROOMY);
    give_memory(heal, bytes);
    engine_return_mover(heal);
}

/* The segment may have changed since the agenda was made, so it is planned again. Returns whether
 * there is still anything to do. */
static bool prepare_task(struct agenda *agenda, uint64_t id, struct task *task)
{
    struct heal *heal = agenda->heal;
    struct meta_segment row;

    engine_assert_mover(heal);
    *task = (struct task){.heal = agenda->heal, .pass = agenda->pass};

    /* The row may be gone. A failure of the database sticks, and ends the pass later. */
    struct meta *meta = store_lock(heal->store);
    int err = meta_segment_get(meta, id, &row);
    store_unlock(heal->store);
    if (err || segment_from_row(&row, &task->segment))
        return false;
    task->is_checkpoint = row.kind == META_SEGMENT_CHECKPOINT;
    if (!agenda->pass->verify)
        task->action = plan_segment(&agenda->outlook, &row, &task->segment, &task->target);
    if (task->action == ACTION_RESHAPE && agenda->out_of_room) {
        delay_start(agenda->heal, CHORE_MOVE, id);
        return false;
    }
    return agenda->pass->verify || task->action != ACTION_NONE;
}

/* Add a finished task to the pass's counts, and put its segment off if it failed. Sets *checkpoint
 * if only a new checkpoint can put that segment right. */
static void note_task_result(struct agenda *agenda, const struct task *task, bool *checkpoint)
{
    struct pass *pass = agenda->pass;

    pass->found += task->verified.missing;
    if (task->wrong_parity)
        pass->found++;
    pass->unread |= task->verified.unread;
    if (task->err == -EDOM)
        pass->unfixed++;
    if (task->err == -ENOSPC && task->action == ACTION_SHARDS)
        agenda->heal->shards_refused++;
    if (task->err == -ENOSPC && task->action == ACTION_RESHAPE)
        agenda->out_of_room = true;
    if (task->action == ACTION_CHECKPOINT || (task->err == -EIO && task->is_checkpoint))
        *checkpoint = true;
    if (task->err)
        delay_start(agenda->heal, chore_for(agenda->heal, &task->segment), task->segment.id);
    else if (task->action != ACTION_NONE && task->action != ACTION_CHECKPOINT)
        pass->changed++;
    if (!task->err && task->action == ACTION_SHARDS) {
        struct damage left = damage_of(agenda->heal->members, &task->target);
        delay_note_helpers(agenda->heal, task->segment.id, left.missing | left.damaged);
    }
}

static int run_batch(struct agenda *agenda, const struct item *items, size_t count,
                     bool *checkpoint)
{
    struct heal *heal = agenda->heal;
    struct task tasks[BATCH_MAX];
    size_t started = 0;

    engine_take_mover(heal);
    int err = plan_outlook(heal, agenda->pass->goals, agenda->outlook.leaving, &agenda->outlook);
    for (size_t i = 0; i < count && !err; i++) {
        if (!prepare_task(agenda, items[i].id, &tasks[started]))
            continue;
        if (tasks[started].action != ACTION_CHECKPOINT)
            pool_run(heal->workers, run_task, &tasks[started]);
        started++;
    }
    pool_drain(heal->workers);
    for (size_t i = 0; i < started; i++)
        note_task_result(agenda, &tasks[i], checkpoint);
    /* What has moved frees room for what is still to move. Without room, repair goes on anyway. */
    if (store_writable(heal->store) && !agenda->pass->only_read)
        (void)collect_garbage(heal->store);
    engine_give_mover(heal);
    return err;
}

static bool users_are_busy(const struct heal *heal)
{
    return store_foreground_ms(heal->store) &&
           clock_ms() < store_foreground_ms(heal->store) + FOREGROUND_MS;
}

/* One segment while users are busy. Under a repair_rate, few enough that the work comes evenly and
 * not in bursts. */
static size_t batch_size(const struct heal *heal)
{
    uint64_t rate = heal->options.repair_rate;

    if (users_are_busy(heal))
        return 1;
    return rate ? min_u64(1 + rate / (16 * MIB), BATCH_MAX) : BATCH_MAX;
}

/* Record how far verifying has come, so that an interrupted scrub goes on from there. */
static void save_scrub_cursor(struct heal *heal, uint64_t after)
{
    store_lock(heal->store);
    saver_set_scrub_cursor(heal->saver, after);
    store_unlock(heal->store);
    saver_want_save(heal->saver);
}

/* How long to sleep after a batch that began at `began_ms`, when paced_bytes was `paced_before`.
 * *due_ms is the time at which repair_rate allows all that has been written so far. */
static uint64_t pause_after_batch(struct heal *heal, uint64_t began_ms, uint64_t paced_before,
                                  uint64_t *due_ms)
{
    uint64_t now = clock_ms(), rate = heal->options.repair_rate, yield_ms = 0;

    /* A slow batch may be made up for, but not with more than a second at full speed. */
    *due_ms = max_u64(*due_ms, sub_or_0(began_ms, 1000));
    if (rate)
        *due_ms += (heal->paced_bytes - paced_before) * 1000 / rate;

    /* Busy users get the disks for half as long again as the batch had them, up to a second. */
    if (users_are_busy(heal))
        yield_ms = min_u64(3 * (now - began_ms) / 2, 1000);
    return max_u64(sub_or_0(*due_ms, now), yield_ms);
}

/* Whether other segments may now be more urgent than those that the agenda has first. */
static bool members_have_changed(struct member_sets before, struct member_sets now)
{
    return now.up != before.up || now.attaches != before.attaches ||
           now.failing != before.failing || now.draining != before.draining;
}

static int work_through(struct agenda *agenda, bool *checkpoint)
{
    struct heal *heal = agenda->heal;
    struct pass *pass = agenda->pass;
    struct member_sets before = agenda->outlook.sets;
    uint64_t done = 0, due_ms = clock_ms();
    size_t at = 0;

    int err = engine_report(heal, pass->progress, pass->phase, 0, agenda->bytes);
    while (at < agenda->count && !err && !pass->interrupted) {
        /* While members are silent, verifying would only pass their shards over. */
        if (pass->verify && !pass->only_read)
            patience_await_members(heal->members);
        uint64_t began = clock_ms(), paced = heal->paced_bytes;
        size_t count = min_u64(batch_size(heal), agenda->count - at);
        err = run_batch(agenda, agenda->items + at, count, checkpoint);
        for (size_t i = 0; i < count; i++)
            done += agenda->items[at + i].bytes;
        at += count;
        if (pass->verify && !err)
            pass->after = agenda->items[at - 1].id;
        if (pass->resumable && !err)
            save_scrub_cursor(heal, pass->after);

        uint64_t pause_ms = pause_after_batch(heal, began, paced, &due_ms);
        if (!err)
            err = engine_report(heal, pass->progress, pass->phase, done, agenda->bytes);
        if (!err)
            err = engine_sleep(heal, pause_ms);
        struct member_sets sets = members_sets(heal->members);
        pass->interrupted = !pass->verify && members_have_changed(before, sets);
    }
    return err;
}

int pass_run(struct heal *heal, struct pass *pass)
{
    struct agenda agenda = {.heal = heal, .pass = pass};
    bool checkpoint = false;
    uint64_t leaving = 0;

    int err = pass->verify ? 0 : plan_leaving(heal, &leaving);
    if (!err)
        err = plan_outlook(heal, pass->goals, leaving, &agenda.outlook);
    if (!err)
        err = engine_walk(heal, pass->after, add_item, &agenda);
    if (pass->reached_limit)
        err = 0; /* add_item has ended the walk with 1. */
    if (!err && agenda.count) {
        qsort(agenda.items, agenda.count, sizeof *agenda.items, by_urgency);
        err = work_through(&agenda, &checkpoint);
    }
    free(agenda.items);
    if (checkpoint && !err && store_writable(heal->store))
        pass->checkpointed = !checkpoint_take(heal->checkpointer);
    return err;
}
