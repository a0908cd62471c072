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

#define BATCH_MAX 16
#define WORKING_BYTES_MAX (176 * MIB)
#define FOREGROUND_MS 200 /* Users count as busy for this long after a read or a write. */

struct item {
    uint64_t id;
    uint32_t bytes;
    int margin;
};

struct agenda {
    struct heal *heal;
    struct pass *pass;
    struct outlook outlook;
    struct item *items;
    size_t count;
    uint64_t bytes;
    bool cramped; /* A member refused a wider segment, and will refuse the others. */
};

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

static enum chore chore_for(struct heal *heal, const struct segment *segment)
{
    struct damage damage = damage_of(heal->members, segment);

    return damage.missing || damage.damaged ? CHORE_REPAIR : CHORE_MOVE;
}

static int add_item(void *arg, const struct meta_segment *row, const struct segment *segment)
{
    struct agenda *agenda = arg;
    struct heal *heal = agenda->heal;
    struct segment target;

    if (!segment || !row->live)
        return 0;
    if (agenda->pass->verify && !(agenda->pass->verify & segment_slots(segment)))
        return 0;
    if (agenda->pass->limit && agenda->count == agenda->pass->limit) {
        agenda->pass->reached_limit = true;
        return 1;
    }
    if (!agenda->pass->verify &&
        (delay_is_running(agenda->heal, chore_for(heal, segment), row->id) ||
         !plan_segment(&agenda->outlook, row, segment, &target)))
        return 0;
    int margin =
        agenda->pass->verify ? 0 : survey_margin(heal, segment, damage_of(heal->members, segment));
    agenda->items = mem_grow(agenda->items, agenda->count, sizeof *agenda->items);
    agenda->items[agenda->count++] = (struct item){row->id, (uint32_t)segment->length, margin};
    agenda->bytes += segment->length;
    return 0;
}

static int by_urgency(const void *a, const void *b)
{
    const struct item *x = a, *y = b;
    return x->margin != y->margin ? x->margin - y->margin : (x->id > y->id) - (x->id < y->id);
}

static void take_memory(struct heal *heal, uint64_t bytes)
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

static void verify_and_mend(struct task *task)
{
    struct heal *heal = task->heal;

    task->err = action_verify(heal, &task->segment, task->pass->verify, &task->verified);
    task->wrong_parity = task->err == -EDOM;
    if (!store_writable(heal->store) || task->pass->only_read)
        return;
    if (task->err == -EDOM && task->is_checkpoint) {
        task->action = ACTION_CHECKPOINT;
        task->err = 0;
    } else if (task->err == -EDOM && !action_rewrite(heal, &task->segment, true)) {
        task->err = 0;
    } else if (!task->err && task->verified.bad) {
        task->err = action_rebuild(heal, &task->segment, &task->segment);
    }
}

static void run_task(void *arg)
{
    struct task *task = arg;
    uint64_t bytes = segment_width(&task->segment) * shard_file_bytes(&task->segment);

    bytes *= task->action == ACTION_SHARDS ? 1 : 2;
    take_memory(task->heal, bytes);
    if (task->pass->verify)
        verify_and_mend(task);
    else if (task->action == ACTION_SHARDS)
        task->err = action_rebuild(task->heal, &task->segment, &task->target);
    else
        task->err = action_rewrite(task->heal, &task->segment, task->action == ACTION_NARROW);
    give_memory(task->heal, bytes);
}

/* The segment may have changed since the agenda was made, so it is planned again. */
static bool prepare_task(struct agenda *agenda, uint64_t id, struct task *task)
{
    struct heal *heal = agenda->heal;
    struct meta_segment row;

    *task = (struct task){.heal = agenda->heal, .pass = agenda->pass};
    int err = meta_segment_get(store_lock(heal->store), id,
                               &row); /* A failure sticks, and ends the pass. */
    store_unlock(heal->store);
    if (err || segment_from_row(&row, &task->segment))
        return false;
    task->is_checkpoint = row.kind == META_SEGMENT_CHECKPOINT;
    if (!agenda->pass->verify)
        task->action = plan_segment(&agenda->outlook, &row, &task->segment, &task->target);
    if (task->action == ACTION_RESHAPE && agenda->cramped) {
        delay_start(agenda->heal, CHORE_MOVE, id);
        return false;
    }
    return agenda->pass->verify || task->action;
}

static void settle_task(struct agenda *agenda, const struct task *task, bool *checkpoint)
{
    struct pass *pass = agenda->pass;

    pass->found += task->verified.missing;
    if (task->wrong_parity)
        pass->found++;
    pass->unread |= task->verified.unread;
    pass->unfixed += task->err == -EDOM;
    agenda->heal->shards_refused += task->action == ACTION_SHARDS && task->err == -ENOSPC;
    agenda->cramped |= task->action == ACTION_RESHAPE && task->err == -ENOSPC;
    if (task->action == ACTION_CHECKPOINT || (task->err == -EIO && task->is_checkpoint))
        *checkpoint = true;
    if (task->err)
        delay_start(agenda->heal, chore_for(agenda->heal, &task->segment), task->segment.id);
    else
        pass->mended += task->action && task->action != ACTION_CHECKPOINT;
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
        settle_task(agenda, &tasks[i], checkpoint);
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

static size_t batch_size(const struct heal *heal)
{
    uint64_t rate = heal->options.repair_rate;

    if (users_are_busy(heal))
        return 1;
    return rate ? min_u64(1 + rate / (16 * MIB), BATCH_MAX) : BATCH_MAX;
}

static int work_through(struct agenda *agenda, bool *checkpoint)
{
    struct heal *heal = agenda->heal;
    struct pass *pass = agenda->pass;
    struct member_sets before = agenda->outlook.sets;
    uint64_t done = 0, rate = heal->options.repair_rate, due_ms = clock_ms();
    int err = engine_report(heal, pass->progress, pass->phase, 0, agenda->bytes);

    for (size_t at = 0, count; at < agenda->count && !err && !pass->interrupted; at += count) {
        if (pass->verify && !pass->only_read)
            patience_await_members(heal->members);
        uint64_t began = clock_ms(), paced = heal->paced_bytes;
        count = min_u64(batch_size(heal), agenda->count - at);
        err = run_batch(agenda, agenda->items + at, count, checkpoint);
        for (size_t i = 0; i < count; i++)
            done += agenda->items[at + i].bytes;
        if (pass->verify && !err)
            pass->after = agenda->items[at + count - 1].id;
        if (pass->resumable && !err) {
            store_lock(heal->store);
            saver_set_scrub_cursor(heal->saver, pass->after);
            store_unlock(heal->store);
            saver_want_save(heal->saver);
        }

        /* A slow batch may be made up for, but not with more than a second at full speed. */
        uint64_t now = clock_ms();
        due_ms = max_u64(due_ms, sub_or_0(began, 1000));
        due_ms += rate ? (heal->paced_bytes - paced) * 1000 / rate : 0;
        uint64_t yield_ms = users_are_busy(heal) ? min_u64(3 * (now - began) / 2, 1000) : 0;
        if (!err)
            err = engine_report(heal, pass->progress, pass->phase, done, agenda->bytes);
        if (!err)
            err = engine_rest(heal, max_u64(sub_or_0(due_ms, now), yield_ms));
        struct member_sets sets = members_sets(heal->members);
        pass->interrupted =
            !pass->verify && (sets.up != before.up || sets.attaches != before.attaches ||
                              sets.failing != before.failing || sets.draining != before.draining);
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
        err = 0;
    if (!err && agenda.count) {
        qsort(agenda.items, agenda.count, sizeof *agenda.items, by_urgency);
        err = work_through(&agenda, &checkpoint);
    }
    free(agenda.items);
    if (checkpoint && !err && store_writable(heal->store))
        pass->checkpointed = !checkpoint_take(heal->checkpointer);
    return err;
}
