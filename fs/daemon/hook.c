/* Running the user's on_event program. Events are queued for one thread, so they arrive in order,
 * and a program that is slow or hangs never holds up a repair. */
#include "fs/daemon/hook.h"

#include "fs/base/child.h"
#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/pool.h"
#include "fs/base/util.h"

#include <errno.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>

enum {
    MAX_QUEUED = 256,             /* With this many waiting, news of damage is dropped. */
    LIMIT_S = 60,                 /* A run is killed after this long. */
    ORPHAN_LIMIT_S = LIMIT_S + 5, /* For a run that outlives the daemon. */
    RECHECK_MS = 100,             /* How often the wait for a run checks `closing`. */
};

struct hook {
    const char *program, *volume;
    struct pool *pool;
    atomic_uint queued; /* Events that wait, or whose program is running. */
    atomic_bool closing;
};

struct queued_event {
    struct hook *hook;
    const char *name; /* One of event_names. */
    char *node;       /* Our own copy. */
};

static const char *const event_names[] = {
    [HEAL_NODE_LOST] = "node_lost",     [HEAL_NODE_FAULTY] = "node_faulty",
    [HEAL_REPAIR_DONE] = "repair_done", [HEAL_DAMAGE_FOUND] = "damage_found",
    [HEAL_DATA_LOST] = "data_lost",
};

/* Once the daemon is closing, the program is left to run. The alarm that it was started with then
 * limits it. */
static void await_or_kill(const struct queued_event *event, pid_t pid)
{
    const struct hook *hook = event->hook;
    uint64_t limit = clock_ms() + LIMIT_S * UINT64_C(1000);
    int code = -ETIMEDOUT;

    while (code == -ETIMEDOUT && !hook->closing) {
        if (clock_ms() > limit) {
            log_warn("%s %s has run for %d s: killing it", hook->program, event->name, LIMIT_S);
            if (!kill(pid, SIGKILL))
                (void)child_wait(pid, 10 * RECHECK_MS); /* It may be stuck on the dead disk. */
            return;
        }
        code = child_wait(pid, RECHECK_MS);
    }
    if (code > 0)
        log_warn("%s %s failed with status %d", hook->program, event->name, code);
}

static void run_program(void *arg)
{
    struct queued_event *event = arg;
    struct hook *hook = event->hook;
    const char *const argv[] = {hook->program, event->name, hook->volume, event->node, NULL};
    pid_t pid;

    if (!child_start(argv, ORPHAN_LIMIT_S, &pid))
        await_or_kill(event, pid);
    hook->queued--;
    free(event->node);
    free(event);
}

int hook_open(const char *program, const char *volume, struct hook **out)
{
    struct hook *hook = mem_zalloc(1, sizeof *hook);

    hook->program = program;
    hook->volume = volume;
    int err = pool_open("on_event", 1, &hook->pool);
    if (err)
        free(hook);
    else
        *out = hook;
    return err;
}

void hook_notify(void *arg, enum heal_event event, const char *node)
{
    struct hook *hook = arg;

    /* Only damage can come in floods, and it must not crowd out worse news. */
    if (event == HEAL_DAMAGE_FOUND && hook->queued >= MAX_QUEUED)
        return;

    struct queued_event *queued = mem_zalloc(1, sizeof *queued);
    queued->hook = hook;
    queued->name = event_names[event];
    queued->node = mem_printf("%s", node);
    hook->queued++;
    pool_run(hook->pool, run_program, queued);
}

void hook_close(struct hook *hook)
{
    if (!hook)
        return;
    hook->closing = true;
    pool_close(hook->pool);
    free(hook);
}
