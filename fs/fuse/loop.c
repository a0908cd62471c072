/* libfuse's loop has every idle thread asleep on the device, so each request wakes one, and waking
 * a thread costs more than most requests do. Here one thread at a time has the turn to listen. It
 * serves short requests itself, and looks for the next one for a moment before it sleeps.
 *
 * 1. The listener passes the turn on before a request that moves much data, and before one that
 *    waits for a disk while others want service too.
 * 2. Any request may block. The turn is taken from a listener that has served one for a whole tick,
 *    so no request waits behind another for longer than two.
 * 3. Somebody always comes to listen. If every thread waits for silent nodes and no more can be
 *    had, one of their requests fails. */
#include "fs/fuse/loop.h"

#include "fs/base/clock.h"
#include "fs/base/spin.h"
#include "fs/base/util.h"
#include "fs/fuse/wire.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <poll.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#define THREADS_MAX 8192 /* Every blocked caller holds one, so this should exceed their number. */
#define IDLE_THREADS_MAX 16 /* A thread that would be one more ends instead. */
#define TICK_MS 2           /* How often the supervisor checks on the listener. */
#define QUIET_TICKS 25      /* After these, ticks stop until the next request. */
#define EXIT_POLL_MS 200    /* Without ticks, how often it checks for fuse_session_exit. */
#define CROWDED_MS 20       /* How long every request gets a thread, after one has blocked. */
#define SPIN_US 50          /* How long the listener looks for the next request before it sleeps. */
#define MISSES_MAX 6        /* See spin_until. */
#define LARGE_BYTES (64 * KIB) /* A request that moves more gets a thread of its own. */

struct loop {
    struct fuse_session *session;
    struct waits *waits;
    int stop_fd; /* Becomes readable when the loop ends, which wakes a listener in poll. */

    struct mutex lock;         /* For this group. */
    pthread_cond_t turn;       /* Idle threads wait here. */
    pthread_cond_t supervisor; /* loop_run's thread waits here. */
    bool turn_free;            /* Nobody is the listener. */
    bool ended;
    unsigned threads; /* All that serve requests, */
    unsigned idle;    /* and those of them that wait for the turn. */
    int err;          /* The first reason for ending that was an error. */

    _Atomic uint64_t taken;            /* How many requests have been. */
    _Atomic uint64_t serving;          /* The number of the one that the listener serves, or 0. */
    _Atomic uint64_t crowded_until_ms; /* See CROWDED_MS. */
    atomic_bool ticks_stopped;         /* The supervisor has stopped ticking. */

    /* Only the thread that has the turn uses these. */
    uint32_t last_caller; /* The pid in the last request that was considered for the listener. */
    struct spin spin;
};

static void *serve(void *arg);

/* Make the turn free, and start a thread to take it if none is idle. If no thread can be had, one
 * request that waits for silent nodes is asked to give up, and the next thread to finish
 * listens. */
static void free_turn_locked(struct loop *loop)
{
    pthread_t thread;

    assert_held(&loop->lock);
    loop->turn_free = true;
    bool wants_thread = !loop->idle && !loop->ended && loop->threads < THREADS_MAX;
    if (wants_thread && thread_start(&thread, "fuse", serve, loop) == 0) {
        (void)pthread_detach(thread); /* It cannot fail for a thread that we have just made. */
        loop->threads++;
        loop->idle++;
    }
    if (!loop->idle)
        waits_ask_for_thread(loop->waits);
}

static void pass_turn(struct loop *loop)
{
    mutex_lock(&loop->lock);
    free_turn_locked(loop);
    mutex_unlock(&loop->lock);
    cond_wake_one(&loop->turn);
}

/* Wait to become the listener. False if this thread is no longer needed. A `fresh` thread has just
 * been started, and was counted as idle then. */
static bool wait_for_turn(struct loop *loop, bool fresh)
{
    mutex_lock(&loop->lock);
    if (!fresh)
        loop->idle++;
    while (!loop->turn_free && !loop->ended && loop->idle <= IDLE_THREADS_MAX)
        cond_wait(&loop->turn, &loop->lock);
    loop->idle--;
    bool listens = loop->turn_free && !loop->ended;
    if (listens) {
        loop->turn_free = false;
        waits_stop_asking_for_thread(loop->waits);
    }
    mutex_unlock(&loop->lock);
    return listens;
}

/* End the loop, and wake every thread, whether it waits for a request, the turn or a node. */
static void end_locked(struct loop *loop, int err)
{
    assert_held(&loop->lock);
    loop->ended = true;
    waits_end(loop->waits);
    if (!loop->err)
        loop->err = err;
    if (eventfd_write(loop->stop_fd, 1))
        die("cannot stop the FUSE loop");
    cond_wake(&loop->turn);
    cond_wake(&loop->supervisor);
}

/* A try at reading a request, for spin_until to repeat. */
struct attempt {
    struct fuse_session *session;
    struct fuse_buf *request;
    int got;
};

static bool try_receive(void *arg)
{
    struct attempt *attempt = arg;

    attempt->got = fuse_session_receive_buf(attempt->session, attempt->request);
    return attempt->got != -EAGAIN;
}

/* Try for a moment without sleeping. -EAGAIN if no request came. */
static int receive_spinning(struct loop *loop, struct fuse_buf *request)
{
    struct attempt attempt = {.session = loop->session, .request = request};

    if (!try_receive(&attempt))
        spin_until(&loop->spin, SPIN_US, MISSES_MAX, try_receive, &attempt);
    return attempt.got;
}

/* Sleep until a request comes. Returns its length, 0 at the end, or a negative errno. */
static int receive(struct loop *loop, struct fuse_buf *request)
{
    struct pollfd watch[] = {
        {.fd = fuse_session_fd(loop->session), .events = POLLIN},
        {.fd = loop->stop_fd, .events = POLLIN},
    };
    int got = receive_spinning(loop, request);

    while (got == -EAGAIN || got == -EINTR) {
        if (poll(watch, COUNT_OF(watch), -1) < 0 && errno != EINTR)
            return -errno;
        if (watch[1].revents)
            return 0;
        got = fuse_session_receive_buf(loop->session, request);
    }
    return got;
}

/* Whether the listener should pass the turn on before it serves this request: invariant 1. */
static bool needs_own_thread(struct loop *loop, const struct fuse_buf *request)
{
    const struct fuse_in_header *head = request->mem;
    struct pollfd more = {fuse_session_fd(loop->session), POLLIN, 0};

    if ((request->flags & FUSE_BUF_IS_FD) || request->size > LARGE_BYTES ||
        clock_ms() < loop->crowded_until_ms)
        return true;
    bool same_caller = head->pid == loop->last_caller;
    loop->last_caller = head->pid;
    if (head->opcode == FUSE_READ && ((const struct fuse_read_in *)(head + 1))->size > LARGE_BYTES)
        return true;
    if (head->opcode != FUSE_READ && head->opcode != FUSE_FSYNC && head->opcode != FUSE_FSYNCDIR)
        return false;

    /* This one may wait for a disk. That holds up nobody if a single program is using the mount,
     * and no other request is queued. */
    return !same_caller || poll(&more, 1, 0) != 0;
}

static void answer(struct loop *loop, const struct fuse_buf *request)
{
    wire_process(loop->session, request);
    waits_unwatch();
}

/* Serve a request that the listener has read. Returns whether this thread still has the turn. */
static bool process(struct loop *loop, const struct fuse_buf *request)
{
    uint64_t number = ++loop->taken;

    if (needs_own_thread(loop, request)) {
        pass_turn(loop);
        answer(loop, request);
        return false;
    }
    loop->serving = number;
    if (atomic_exchange(&loop->ticks_stopped, false)) {
        mutex_lock(&loop->lock);
        cond_wake(&loop->supervisor);
        mutex_unlock(&loop->lock);
    }
    answer(loop, request);
    /* If that took too long, the supervisor has cleared `serving` and given the turn away. */
    return atomic_compare_exchange_strong(&loop->serving, &number, 0);
}

/* The life of each thread: wait for the turn, and serve requests for as long as it keeps it. */
static void *serve(void *arg)
{
    struct loop *loop = arg;
    struct fuse_buf request = {0};
    bool fresh = true;
    int got = 1;

    while (got > 0 && wait_for_turn(loop, fresh)) {
        fresh = false;
        do {
            got = receive(loop, &request);
        } while (got > 0 && process(loop, &request));
    }
    free(request.mem);

    mutex_lock(&loop->lock);
    if (got <= 0)
        end_locked(loop, got);
    loop->threads--;
    cond_wake(&loop->supervisor);
    mutex_unlock(&loop->lock);
    return NULL;
}

/* The supervisor, which is loop_run's own thread, keeps invariant 2 until the loop ends. */
static void supervise_locked(struct loop *loop)
{
    uint64_t seen = 0, taken = 0; /* `serving` and `taken`, as of the last tick. */
    unsigned quiet = 0;           /* Ticks since a request was taken. */

    assert_held(&loop->lock);
    while (!loop->ended && !fuse_session_exited(loop->session)) {
        uint64_t serving = loop->serving;
        /* The listener is still on the request that it had a tick ago, so take the turn from it. */
        if (serving && serving == seen &&
            atomic_compare_exchange_strong(&loop->serving, &seen, 0)) {
            loop->crowded_until_ms = clock_ms() + CROWDED_MS;
            free_turn_locked(loop);
            cond_wake_one(&loop->turn);
        }
        seen = serving;
        if (taken != loop->taken)
            quiet = 0;
        else if (quiet < QUIET_TICKS)
            quiet++;
        taken = loop->taken;

        /* Either the listener sees that the ticks have stopped, or we see that it serves. */
        loop->ticks_stopped = quiet == QUIET_TICKS;
        cond_wait_ms(&loop->supervisor, &loop->lock,
                     loop->ticks_stopped && !loop->serving ? EXIT_POLL_MS : TICK_MS);
    }
}

int loop_run(struct fuse_session *session, struct waits *waits)
{
    struct loop loop = {.session = session, .waits = waits};
    int fd = fuse_session_fd(session), flags = fcntl(fd, F_GETFL);

    if (flags < 0 || fcntl(fd, F_SETFL, flags | O_NONBLOCK))
        return -errno;
    loop.stop_fd = eventfd(0, EFD_CLOEXEC);
    if (loop.stop_fd < 0)
        return -errno;
    mutex_init(&loop.lock, LOCK_FUSE_LOOP);
    cond_init(&loop.turn);
    cond_init(&loop.supervisor);

    mutex_lock(&loop.lock);
    free_turn_locked(&loop);
    if (loop.threads)
        supervise_locked(&loop);
    bool never_started = !loop.threads && !loop.ended;
    end_locked(&loop, never_started ? -EAGAIN : 0);
    while (loop.threads)
        cond_wait(&loop.supervisor, &loop.lock);
    mutex_unlock(&loop.lock);
    close(loop.stop_fd);
    return loop.err;
}
