/* See task.h. */
#include "fs/heal/task.h"

#include "fs/base/pool.h"
#include "fs/heal/engine.h"
#include "fs/heal/lost.h"
#include "fs/heal/private.h"
#include "fs/node/node.h"
#include "fs/segment/plain.h"
#include "fs/store/store.h"

#include <errno.h>

/* Verify the task's segment, and put right what is found, unless the pass may not write. */
static void verify_and_repair(struct task *task)
{
    struct work *work = &task->work;
    bool had_bad_frame = plain_has_bad_frame(work->heal->segments, work->segment.id);

    task->err = action_finish_verify(work, &task->verified);
    /* A checkpoint's frame is part of no file, and a new checkpoint does away with it. */
    if (task->err == -EBADMSG && task->is_checkpoint)
        task->err = -EDOM;
    if (task->err == -EBADMSG) {
        /* No choice of shards gives that frame, so nothing mends it. Surveys name the files. */
        task->bad_frame = !had_bad_frame && lost_to_bad_frame(work->heal, work->segment.id) != 0;
        task->err = 0;
        return;
    }
    task->wrong_parity = task->err == -EDOM;
    if (!store_writable(work->heal->store) || task->only_read)
        return;
    if (task->wrong_parity && task->is_checkpoint) {
        task->action = ACTION_CHECKPOINT;
        task->err = 0;
    } else if (task->wrong_parity) {
        /* If the rewrite fails, -EDOM stays, so that the segment counts as unfixed. */
        action_begin_rewrite(work);
        if (action_finish_rewrite(work, PLACE_SPARING) == 0)
            task->err = 0;
    } else if (!task->err && (task->verified.bad || task->verified.altered)) {
        action_begin_rebuild(work, &work->segment);
        task->err = action_finish_rebuild(work, &work->segment);
    }
}

/* Runs on a worker. */
static void finish_task(void *arg)
{
    struct task *task = arg;
    struct work *work = &task->work;
    struct heal *heal = work->heal;

    engine_borrow_mover(heal);
    unsigned share = node_set_thread_share(pace_share(task->urgency));
    if (task->verify)
        verify_and_repair(task);
    else if (task->action == ACTION_SHARDS)
        task->err = action_finish_rebuild(work, &task->target);
    else if (task->action == ACTION_RECOMPRESS)
        task->err = action_finish_recompress(work);
    else if (task->action == ACTION_NARROW)
        task->err = action_finish_rewrite(work, PLACE_SPARING);
    else
        task->err = action_finish_rewrite(work, PLACE_ROOMY);
    node_set_thread_share(share);
    claim_give(heal, &work->claim);

    mutex_lock(&heal->lock);
    task->running = false; /* The pass may now use it for another segment. */
    cond_wake(&heal->changed);
    mutex_unlock(&heal->lock);
    engine_return_mover(heal);
}

uint64_t task_start(struct task *task)
{
    struct work *work = &task->work;

    unsigned share = node_set_thread_share(pace_share(task->urgency));
    if (task->verify)
        action_begin_verify(work, task->verify);
    else if (task->action == ACTION_SHARDS)
        action_begin_rebuild(work, &task->target);
    else if (task->action == ACTION_RECOMPRESS)
        action_begin_recompress(work);
    else
        action_begin_rewrite(work);
    node_set_thread_share(share);

    task->expected_bytes = work->planned_bytes;
    task->running = true;
    uint64_t ticket = engine_lend_mover(work->heal);
    pool_run(work->heal->workers, finish_task, task);
    return ticket;
}

bool task_is_running(const struct task *task)
{
    struct heal *heal = task->work.heal;

    mutex_lock(&heal->lock);
    bool running = task->running;
    mutex_unlock(&heal->lock);
    return running;
}

void task_wait(const struct task *task)
{
    struct heal *heal = task->work.heal;

    mutex_lock(&heal->lock);
    while (task->running)
        cond_wait(&heal->changed, &heal->lock);
    mutex_unlock(&heal->lock);
}
