#include "fs/control/server.h"

#include "fs/base/clock.h"
#include "fs/base/interrupt.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/control/channel.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum {
    MAX_CALLS = 64,
    MAX_LAST_WORDS = 32,
    REPORT_EVERY_MS = 100,
    LINE_PATIENCE_MS = 1000,
    RECHECK_MS = 200,
};

struct call {
    struct control *control;
    pthread_t thread;
    int fd;
    bool in_use;        /* The listener's own. */
    _Atomic bool ended; /* Its thread can be joined at once. */

    struct mutex lock; /* Progress may come from any thread. Guards sending, and the rest. */
    bool broken, stalled;
    uint64_t reported_ms;
};

struct control {
    const char *volume, *dir;
    void (*stop)(void *arg);
    void *stop_arg;
    int fd;
    pthread_t listener;
    struct call calls[MAX_CALLS];

    struct mutex lock;
    pthread_cond_t changed;
    enum message_phase phase;
    struct heal *heal;
    unsigned running; /* Requests that are using `heal`. */
    bool closed;

    /* Fixed once `closed`. */
    int close_err;
    unsigned last_count;
    char *last_words[MAX_LAST_WORDS];
};

static bool hung_up(const struct call *call)
{
    return channel_ready(call->fd, 0, 0);
}

/* A command that is suspended, or stuck in a pager, misses news instead of holding up the work. */
static void send_news(struct call *call, const struct message *message, int patience_ms)
{
    if (call->broken)
        return;
    call->stalled = !channel_ready(call->fd, POLLOUT, call->stalled ? 0 : patience_ms);
    if (!call->stalled)
        call->broken = channel_send(call->fd, message) != 0;
}

static void send_line(void *arg, const char *line)
{
    struct call *call = arg;

    mutex_lock(&call->lock);
    send_news(call, &(struct message){.type = MESSAGE_LINE, .text = (char *)line},
              LINE_PATIENCE_MS);
    mutex_unlock(&call->lock);
}

static bool send_progress(void *arg, const char *phase, uint64_t done, uint64_t total)
{
    struct call *call = arg;
    uint64_t now = clock_ms();

    mutex_lock(&call->lock);
    if (now >= call->reported_ms + REPORT_EVERY_MS) {
        const struct message news = {
            .type = MESSAGE_PROGRESS, .text = (char *)phase, .done = done, .total = total};
        call->reported_ms = now;
        send_news(call, &news, 0);
    }
    mutex_unlock(&call->lock);
    return !hung_up(call);
}

/* A request stops waiting for silent nodes when its command has gone, or the daemon is closing. */
static bool call_unwanted(void *arg)
{
    struct call *call = arg;

    mutex_lock(&call->control->lock);
    bool closing = call->control->phase == MESSAGE_CLOSING;
    mutex_unlock(&call->control->lock);
    return closing || hung_up(call);
}

static int run_request(struct call *call, const struct request *request, struct result *out)
{
    struct control *control = call->control;

    mutex_lock(&control->lock);
    while (control->phase == MESSAGE_STARTING && !hung_up(call))
        cond_wait_ms(&control->changed, &control->lock, RECHECK_MS);
    struct heal *heal = control->heal;
    control->running += heal != NULL;
    mutex_unlock(&control->lock);
    if (!heal)
        return -ESHUTDOWN;

    log_tap(send_line, call);
    interrupt_watch(call_unwanted, call);
    int err = request_run(heal, request, &(struct heal_progress){send_progress, call}, out);
    interrupt_watch(NULL, NULL);
    if (err == -EINTR)
        err = -ECANCELED;
    log_tap(NULL, NULL);

    mutex_lock(&control->lock);
    control->running--;
    cond_wake(&control->changed);
    mutex_unlock(&control->lock);
    return err;
}

static int await_close(struct call *call)
{
    struct control *control = call->control;

    mutex_lock(&control->lock);
    while (!control->closed && !hung_up(call))
        cond_wait_ms(&control->changed, &control->lock, RECHECK_MS);
    bool closed = control->closed;
    mutex_unlock(&control->lock);
    if (!closed)
        return -ECANCELED;

    for (unsigned i = 0; control->close_err && i < control->last_count; i++)
        send_line(call, control->last_words[i]);
    return control->close_err;
}

static void *answer(void *arg)
{
    struct call *call = arg;
    struct control *control = call->control;
    struct message in, out = {.type = MESSAGE_RESULT};

    out.err = channel_receive(call->fd, MESSAGE_REQUEST_MAX_BYTES, &in);
    if (!out.err) {
        if (in.type != MESSAGE_REQUEST)
            out.err = -EBADMSG;
        else if (in.request.kind == REQUEST_STOP)
            control->stop(control->stop_arg);
        else if (in.request.kind == REQUEST_AWAIT)
            out.err = await_close(call);
        else
            out.err = run_request(call, &in.request, &out.result);
    }
    if (!call->broken)
        (void)channel_send(call->fd, &out); /* If it has gone, there is nobody to tell. */
    message_free(&in);
    message_free(&out);
    close(call->fd);
    call->ended = true;
    return NULL;
}

/* Join the calls that have ended, or all of them, and return a free one if there is any. */
static struct call *collect_calls(struct control *control, bool all)
{
    struct call *spare = NULL;

    for (struct call *call = control->calls; call < control->calls + MAX_CALLS; call++) {
        if (call->in_use && (all || call->ended)) {
            thread_join(call->thread);
            mutex_destroy(&call->lock);
            call->in_use = false;
        }
        if (!call->in_use)
            spare = call;
    }
    return spare;
}

/* Returns whether a thread has taken over `fd`. A stranger gets none, and is never read from. */
static bool greet(struct control *control, int fd)
{
    struct message hello = {.type = MESSAGE_HELLO, .version = MESSAGE_VERSION};
    struct call *call = collect_calls(control, false);
    struct ucred peer;

    if (!call)
        return false;
    if (channel_trusted(fd, control->volume, &peer)) {
        mutex_lock(&control->lock);
        hello.phase = control->phase;
        mutex_unlock(&control->lock);
        hello.text = (char *)control->dir;
    } else {
        hello.phase = MESSAGE_DENIED;
    }
    if (channel_send(fd, &hello) || hello.phase == MESSAGE_DENIED)
        return false;

    *call = (struct call){.control = control, .fd = fd};
    mutex_init(&call->lock, LOCK_CONTROL_CALL);
    call->in_use = !thread_start(&call->thread, "request", answer, call);
    return call->in_use;
}

static void *listen_for_calls(void *arg)
{
    struct control *control = arg;

    for (;;) {
        (void)channel_ready(control->fd, POLLIN, -1);
        if (channel_ready(control->fd, POLLRDHUP, 0))
            break;
        int fd = channel_accept(control->fd);
        if (fd < 0)
            clock_sleep_ms(RECHECK_MS); /* Out of descriptors, for now. */
        else if (!greet(control, fd))
            close(fd);
    }
    collect_calls(control, true);
    return NULL;
}

int control_open(const char *volume, const char *dir, void (*stop)(void *arg), void *arg,
                 struct control **out)
{
    int fd = channel_listen(volume);
    if (fd == -EADDRINUSE)
        return log_fail(-EBUSY,
                        "%s: another process of yours or root's holds its control socket: wait for "
                        "the other mount of it, or find the holder with 'ss -xlp | grep piggyfs/'",
                        volume);
    if (fd < 0)
        return log_errno(fd, "%s: cannot make the control socket", volume);

    struct control *control = mem_zalloc(1, sizeof *control);
    control->volume = volume;
    control->dir = dir;
    control->stop = stop;
    control->stop_arg = arg;
    control->fd = fd;
    mutex_init(&control->lock, LOCK_CONTROL);
    cond_init(&control->changed);
    int err = thread_start(&control->listener, "control", listen_for_calls, control);
    if (err) {
        close(fd);
        free(control);
        return err;
    }
    *out = control;
    return 0;
}

void control_serve(struct control *control, struct heal *heal)
{
    mutex_lock(&control->lock);
    control->phase = MESSAGE_SERVING;
    control->heal = heal;
    cond_wake(&control->changed);
    mutex_unlock(&control->lock);
}

static void keep_last_words(void *arg, const char *line)
{
    struct control *control = arg;

    if (control->last_count < MAX_LAST_WORDS)
        control->last_words[control->last_count++] = mem_printf("%s", line);
}

void control_drain(struct control *control)
{
    mutex_lock(&control->lock);
    struct heal *heal = control->heal;
    control->heal = NULL;
    control->phase = MESSAGE_CLOSING;
    cond_wake(&control->changed);
    mutex_unlock(&control->lock);

    if (heal)
        heal_cancel(heal);
    mutex_lock(&control->lock);
    while (control->running)
        cond_wait(&control->changed, &control->lock);
    mutex_unlock(&control->lock);
    log_tap(keep_last_words, control);
}

void control_close(struct control *control, int err)
{
    log_tap(NULL, NULL);
    mutex_lock(&control->lock);
    control->close_err = err;
    control->closed = true;
    cond_wake(&control->changed);
    mutex_unlock(&control->lock);

    if (shutdown(control->fd, SHUT_RD))
        die("cannot shut the control socket");
    thread_join(control->listener);
    close(control->fd);
    for (unsigned i = 0; i < control->last_count; i++)
        free(control->last_words[i]);
    (void)pthread_cond_destroy(&control->changed);
    mutex_destroy(&control->lock);
    free(control);
}
