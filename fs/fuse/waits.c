#include "fs/fuse/waits.h"

#include "fs/base/clock.h"
#include "fs/base/interrupt.h"
#include "fs/base/signals.h"

#include <errno.h>
#include <stdatomic.h>

#define LOOK_EVERY_MS 200

struct waiter {
    struct waits *waits;
    fuse_req_t req;
    enum waits_kind kind;
    uint64_t next_look_ms;
    int gave_up; /* The error to answer with, or 0. */
};

static _Thread_local struct waiter this_thread;

bool waits_are_over(struct waits *waits)
{
    uint64_t ends_ms = waits->ends_ms;

    return waits->over || (ends_ms && clock_ms() >= ends_ms);
}

/* FUSE_INTERRUPT alone will not do. The kernel sends one for the first signal, however harmless,
 * and none for a SIGKILL that follows. For direct I/O it sends none at all. So we look at the
 * caller's signals, and go by the interrupt only where they cannot be seen. */
static bool caller_wants_out(struct waiter *waiter)
{
    uint64_t now = clock_ms();

    if (now < waiter->next_look_ms)
        return false;
    waiter->next_look_ms = now + LOOK_EVERY_MS;

    switch (signals_pending(fuse_req_ctx(waiter->req)->pid)) {
    case SIGNALS_FATAL:
        return true;
    case SIGNALS_ASK_END:
        return waiter->kind == WAITS_CALL;
    case SIGNALS_UNKNOWN:
        return fuse_req_interrupted(waiter->req);
    default:
        return false;
    }
}

static int reason_to_give_up(struct waiter *waiter)
{
    if (waits_are_over(waiter->waits))
        return -EIO;
    if (waiter->kind == WAITS_WRITEBACK)
        return 0;
    if (caller_wants_out(waiter))
        return -EINTR;
    if (atomic_exchange(&waiter->waits->thread_needed, false))
        return -ENOMEM;
    return 0;
}

static bool request_gives_up(void *arg)
{
    struct waiter *waiter = arg;

    if (!waiter->gave_up)
        waiter->gave_up = reason_to_give_up(waiter);
    return waiter->gave_up != 0;
}

static bool background_gives_up(void *waits)
{
    return waits_are_over(waits);
}

static bool always_gives_up(void *arg)
{
    (void)arg;
    return true;
}

void waits_watch(struct waits *waits, fuse_req_t req, enum waits_kind kind)
{
    this_thread = (struct waiter){.waits = waits, .req = req, .kind = kind};
    interrupt_watch(request_gives_up, &this_thread);
}

void waits_watch_background(struct waits *waits)
{
    interrupt_watch(background_gives_up, waits);
}

void waits_watch_optional(void)
{
    interrupt_watch(always_gives_up, NULL);
}

void waits_unwatch(void)
{
    this_thread.gave_up = 0;
    interrupt_watch(NULL, NULL);
}

int waits_error(int err)
{
    return err == -EINTR && this_thread.gave_up ? this_thread.gave_up : err;
}
