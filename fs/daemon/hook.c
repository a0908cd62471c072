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
    MAX_QUEUED = 256,
    LIMIT_S = 60,
    ORPHAN_LIMIT_S = LIMIT_S + 5, /* For a run that outlives the daemon. */
    RECHECK_MS = 100,
};

struct hook {
    const char *program, *volume;
    struct pool *pool;
    atomic_uint queued;
    atomic_bool closing;
};

struct notice {
    struct hook *hook;
    const char *event;
    char *node;
};

static const char *const event_names[] = {
    [HEAL_NODE_LOST] = "node_lost",     [HEAL_NODE_FAULTY] = "node_faulty",
    [HEAL_REPAIR_DONE] = "repair_done", [HEAL_DAMAGE_FOUND] = "damage_found",
    [HEAL_DATA_LOST] = "data_lost",
};

static void oversee(const struct notice *notice, pid_t pid)
{
    const struct hook *hook = notice->hook;
    uint64_t limit = clock_ms() + LIMIT_S * UINT64_C(1000);
    int code = -ETIMEDOUT;

    while (code == -ETIMEDOUT && !hook->closing) {
        if (clock_ms() > limit) {
            log_warn("%s %s has run for %d s: killing it", hook->program, notice->event, LIMIT_S);
            if (!kill(pid, SIGKILL))
                (void)child_wait(pid, 10 * RECHECK_MS); /* It may be stuck on the dead disk. */
            return;
        }
        code = child_wait(pid, RECHECK_MS);
    }
    if (code > 0)
        log_warn("%s %s failed with status %d", hook->program, notice->event, code);
}

static void deliver(void *arg)
{
    struct notice *notice = arg;
    struct hook *hook = notice->hook;
    const char *const argv[] = {hook->program, notice->event, hook->volume, notice->node, NULL};
    pid_t pid;

    if (!child_start(argv, ORPHAN_LIMIT_S, &pid))
        oversee(notice, pid);
    hook->queued--;
    free(notice->node);
    free(notice);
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

    struct notice *notice = mem_zalloc(1, sizeof *notice);
    *notice = (struct notice){hook, event_names[event], mem_printf("%s", node)};
    hook->queued++;
    pool_run(hook->pool, deliver, notice);
}

void hook_close(struct hook *hook)
{
    if (!hook)
        return;
    hook->closing = true;
    pool_close(hook->pool);
    free(hook);
}
