/* The daemon's end of the control socket.
 *
 * One thread accepts connections and says hello. Each connection is a call, with a thread that
 * reads one command, runs it and sends the result. The daemon's main thread moves the server
 * through its phases:
 *
 *   STARTING --server_serve--> SERVING --server_drain--> CLOSING --server_close--> closed
 *
 * A daemon that fails to start goes from STARTING straight to CLOSING. */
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
    MAX_CALLS = 64, /* At once. We hang up on one more, and its client tries again. */
    MAX_CLOSING_LINES = 32,
    BYTES_AT_ONCE = 128 << 10, /* These fit into a socket that has room, so sending never waits. */
    REPORT_EVERY_MS = 100,     /* Progress is sent no more often than this. */
    LINE_PATIENCE_MS = 1000,   /* How long a logged line waits for room in the socket. */
    RECHECK_MS = 200, /* How often a call that waits checks that its client is still there. */
};

/* One client's connection. */
struct call {
    struct server *server;
    pthread_t thread;
    int fd;
    bool in_use;          /* It has a thread to be joined. Only the listener uses this. */
    _Atomic bool ended;   /* Its thread can be joined at once. */
    struct batch changes; /* Of a diff, and not yet sent. Only its thread uses this. */

    struct mutex lock;    /* Progress may come from any thread. Guards sending, and the rest. */
    bool broken;          /* A send failed, perhaps halfway, so nothing more can follow it. */
    bool stalled;         /* The socket had no room for the last message. */
    uint64_t reported_ms; /* When progress was last due. */
};

struct server {
    const char *volume, *dir;
    void (*stop)(void *arg);
    void *stop_arg;
    int fd;
    pthread_t listener;
    struct call calls[MAX_CALLS];

    struct mutex lock; /* Guards the fields down to `closed`. */
    pthread_cond_t changed;
    enum message_phase phase;
    const struct command_target *target; /* NULL unless the phase is MESSAGE_SERVING. */
    unsigned running;                    /* Commands that are using `target`. */
    bool closed;

    /* How closing the volume went, and what was logged meanwhile, for COMMAND_AWAIT. Fixed once
     * `closed`. */
    int close_err;
    unsigned closing_line_count;
    char *closing_lines[MAX_CLOSING_LINES];
};

static bool hung_up(const struct call *call)
{
    return channel_ready(call->fd, 0, 0);
}

/* A client that is suspended, or stuck in a pager, reads nothing. It misses lines and progress
 * instead of holding up the work. Once it has stalled, we do not wait again until it has made room.
 */
static void send_if_room_locked(struct call *call, const struct message *message, int patience_ms)
{
    assert_held(&call->lock);
    if (call->broken)
        return;
    if (call->stalled)
        patience_ms = 0;
    call->stalled = !channel_ready(call->fd, POLLOUT, patience_ms);
    if (!call->stalled)
        call->broken = channel_send(call->fd, message) != 0;
}

/* For log_tap: the client prints what the daemon logs on its behalf. */
static void send_line(void *arg, const char *line)
{
    struct call *call = arg;

    mutex_lock(&call->lock);
    send_if_room_locked(call, &(struct message){.type = MESSAGE_LINE, .text = (char *)line},
                        LINE_PATIENCE_MS);
    mutex_unlock(&call->lock);
}

/* For heal_progress. Returning false cancels the command, as when its user has pressed Ctrl-C. */
static bool send_progress(void *arg, const char *phase, uint64_t done, uint64_t total)
{
    struct call *call = arg;
    uint64_t now = clock_ms();

    mutex_lock(&call->lock);
    if (now >= call->reported_ms + REPORT_EVERY_MS) {
        const struct message message = {
            .type = MESSAGE_PROGRESS, .text = (char *)phase, .done = done, .total = total};
        call->reported_ms = now;
        send_if_room_locked(call, &message, 0);
    }
    mutex_unlock(&call->lock);
    return !hung_up(call);
}

/* A command stops waiting for silent nodes when its client has gone, or the daemon is closing. */
static bool call_unwanted(void *arg)
{
    struct call *call = arg;

    mutex_lock(&call->server->lock);
    bool closing = call->server->phase == MESSAGE_CLOSING;
    mutex_unlock(&call->server->lock);
    return closing || hung_up(call);
}

/* No part of an answer may be missed, so this waits for a client that is slow to read. Returns
 * whether it was sent. */
static bool send_part(struct call *call, const struct message *message)
{
    while (!channel_ready(call->fd, POLLOUT, RECHECK_MS))
        if (call_unwanted(call))
            return false;
    mutex_lock(&call->lock);
    if (!call->broken)
        call->broken = channel_send(call->fd, message) != 0;
    bool sent = !call->broken;
    mutex_unlock(&call->lock);
    return sent;
}

/* For heal_path_sink. */
static bool send_paths(void *arg, const struct heal_paths *some)
{
    return send_part(arg, &(struct message){.type = MESSAGE_PATHS, .paths = *some});
}

/* For stream_sink. */
static int send_bytes(void *arg, const void *data, size_t len)
{
    for (size_t done = 0; done < len; done += BYTES_AT_ONCE) {
        const struct message message = {.type = MESSAGE_BYTES,
                                        .bytes = (uint8_t *)data + done,
                                        .byte_count = min_u64(len - done, BYTES_AT_ONCE)};
        if (!send_part(arg, &message))
            return -ECANCELED;
    }
    return call_unwanted(arg) ? -ECANCELED : 0;
}

static bool send_changes(struct call *call)
{
    bool sent =
        send_part(call, &(struct message){.type = MESSAGE_CHANGES, .changes = call->changes});

    batch_free(&call->changes);
    return sent;
}

/* For snapshot_change_sink. */
static bool gather_change(void *arg, enum snapshot_change change, const char *path,
                          const char *old_path)
{
    struct call *call = arg;

    batch_add(&call->changes, change, path, old_path);
    if (!batch_is_full(&call->changes))
        return true;
    return send_changes(call) && !call_unwanted(call);
}

/* A command that arrives while the volume is being opened waits for that. It counts as `running`
 * from the moment that it takes `target`, so that server_drain cannot miss it. */
static int run_command(struct call *call, const struct command *command, struct result *out)
{
    struct server *server = call->server;

    mutex_lock(&server->lock);
    while (server->phase == MESSAGE_STARTING && !hung_up(call))
        cond_wait_ms(&server->changed, &server->lock, RECHECK_MS);
    const struct command_target *target = server->target;
    if (target)
        server->running++;
    mutex_unlock(&server->lock);
    if (!target)
        return -ESHUTDOWN;

    log_tap(send_line, call);
    interrupt_watch(call_unwanted, call);
    int err = command_run(target, command, &(struct heal_progress){send_progress, call}, out);
    interrupt_watch(NULL, NULL);
    if (!err && call->changes.count && !send_changes(call))
        err = -ECANCELED;
    batch_free(&call->changes);
    if (err == -EINTR)
        err = -ECANCELED;
    log_tap(NULL, NULL);

    mutex_lock(&server->lock);
    server->running--;
    cond_wake(&server->changed);
    mutex_unlock(&server->lock);
    return err;
}

/* Answer COMMAND_AWAIT, which 'piggyfs unmount' sends. If closing failed, its user is also shown
 * what the daemon logged about that. */
static int await_close(struct call *call)
{
    struct server *server = call->server;

    mutex_lock(&server->lock);
    while (!server->closed && !hung_up(call))
        cond_wait_ms(&server->changed, &server->lock, RECHECK_MS);
    bool closed = server->closed;
    mutex_unlock(&server->lock);
    if (!closed)
        return -ECANCELED;

    if (!server->close_err)
        return 0;
    for (unsigned i = 0; i < server->closing_line_count; i++)
        send_line(call, server->closing_lines[i]);
    return server->close_err;
}

/* A call's thread. */
static void *answer_call(void *arg)
{
    struct call *call = arg;
    struct server *server = call->server;
    struct message in, out = {.type = MESSAGE_RESULT};

    out.err = channel_receive(call->fd, MESSAGE_COMMAND_MAX_BYTES, &in);
    if (!out.err) {
        in.command.sink = (struct heal_path_sink){send_paths, call};
        in.command.changes = (struct snapshot_change_sink){gather_change, call};
        in.command.stream = (struct stream_sink){send_bytes, call};
        if (in.command.kind == COMMAND_SEND)
            channel_widen(call->fd);
        if (in.type != MESSAGE_COMMAND)
            out.err = -EBADMSG;
        else if (in.command.kind == COMMAND_STOP)
            server->stop(server->stop_arg);
        else if (in.command.kind == COMMAND_AWAIT)
            out.err = await_close(call);
        else
            out.err = run_command(call, &in.command, &out.result);
    }
    if (!call->broken)
        (void)channel_send(call->fd, &out); /* If it has gone, there is nobody to tell. */
    message_free(&in);
    message_free(&out);
    close(call->fd);
    call->ended = true;
    return NULL;
}

static void join_call(struct call *call)
{
    thread_join(call->thread);
    mutex_destroy(&call->lock);
    call->in_use = false;
}

/* Join the calls that have ended, and return a free one, or NULL if all are busy. */
static struct call *find_free_call(struct server *server)
{
    struct call *spare = NULL;

    for (unsigned i = 0; i < MAX_CALLS; i++) {
        struct call *call = &server->calls[i];

        if (call->in_use && call->ended)
            join_call(call);
        if (!call->in_use)
            spare = call;
    }
    return spare;
}

/* Say hello to a new client. Returns whether a thread has taken over `fd`. A stranger gets none,
 * and is never read from. */
static bool start_call(struct server *server, int fd)
{
    struct message hello = {.type = MESSAGE_HELLO, .version = MESSAGE_VERSION};
    struct call *call = find_free_call(server);
    struct ucred peer;

    if (!call)
        return false;
    if (channel_trusted(fd, server->volume, &peer)) {
        mutex_lock(&server->lock);
        hello.phase = server->phase;
        mutex_unlock(&server->lock);
        hello.text = (char *)server->dir;
    } else {
        hello.phase = MESSAGE_DENIED;
    }
    if (channel_send(fd, &hello) || hello.phase == MESSAGE_DENIED)
        return false;

    *call = (struct call){.server = server, .fd = fd};
    mutex_init(&call->lock, LOCK_CONTROL_CALL);
    call->in_use = !thread_start(&call->thread, "request", answer_call, call);
    return call->in_use;
}

/* The listener's thread. It ends when server_close shuts the socket, which shows as POLLRDHUP. */
static void *listen_for_calls(void *arg)
{
    struct server *server = arg;

    for (;;) {
        (void)channel_ready(server->fd, POLLIN, -1);
        if (channel_ready(server->fd, POLLRDHUP, 0))
            break;
        int fd = channel_accept(server->fd);
        if (fd < 0)
            clock_sleep_ms(RECHECK_MS); /* Out of descriptors, for now. */
        else if (!start_call(server, fd))
            close(fd);
    }
    for (unsigned i = 0; i < MAX_CALLS; i++)
        if (server->calls[i].in_use)
            join_call(&server->calls[i]);
    return NULL;
}

int server_open(const char *volume, const char *dir, void (*stop)(void *arg), void *arg,
                struct server **out)
{
    int fd = channel_listen(volume);
    if (fd == -EADDRINUSE)
        return log_fail(-EBUSY,
                        "%s: another process of yours or root's holds its control socket: wait for "
                        "the other mount of it, or find the holder with 'ss -xlp | grep piggyfs/'",
                        volume);
    if (fd < 0)
        return log_errno(fd, "%s: cannot make the control socket", volume);

    struct server *server = mem_zalloc(1, sizeof *server);
    server->volume = volume;
    server->dir = dir;
    server->stop = stop;
    server->stop_arg = arg;
    server->fd = fd;
    mutex_init(&server->lock, LOCK_CONTROL);
    cond_init(&server->changed);
    int err = thread_start(&server->listener, "control", listen_for_calls, server);
    if (err) {
        close(fd);
        free(server);
        return err;
    }
    *out = server;
    return 0;
}

void server_serve(struct server *server, const struct command_target *target)
{
    mutex_lock(&server->lock);
    server->phase = MESSAGE_SERVING;
    server->target = target;
    cond_wake(&server->changed);
    mutex_unlock(&server->lock);
}

static void keep_closing_line(void *arg, const char *line)
{
    struct server *server = arg;

    if (server->closing_line_count < MAX_CLOSING_LINES)
        server->closing_lines[server->closing_line_count++] = mem_printf("%s", line);
}

void server_drain(struct server *server)
{
    mutex_lock(&server->lock);
    const struct command_target *target = server->target;
    server->target = NULL;
    server->phase = MESSAGE_CLOSING;
    cond_wake(&server->changed);
    mutex_unlock(&server->lock);

    if (target) {
        heal_cancel(target->heal);
        scheduler_cancel(target->scheduler);
    }
    mutex_lock(&server->lock);
    while (server->running)
        cond_wait(&server->changed, &server->lock);
    mutex_unlock(&server->lock);
    log_tap(keep_closing_line, server);
}

void server_close(struct server *server, int err)
{
    log_tap(NULL, NULL);
    mutex_lock(&server->lock);
    server->close_err = err;
    server->closed = true;
    cond_wake(&server->changed);
    mutex_unlock(&server->lock);

    /* This wakes the listener, which ends only after every call has sent its result. */
    if (shutdown(server->fd, SHUT_RD))
        die("cannot shut the control socket");
    thread_join(server->listener);
    close(server->fd);
    for (unsigned i = 0; i < server->closing_line_count; i++)
        free(server->closing_lines[i]);
    (void)pthread_cond_destroy(&server->changed);
    mutex_destroy(&server->lock);
    free(server);
}
