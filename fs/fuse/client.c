#include "fs/fuse/client.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/fuse/channel.h"
#include "fs/fuse/mounts.h"

#include <errno.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

enum {
    RETRY_MS = 20,
    TICK_MS = 200,
    NOTICE_MS = 2000, /* For a daemon to notice that it was unmounted. */
    SETTLE_MS = 600000,
};

/* Once the volume file is gone, only the mount can say whose it was. */
static bool mounted_by(const char *volume, uid_t uid)
{
    struct mount mount;

    return access(volume, F_OK) && !mounts_of_volume(volume, &mount) && mount.owner == uid;
}

static int read_hello(struct client *client)
{
    struct message hello;
    struct ucred peer;

    if (!channel_trusted(client->fd, client->volume, &peer) &&
        !mounted_by(client->volume, peer.uid)) {
        log_warn("%s: ignoring process %d, which holds the control socket but belongs to user %u",
                 client->volume, (int)peer.pid, (unsigned)peer.uid);
        return -ESRCH;
    }
    client->pid = peer.pid;

    int err = channel_receive(client->fd, 2 * sizeof client->dir, &hello);
    if (err)
        return err;
    if (hello.type != MESSAGE_HELLO)
        err = -EBADMSG;
    else if (hello.phase == MESSAGE_DENIED)
        err = -EACCES;
    else if (hello.version != MESSAGE_VERSION)
        err = -EPROTONOSUPPORT;
    else
        (void)snprintf(client->dir, sizeof client->dir, "%s", hello.text);
    client->phase = hello.phase;
    message_free(&hello);
    return err;
}

static int try_open(const char *volume, struct client *out)
{
    *out = (struct client){.volume = volume, .fd = channel_connect(volume)};
    int err = out->fd == -ECONNREFUSED ? -ESRCH : out->fd < 0 ? out->fd : read_hello(out);

    if (err)
        client_close(out);
    return err;
}

int client_open(const char *volume, struct client *out)
{
    uint64_t began = clock_ms();
    int err;

    /* A daemon hangs up without a word while it dies, and when it has too many requests. */
    while ((err = try_open(volume, out)) == -ECONNRESET &&
           clock_ms() - began < CHANNEL_PATIENCE_S * UINT64_C(1000))
        clock_sleep_ms(RETRY_MS);

    switch (err) {
    case 0:
    case -ESRCH:
        return err;
    case -EACCES:
        return log_fail(err, "%s: permission denied: only its owner and root may manage a volume",
                        volume);
    case -EPROTONOSUPPORT:
        return log_fail(err,
                        "%s: another version of piggyfs serves it: run umount, then mount it again",
                        volume);
    default:
        return log_errno(err, "%s: its daemon, process %d, does not answer", volume, (int)out->pid);
    }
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

int client_send(struct client *client, const struct request *request)
{
    const struct message message = {.type = MESSAGE_REQUEST, .request = *request};

    return explain(client, channel_send(client->fd, &message));
}

int client_receive(struct client *client, const struct heal_progress *progress, struct result *out)
{
    char phase[128] = "";
    uint64_t done = 0, total = 0;

    for (;;) {
        struct message in;

        if (progress && !progress->report(progress->arg, phase, done, total))
            return -ECANCELED;
        if (!channel_ready(client->fd, POLLIN, TICK_MS))
            continue;
        int err = channel_receive(client->fd, UINT32_MAX, &in);
        if (err)
            return explain(client, err);

        if (in.type == MESSAGE_RESULT) {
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
