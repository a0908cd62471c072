#include "fs/control/client.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/mounts.h"
#include "fs/base/signals.h"
#include "fs/control/channel.h"

#include <errno.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum {
    RETRY_MS = 20,
    TICK_MS = 200,
    NOTICE_MS = 2000, /* For a daemon to notice that it was unmounted. */
    SETTLE_MS = 600000,
    CROWDED_MS = 2000, /* For room in the queue of what may be the daemon. */
    STUCK_MS = 30000,  /* A daemon that gives no status in this time, */
    WORKING_MS = 1000, /* and uses less processor time than this, is stuck. */
};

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

static int try_open(const char *volume, struct client *out)
{
    struct ucred peer;

    *out = (struct client){.volume = volume, .fd = channel_connect(volume, &peer)};
    if (out->fd < 0)
        return out->fd == -ECONNREFUSED ? -ESRCH : out->fd;
    out->pid = peer.pid;
    int err = read_hello(out);
    if (err)
        client_close(out);
    return err;
}

static bool worth_another_try(const char *volume, int err, uint64_t waited_ms)
{
    struct mount mount;

    /* A daemon hangs up without a word while it dies, and when it has too many requests. */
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

int client_open_any_version(const char *volume, struct client *out)
{
    uint64_t began = clock_ms();
    int err;

    while ((err = try_open(volume, out)) && worth_another_try(volume, err, clock_ms() - began))
        clock_sleep_ms(RETRY_MS);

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

int client_open(const char *volume, struct client *out)
{
    int err = client_open_any_version(volume, out);

    if (err == -EPROTONOSUPPORT)
        log_error("%s: a newer version of piggyfs serves it, as process %d: run 'piggyfs unmount' "
                  "on %s, then mount it again",
                  volume, (int)out->pid, out->dir);
    return err;
}

void client_close(struct client *client)
{
    if (client->fd >= 0)
        close(client->fd);
    client->fd = -1;
}

int client_open_serving(const char *volume, struct client *out)
{
    uint64_t began = clock_ms();
    bool told = false;
    struct mount mount;

    for (;; clock_sleep_ms(RETRY_MS)) {
        int err = client_open(volume, out);
        uint64_t waited = clock_ms() - began;
        if (err)
            return err;

        /* One that serves with no mount in sight was unmounted just now, or lazily, or is mounted
         * in another namespace. */
        if (out->phase == MESSAGE_SERVING &&
            (waited > NOTICE_MS || !mounts_of_volume(volume, &mount)))
            return 0;

        const char *doing = out->phase == MESSAGE_STARTING ? "starting" : "closing";
        client_close(out);
        if (waited > SETTLE_MS)
            return log_fail(-ETIMEDOUT,
                            "%s: its daemon, process %d, is still %s: see the system log", volume,
                            (int)out->pid, doing);
        if (waited > NOTICE_MS && !told) {
            log_info("%s: waiting for its daemon, process %d, which is %s", volume, (int)out->pid,
                     doing);
            told = true;
        }
    }
}

int client_exclude(const char *volume, const char *remedy)
{
    struct client client;

    int err = client_open_serving(volume, &client);
    if (err)
        return err == -ESRCH ? 0 : err;
    client_close(&client);
    return log_fail(-EBUSY, "%s is already mounted on %s, by process %d: %s", volume, client.dir,
                    (int)client.pid, remedy);
}

static int explain(const struct client *client, int err)
{
    if (!err || err == -ECONNRESET)
        return err;
    return log_errno(err, "%s: lost touch with its daemon, process %d", client->volume,
                     (int)client->pid);
}

int client_send(struct client *client, const struct command *command)
{
    const struct message message = {.type = MESSAGE_COMMAND, .command = *command};

    if (client->version == 1 && command->kind > COMMAND_STOP)
        return log_fail(-EPROTONOSUPPORT,
                        "%s: an older piggyfs serves it, which cannot do that: unmount %s, and "
                        "mount it again",
                        client->volume, client->dir);
    client->expects_quick_answer = command->kind == COMMAND_STATUS;
    return explain(client, channel_send(client->fd, &message));
}

/* 0 if it cannot be told. */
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

        for (uint64_t began = clock_ms(); clock_ms() - began < STUCK_MS;)
            if (channel_ready(client->fd, POLLIN, TICK_MS))
                return 0;
        if (processor_ms(client->pid) < used_ms + WORKING_MS)
            break;
    }
    return report_silence(client, -ETIMEDOUT);
}

int client_receive(struct client *client, const struct heal_progress *progress, struct result *out)
{
    char phase[128] = "";
    uint64_t done = 0, total = 0;

    for (;;) {
        struct message in;

        if (progress && !progress->report(progress->arg, phase, done, total))
            return -ECANCELED;
        int err = client->expects_quick_answer ? await_quick_answer(client) : 0;
        if (err)
            return err;
        if (!channel_ready(client->fd, POLLIN, TICK_MS))
            continue;
        err = channel_receive(client->fd, UINT32_MAX, &in);
        if (err)
            return explain(client, err);

        if (in.type == MESSAGE_RESULT || in.type == MESSAGE_RESULT_1) {
            *out = in.result;
            return in.err;
        }
        if (in.type == MESSAGE_LINE)
            log_info("%s", in.text);
        if (in.type == MESSAGE_PROGRESS) {
            (void)snprintf(phase, sizeof phase, "%s", in.text);
            done = in.done;
            total = in.total;
        }
        message_free(&in);
    }
}
