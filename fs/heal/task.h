/* A pass's work on one segment. The pass starts its reads, and a worker does the rest. */
#ifndef FS_HEAL_TASK_H
#define FS_HEAL_TASK_H

#include "fs/format/layout.h"
#include "fs/heal/action.h"
#include "fs/heal/pace.h"
#include "fs/heal/plan.h"

/* How many run at once, each on a worker of its own. Half may be reading, and the others' puts wait
 * on the new disk together, where they share their syncs. */
#define TASKS_MAX 8

struct task {
    /* What is to be done: `action`, or else as `verify` and `only_read` of struct pass. */
    struct work work;
    enum action action;
    struct segment target;
    uint64_t verify;
    bool only_read;
    bool is_checkpoint;
    enum urgency urgency;

    uint64_t expected_bytes; /* What it was going to write, as far as was known at its start. */
    bool running;            /* Under the heal's lock. */

    /* What came of it. Verifying may also have set `action` to ACTION_CHECKPOINT. */
    struct verified verified;
    bool wrong_parity;
    bool bad_frame; /* The first that is known of in its segment. */
    int err;
};

/* The caller holds `mover`, and this may wait for memory. Returns engine_lend_mover's ticket. */
uint64_t task_start(struct task *task);

/* These also take a task that was never started, if `work.heal` is set. */
bool task_is_running(const struct task *task);
void task_wait(const struct task *task);

#endif
