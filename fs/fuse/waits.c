/* Deciding whether a thread that waits for silent nodes should give up. The layers below ask
 * through interrupt_requested, several times a second, for as long as they wait. */
#include "fs/fuse/waits.h"

#include "fs/base/clock.h"
#include "fs/base/interrupt.h"
#include "fs/base/signals.h"
#include "fs/base/util.h"

#include <errno.h>
#include <fuse_lowlevel.h>
#include <stdatomic.h>
#include <stdlib.h>

#define CHECK_SIGNALS_EVERY_MS 200

struct waits {
    _Atomic bool over;          /* Every wait is to end. It is never cleared. */
    _Atomic bool thread_needed; /* One wait is to end. That one clears it. */
    _Atomic uint64_t ends_ms;   /* If not 0, the time from which it counts as over. */
};

/* The request that a thread is serving. */
struct waiter {
    struct waits *waits;
    fuse_req_t req;
    enum waits_kind kind;
    uint64_t next_check_ms;
    int gave_up; /* The error to answer with, or 0. */
};

static _Thread_local struct waiter this_thread;

struct waits *waits_new(void)
{
    return mem_zalloc(1, sizeof(struct waits));
}

void waits_free(struct waits *waits)
{
    free(waits);
}

void waits_end(struct waits *waits)
{
    waits->over = true;
}

void waits_end_at(struct waits *waits, uint64_t ends_ms)
{
    waits->ends_ms = ends_ms;
}

void waits_ask_for_thread(struct waits *waits)
{
    waits->thread_needed = true;
}

void waits_stop_asking_for_thread(struct waits *waits)
{
    waits->thread_needed = false;
}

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

    if (now < waiter->next_check_ms)
        return false;
    waiter->next_check_ms = now + CHECK_SIGNALS_EVERY_MS;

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

/* The error to answer the request with, or 0 if it should go on waiting. */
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

/* A request that has given up once stays so, since one operation may wait several times. */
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

void waits_watch(struct waits *waits, struct fuse_req *req, enum waits_kind kind)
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
