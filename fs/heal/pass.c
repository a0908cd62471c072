/* One run over the segments that need work. It first walks their rows to make an agenda, and then
 * starts one task for each segment, as soon as there is room for it. So one segment is read while
 * others are decoded and written, and no disk waits for a batch to end.
 *
 * The pass itself holds `mover` only while it starts a task or collects garbage, and not while it
 * sleeps or reports. In between, the running tasks keep it. */
#include "fs/heal/pass.h"

#include "fs/base/clock.h"
#include "fs/base/ids.h"
#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/heal/delay.h"
#include "fs/heal/engine.h"
#include "fs/heal/heal.h"
#include "fs/heal/pace.h"
#include "fs/heal/plan.h"
#include "fs/heal/private.h"
#include "fs/heal/survey.h"
#include "fs/heal/task.h"
#include "fs/heal/walk.h"
#include "fs/members/damage.h"
#include "fs/members/patience.h"
#include "fs/members/table.h"
#include "fs/store/checkpoint.h"
#include "fs/store/collect.h"
#include "fs/store/parts.h"
#include "fs/store/save.h"
#include "fs/store/store.h"
#include "meta/segment.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

/* Progress is reported after this many segments, or this long. */
#define REPORT_SEGMENTS 16
#define REPORT_MS 200

/* Collecting garbage needs all tasks to have ended. It is done after the first two of these if that
 * is so anyway, or room is short, and otherwise only after the third. */
#define COLLECT_SEGMENTS 16
#define COLLECT_MS 1000
#define COLLECT_MS_MAX 30000

/* The agenda has a level for each margin from -1 up, which is how many more shards a segment can
 * lose. The lowest goes first. */
#define LEVELS 16

/* A segment that has been taken from the agenda. */
struct item {
    uint64_t id, bytes;
};

/* How many items had ended at some moment. */
struct mark {
    size_t ended;
    uint64_t ms;
};

struct agenda {
    struct heal *heal;
    struct pass *pass;
    struct outlook outlook;
    struct id_set levels[LEVELS];
    unsigned level;          /* The one that is being worked through. */
    struct id_cursor cursor; /* In that. */
    size_t count;
    uint64_t bytes;
    bool out_of_room;      /* A member refused a wider segment, and will refuse the others. */
    bool needs_checkpoint; /* Only a new one can put some segment right. */

    /* The items from `ended` up to `started` have a task each, at their index modulo TASKS_MAX. */
    struct item items[TASKS_MAX];
    struct task *tasks;
    size_t started, ended;
    uint64_t ended_bytes;
    uint64_t mover_ticket;
    struct pace pace;
    struct mark reported, collected;

    /* Since the last collection. */
    uint64_t written_bytes;
    bool failed;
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
    uint64_t level = margin < 0 ? 0 : min_u64((unsigned)margin + 1, LEVELS - 1);
    id_set_add(&agenda->levels[level], row->id);
    agenda->count++;
    agenda->bytes += row->length;
    return 0;
}

/* The agenda has one left. */
static uint64_t take_next_id(struct agenda *agenda)
{
    uint64_t id;

    while (!id_cursor_next(&agenda->cursor, &id)) {
        id_cursor_close(&agenda->cursor);
        agenda->level++;
        assert(agenda->level < LEVELS);
        agenda->cursor = id_cursor_open(&agenda->levels[agenda->level]);
    }
    return id;
}

/* The segment may have changed since the agenda was made, so it is planned again. Returns whether
 * there is still anything to do. */
static bool prepare_task(struct agenda *agenda, struct item *item, struct task *task)
{
    uint64_t id = item->id;
    struct heal *heal = agenda->heal;
    const struct pass *pass = agenda->pass;
    struct segment *segment = &task->work.segment;
    struct meta_segment row;

    engine_assert_mover(heal);
    *task = (struct task){.work.heal = heal, .verify = pass->verify, .only_read = pass->only_read};

    /* The row may be gone. A failure of the database sticks, and ends the pass later. */
    struct meta *meta = store_lock(heal->store);
    int err = meta_segment_get(meta, id, &row);
    store_unlock(heal->store);
    if (err || segment_and_table_from_row(&row, segment, &task->work.table))
        return false;
    item->bytes = row.length;
    task->is_checkpoint = row.kind == META_SEGMENT_CHECKPOINT;
    task->urgency = pass->is_scrub ? URGENCY_CHORE : pace_urgency(heal, segment);
    if (pass->verify)
        return true;

    task->action = plan_segment(&agenda->outlook, &row, segment, &task->target);
    if (task->action == ACTION_RESHAPE && agenda->out_of_room) {
        delay_start(heal, CHORE_MOVE, id);
        task->action = ACTION_NONE;
    }
    FOR_EACH_BIT (i, damage_of(heal->members, segment).missing)
        agenda->pass->lacking |= BIT(segment->slot[i]);
    return task->action != ACTION_NONE && task->action != ACTION_CHECKPOINT;
}

/* Add a finished task to the pass's counts, and put its segment off if it failed. */
static void note_task_result(struct agenda *agenda, const struct task *task)
{
    struct pass *pass = agenda->pass;

    pass->found += task->verified.missing;
    /* A shard that was altered has been counted as damage. */
    if ((task->wrong_parity && task->verified.altered == 0) || task->bad_frame)
        pass->found++;
    pass->unread |= task->verified.unread;
    if (task->err == -EDOM)
        pass->unfixed++;
    if (task->err == -ENOSPC && task->action == ACTION_SHARDS)
        agenda->heal->shards_refused++;
    if (task->err == -ENOSPC && task->action == ACTION_RESHAPE)
        agenda->out_of_room = true;
    if (task->action == ACTION_CHECKPOINT || (task->err == -EIO && task->is_checkpoint))
        agenda->needs_checkpoint = true;
    if (task->err)
        delay_start(agenda->heal, chore_for(agenda->heal, &task->work.segment),
                    task->work.segment.id);
    else if (task->action != ACTION_NONE && task->action != ACTION_CHECKPOINT)
        pass->changed++;
    if (!task->err && task->action == ACTION_SHARDS) {
        struct damage left = damage_of(agenda->heal->members, &task->target);
        delay_note_helpers(agenda->heal, task->work.segment.id, left.missing | left.damaged);
    }
}

static struct task *task_of(const struct agenda *agenda, size_t item)
{
    return &agenda->tasks[item % TASKS_MAX];
}

/* Wait for the oldest task, and count it. They are counted in the agenda's order, whichever ends
 * first, so that a scrub's cursor passes no segment that has not been read. */
static void end_task(struct agenda *agenda)
{
    const struct item *item = &agenda->items[agenda->ended % TASKS_MAX];
    const struct task *task = task_of(agenda, agenda->ended);

    task_wait(task);
    note_task_result(agenda, task);
    pace_refund(agenda->heal, &agenda->pace,
                sub_or_0(task->expected_bytes, task->work.written_bytes));
    pace_charge(agenda->heal, &agenda->pace,
                sub_or_0(task->work.written_bytes, task->expected_bytes));
    if (task->err)
        agenda->failed = true;
    if (agenda->pass->verify)
        agenda->pass->after = item->id;
    agenda->written_bytes += task->work.written_bytes;
    agenda->ended_bytes += item->bytes;
    agenda->ended++;
    if (agenda->ended == agenda->count)
        agenda->ended_bytes = agenda->bytes; /* A row that had gone has no length any more. */
}

static bool has_tasks(const struct agenda *agenda)
{
    return agenda->ended < agenda->started;
}

static void end_finished_tasks(struct agenda *agenda)
{
    while (has_tasks(agenda) && !task_is_running(task_of(agenda, agenda->ended)))
        end_task(agenda);
}

static void end_all_tasks(struct agenda *agenda)
{
    while (has_tasks(agenda))
        end_task(agenda);
}

/* A resize gives all that it copies the new code, so recoding beside it would move data twice. */
static unsigned goals_for_now(struct heal *heal, const struct pass *pass)
{
    return heal->resizing ? pass->goals & ~(unsigned)GOAL_RESHAPE : pass->goals;
}

/* Start the next item's task, and give how long users should then have the disks to themselves. */
static int start_task(struct agenda *agenda, uint64_t *rest_ms)
{
    struct heal *heal = agenda->heal;
    struct task *task = task_of(agenda, agenda->started);
    bool started = false;
    int err = 0;

    if (agenda->started - agenda->ended == TASKS_MAX)
        end_task(agenda);
    engine_retake_mover(heal, agenda->mover_ticket);
    uint64_t began_ms = clock_ms();

    /* The outlook counts the moves that have been planned, which the rows show only once they are
     * done. So it is kept for as long as any task runs. */
    end_finished_tasks(agenda);
    if (!has_tasks(agenda))
        err = plan_outlook(heal, goals_for_now(heal, agenda->pass), agenda->outlook.leaving,
                           &agenda->outlook);
    if (!err) {
        struct item *item = &agenda->items[agenda->started % TASKS_MAX];
        *item = (struct item){.id = take_next_id(agenda)};
        started = prepare_task(agenda, item, task);
        agenda->started++;
    }
    if (started)
        agenda->mover_ticket = task_start(task);
    engine_give_mover(heal);
    if (!started)
        return err;

    pace_charge(heal, &agenda->pace, task->expected_bytes);
    if (pace_runs_alone(heal, task->urgency, &task->work.segment)) {
        end_all_tasks(agenda);
        *rest_ms = pace_rest_ms(task->urgency, clock_ms() - began_ms);
    }
    return 0;
}

static struct mark mark_now(const struct agenda *agenda)
{
    return (struct mark){agenda->ended, clock_ms()};
}

static bool is_past(const struct agenda *agenda, struct mark mark, size_t items, uint64_t ms)
{
    return agenda->ended >= mark.ended + items || clock_ms() >= mark.ms + ms;
}

/* Whether what has been written since the last collection is much, beside some member's room. */
static bool room_is_short(const struct agenda *agenda)
{
    FOR_EACH_BIT (slot, agenda->outlook.sets.usable)
        if (agenda->outlook.spare[slot] < (int64_t)(4 * agenda->written_bytes))
            return agenda->written_bytes > 0;
    return false;
}

static bool collection_is_due(const struct agenda *agenda)
{
    if (!is_past(agenda, agenda->collected, COLLECT_SEGMENTS, COLLECT_MS))
        return false;
    return !has_tasks(agenda) || agenda->failed || room_is_short(agenda) ||
           clock_ms() >= agenda->collected.ms + COLLECT_MS_MAX;
}

/* What has moved frees room for what is still to move. Without room, repair goes on anyway. */
static void collect(struct agenda *agenda)
{
    end_all_tasks(agenda);
    if (store_writable(agenda->heal->store) && !agenda->pass->only_read)
        (void)engine_collect_some(agenda->heal);
    agenda->collected = mark_now(agenda);
    agenda->written_bytes = 0;
    agenda->failed = false;
}

/* Record how far verifying has come, so that an interrupted scrub goes on from there. */
static void save_scrub_cursor(const struct agenda *agenda)
{
    struct heal *heal = agenda->heal;

    if (!agenda->pass->resumable || agenda->ended == agenda->reported.ended)
        return;
    store_lock(heal->store);
    saver_set_scrub_cursor(heal->saver, agenda->pass->after);
    store_unlock(heal->store);
    saver_want_save(heal->saver);
}

static int report(struct agenda *agenda)
{
    save_scrub_cursor(agenda);
    agenda->reported = mark_now(agenda);
    return engine_report(agenda->heal, agenda->pass->progress, agenda->pass->phase,
                         agenda->ended_bytes, agenda->bytes);
}

/* Whether other segments may now be more urgent than those that the agenda has first. */
static bool members_have_changed(struct heal *heal, struct member_sets before)
{
    struct member_sets now = members_sets(heal->members);

    /* A large volume's status leaves such an inventory to the thread that runs this pass. */
    if (census_is_large(heal->census) && (now.needs_inventory & ~before.needs_inventory))
        return true;
    return now.up != before.up || now.attaches != before.attaches ||
           now.failing != before.failing || now.draining != before.draining;
}

/* Start one task, and do what falls due before the next. */
static int step(struct agenda *agenda)
{
    struct heal *heal = agenda->heal;
    uint64_t rest_ms = 0;

    /* While members are silent, verifying would only pass their shards over. */
    if (agenda->pass->verify && !agenda->pass->only_read)
        patience_await_members(heal->members);
    int err = start_task(agenda, &rest_ms);
    if (err)
        return err;

    bool is_last = agenda->started == agenda->count;
    end_finished_tasks(agenda);
    if (is_last || collection_is_due(agenda))
        collect(agenda);
    if (is_last || is_past(agenda, agenda->reported, REPORT_SEGMENTS, REPORT_MS))
        err = report(agenda);
    return err ? err : engine_sleep(heal, max_u64(rest_ms, pace_wait_ms(&agenda->pace)));
}

static int work_through(struct agenda *agenda)
{
    struct heal *heal = agenda->heal;
    struct pass *pass = agenda->pass;
    struct member_sets before = agenda->outlook.sets;

    heal->passes++;
    agenda->tasks = mem_zalloc(TASKS_MAX, sizeof *agenda->tasks);
    agenda->cursor = id_cursor_open(&agenda->levels[0]);
    agenda->pace = pace_begin();
    agenda->collected = mark_now(agenda);
    int err = report(agenda);
    while (agenda->started < agenda->count && !err && !pass->interrupted) {
        err = step(agenda);
        pass->interrupted = !pass->verify && members_have_changed(heal, before);
    }

    /* If the pass has stopped early, tasks may still be running. */
    if (agenda->collected.ended < agenda->started)
        collect(agenda);
    save_scrub_cursor(agenda);
    id_cursor_close(&agenda->cursor);
    free(agenda->tasks);
    heal->passes--;
    return err;
}

static int make_agenda(struct agenda *agenda)
{
    struct pass *pass = agenda->pass;
    struct id_ranges ranges = {0};
    int err = 0;

    if (pass->verify)
        id_ranges_add(&ranges, 0, UINT64_MAX);
    else
        err = plan_find_segments(&agenda->outlook, &ranges);
    if (!err)
        err = walk_ranges(agenda->heal, &ranges, pass->after, add_item, agenda);
    id_ranges_clear(&ranges);
    return pass->reached_limit ? 0 : err; /* add_item has then ended the walk with 1. */
}

int pass_run(struct heal *heal, struct pass *pass)
{
    struct agenda agenda = {.heal = heal, .pass = pass};

    int err = plan_outlook(heal, goals_for_now(heal, pass), pass->verify ? 0 : plan_leaving(heal),
                           &agenda.outlook);
    if (!err)
        err = make_agenda(&agenda);
    if (!err && agenda.count)
        err = work_through(&agenda);
    for (unsigned level = 0; level < LEVELS; level++)
        id_set_clear(&agenda.levels[level]);
    if (agenda.needs_checkpoint && !err && store_writable(heal->store))
        pass->checkpointed = !checkpoint_take(heal->checkpointer);
    return err;
}
