/* Reaching a volume's daemon, sending it one command and reading its answers. The daemon may be
 * starting, closing, dying, stopped, or of another version, and most of this file tells those
 * apart. */
#include "fs/control/client.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/mounts.h"
#include "fs/base/signals.h"
#include "fs/base/util.h"
#include "fs/control/channel.h"

#include <errno.h>
#include <limits.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum {
    RETRY_MS = 20,      /* Between attempts to connect. */
    TICK_MS = 200,      /* Between reports of progress, while the daemon says nothing. */
    NOTICE_MS = 2000,   /* For a daemon to notice that it was unmounted. */
    SETTLE_MS = 600000, /* For a daemon to start, to close, or to work out its status. */
    CROWDED_MS = 2000,  /* For room in the queue of what may be the daemon. */
    STUCK_MS = 30000,   /* A daemon that gives no status in this time, */
    WORKING_MS = 1000,  /* and uses less processor time than this, is stuck. */
};

struct client {
    const char *volume;
    int fd;    /* Negative when not connected. */
    pid_t pid; /* The daemon's. */

    /* From the daemon's hello. */
    unsigned version;
    enum message_phase phase;
    char dir[PATH_MAX];

    bool expects_quick_answer; /* It has asked for the status, so a long silence is a fault. */

    /* Those of the command. */
    struct heal_path_sink sink;
    struct snapshot_change_sink changes;
    struct stream_sink stream;
};

static void disconnect(struct client *client)
{
    if (client->fd >= 0)
        close(client->fd);
    client->fd = -1;
}

static int read_hello(struct client *client)
{
    struct message hello;

    int err = channel_receive(client->fd, 2 * sizeof client->dir, &hello);
    if (err)
        return err;
    if (hello.type != MESSAGE_HELLO)
        err = -EBADMSG;
    else if (hello.phase == MESSAGE_DENIED)
        err = -EACCES;
    else
        (void)snprintf(client->dir, sizeof client->dir, "%s", hello.text);
    if (!err && hello.version > MESSAGE_VERSION)
        err = -EPROTONOSUPPORT;
    client->version = hello.version;
    client->phase = hello.phase;
    message_free(&hello);
    return err;
}

/* After a failure `out` is not connected, but keeps what was learnt of the daemon. */
static int try_open(const char *volume, struct client *out)
{
    struct ucred peer;

    *out = (struct client){.volume = volume, .fd = channel_connect(volume, &peer)};
    if (out->fd < 0)
        return out->fd == -ECONNREFUSED ? -ESRCH : out->fd;
    out->pid = peer.pid;
    int err = read_hello(out);
    if (err)
        disconnect(out);
    return err;
}

static bool worth_another_try(const char *volume, int err, uint64_t waited_ms)
{
    struct mount mount;

    /* A daemon hangs up without a word while it dies, and when it has too many calls. */
    if (err == -ECONNRESET)
        return waited_ms < CHANNEL_PATIENCE_S * UINT64_C(1000);

    /* With nothing mounted, a listener whose queue is full is taken for a stranger. */
    return err == -EAGAIN && waited_ms < CROWDED_MS && !mounts_of_volume(volume, &mount);
}

static int report_silence(const struct client *client, int err)
{
    int pid = (int)client->pid;

    if (signals_stopped(client->pid))
        return log_fail(err,
                        "%s: its daemon, process %d, does not answer, because it is stopped: run "
                        "'kill -CONT %d'",
                        client->volume, pid, pid);
    return log_errno(err,
                     "%s: see the system log, and check the disk that this file is on: its daemon, "
                     "process %d, does not answer",
                     client->volume, pid);
}

/* Connect, trying again while a failure may pass, and log those that client.h does not name. */
static int open_with_retries(const char *volume, struct client *out)
{
    uint64_t began = clock_ms();

    int err = try_open(volume, out);
    while (err && worth_another_try(volume, err, clock_ms() - began)) {
        clock_sleep_ms(RETRY_MS);
        err = try_open(volume, out);
    }

    switch (err) {
    case 0:
    case -ESRCH:
    case -EPROTONOSUPPORT:
        return err;
    case -EAGAIN:
        return -ESRCH; /* If it was the daemon after all, the volume's lock keeps us out. */
    case -EACCES:
        return log_fail(err, "%s: permission denied: only its owner and root may manage a volume",
                        volume);
    default:
        return report_silence(out, err);
    }
}

int client_open_any_version(const char *volume, struct client **out)
{
    struct client *client = mem_zalloc(1, sizeof *client);

    int err = open_with_retries(volume, client);
    if (!err || err == -EPROTONOSUPPORT)
        *out = client;
    else
        client_close(client);
    return err;
}

int client_open(const char *volume, struct client **out)
{
    struct client *client = NULL;

    int err = client_open_any_version(volume, &client);
    if (!err) {
        *out = client;
    } else if (err == -EPROTONOSUPPORT) {
        log_error("%s: a newer version of piggyfs serves it, as process %d: run 'piggyfs unmount' "
                  "on %s, then mount it again",
                  volume, (int)client->pid, client->dir);
        client_close(client);
    }
    return err;
}

void client_close(struct client *client)
{
    disconnect(client);
    free(client);
}

pid_t client_pid(const struct client *client)
{
    return client->pid;
}

const char *client_dir(const struct client *client)
{
    return client->dir;
}

int client_open_serving(const char *volume, struct client **out)
{
    uint64_t began = clock_ms();
    bool told = false;
    struct mount mount;

    for (;;) {
        struct client *client = NULL;

        int err = client_open(volume, &client);
        uint64_t waited = clock_ms() - began;
        if (err)
            return err;

        /* One that serves with no mount in sight was unmounted just now, or lazily, or is mounted
         * in another namespace. In the first case it is about to close, so give it time to notice.
         */
        if (client->phase == MESSAGE_SERVING &&
            (waited > NOTICE_MS || !mounts_of_volume(volume, &mount))) {
            *out = client;
            return 0;
        }

        const char *doing = client->phase == MESSAGE_STARTING ? "starting" : "closing";
        int pid = (int)client->pid;
        client_close(client);
        if (waited > SETTLE_MS) {
            log_error("%s: its daemon, process %d, is still %s: see the system log", volume, pid,
                      doing);
            return -ETIMEDOUT;
        }
        if (waited > NOTICE_MS && !told) {
            log_info("%s: waiting for its daemon, process %d, which is %s", volume, pid, doing);
            told = true;
        }
        clock_sleep_ms(RETRY_MS);
    }
}

int client_exclude(const char *volume, const char *remedy)
{
    struct client *client = NULL;

    int err = client_open_serving(volume, &client);
    if (err)
        return err == -ESRCH ? 0 : err;
    disconnect(client); /* Logging may block, and the daemon should not wait for that. */
    err = log_fail(-EBUSY, "%s is already mounted on %s, by process %d: %s", volume, client->dir,
                   (int)client->pid, remedy);
    client_close(client);
    return err;
}

/* Returns `err`. A daemon that has died is left for the caller to explain, since what that means
 * depends on the command. */
static int log_channel_error(const struct client *client, int err)
{
    if (!err || err == -ECONNRESET)
        return err;
    return log_errno(err, "%s: lost touch with its daemon, process %d", client->volume,
                     (int)client->pid);
}

int client_send(struct client *client, const struct command *command)
{
    const struct message message = {.type = MESSAGE_COMMAND, .command = *command};

    /* The versions before 3 serve only format 1. */
    if (client->version < 3 && command_needs_format2(command))
        return log_fail(-EOPNOTSUPP,
                        "that needs format 2, and %s has format 1: unmount %s, and run piggyfs "
                        "upgrade",
                        client->volume, client->dir);

    /* Version 1 knows only the kinds up to COMMAND_STOP. */
    if (client->version == 1 && command->kind > COMMAND_STOP)
        return log_fail(-EPROTONOSUPPORT,
                        "%s: an older piggyfs serves it, which cannot do that: unmount %s, and "
                        "mount it again",
                        client->volume, client->dir);
    client->expects_quick_answer = command->kind == COMMAND_STATUS;
    client->sink = command->sink;
    client->changes = command->changes;
    client->stream = command->stream;
    return log_channel_error(client, channel_send(client->fd, &message));
}

/* The processor time that a process has used, or 0 if it cannot be told. */
static uint64_t processor_ms(pid_t pid)
{
    struct timespec used;
    clockid_t clock;

    if (pid <= 0 || clock_getcpuclockid(pid, &clock) || clock_gettime(clock, &used))
        return 0;
    return (uint64_t)used.tv_sec * 1000 + (uint64_t)used.tv_nsec / 1000000;
}

/* Listing the lost files of a large volume takes long, so a daemon that is working gets longer. */
static int await_quick_answer(const struct client *client)
{
    for (unsigned waited_ms = 0; waited_ms < SETTLE_MS; waited_ms += STUCK_MS) {
        uint64_t used_ms = processor_ms(client->pid);
        uint64_t began = clock_ms();

        while (clock_ms() - began < STUCK_MS)
            if (channel_ready(client->fd, POLLIN, TICK_MS))
                return 0;
        if (processor_ms(client->pid) < used_ms + WORKING_MS)
            break;
    }
    return report_silence(client, -ETIMEDOUT);
}

/* Give the command's sink what the message has for it. False if that has said to stop. */
static bool deliver(const struct client *client, const struct message *message)
{
    if (message->type == MESSAGE_PATHS && client->sink.take)
        return client->sink.take(client->sink.arg, &message->paths);
    if (message->type == MESSAGE_CHANGES && client->changes.take)
        return batch_deliver(&message->changes, client->changes);
    return true;
}

int client_receive(struct client *client, const struct heal_progress *progress, struct result *out)
{
    char phase[128] = "";
    uint64_t done = 0, total = 0;

    for (;;) {
        struct message in;

        /* Report on every round, even with nothing new, so that Ctrl-C is noticed. */
        if (progress && !progress->report(progress->arg, phase, done, total))
            return -ECANCELED;
        int err = client->expects_quick_answer ? await_quick_answer(client) : 0;
        if (err)
            return err;
        if (!channel_ready(client->fd, POLLIN, TICK_MS))
            continue;
        err = channel_receive(client->fd, UINT32_MAX, &in);
        if (err)
            return log_channel_error(client, err);

        if (in.type == MESSAGE_RESULT || in.type == MESSAGE_RESULT_2 ||
            in.type == MESSAGE_RESULT_1) {
            *out = in.result; /* It now owns all that `in` held. */
            return in.err;
        }
        if (in.type == MESSAGE_LINE)
            log_info("%s", in.text);
        if (in.type == MESSAGE_PROGRESS) {
            (void)snprintf(phase, sizeof phase, "%s", in.text);
            done = in.done;
            total = in.total;
        }
        if (in.type == MESSAGE_BYTES && client->stream.take)
            err = client->stream.take(client->stream.arg, in.bytes, in.byte_count);
        else if (!deliver(client, &in))
            err = -ECANCELED;
        message_free(&in);
        if (err)
            return err;
    }
}

bool client_await_answer(const struct client *client, int ms)
{
    return channel_ready(client->fd, POLLIN, ms);
}
