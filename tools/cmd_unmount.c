/* piggyfs unmount, and the helper of umount(8). The daemon closes the volume only after the kernel
 * has let go of the mount, so these wait for it, and report how that went. */
#include "fs/base/child.h"
#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/mounts.h"
#include "fs/control/client.h"
#include "tools/cli.h"
#include "tools/locate.h"

#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

enum {
    EXIT_MS = 10000,
    REAP_MS = 200,
    NOTICE_MS = 1000, /* For a daemon to notice that it was unmounted. */
};

/* A copy of the mount in another namespace keeps the kernel from ending the daemon. */
static void stop_daemon(const char *volume)
{
    struct result ignored = {0};
    struct client *client;

    if (client_open(volume, &client))
        return;
    if (!client_send(client, &(struct command){.kind = COMMAND_STOP}))
        (void)client_receive(client, NULL, &ignored); /* It may well be gone already. */
    result_free(&ignored);
    client_close(client);
}

/* A thread that waits for a hung node can keep the process from going, long after it has exited. */
static bool has_exited(pid_t pid)
{
    char path[64], target;

    snprintf(path, sizeof path, "/proc/%d/exe", (int)pid);
    return readlink(path, &target, 1) < 0 && errno == ENOENT;
}

/* The volume is closed by now, so this is only for scripts that look for the process. */
static void await_exit(pid_t pid)
{
    bool detached = pid > 0 && getsid(pid) == pid;
    int fd = (int)syscall(SYS_pidfd_open, pid, 0);

    if (fd < 0)
        return;
    for (uint64_t began = clock_ms(); clock_ms() - began < EXIT_MS;) {
        bool exited = has_exited(pid);
        struct pollfd watch = {.fd = fd, .events = POLLIN};

        if (poll(&watch, 1, REAP_MS) > 0 || exited)
            break;
    }
    close(fd);
    for (uint64_t began = clock_ms(); detached && !kill(pid, 0) && clock_ms() - began < REAP_MS;)
        clock_sleep_ms(2);
}

static int unmount_last(const struct mount *mount)
{
    struct mount other;

    int err = mounts_unmount(mount->dir, UNMOUNT_IF_IDLE);
    if (!err && !mounts_of_device(mount->device, &other) && other.ours &&
        !strcmp(other.volume, mount->volume))
        return log_fail(-EBUSY, "%s is unmounted, but %s is still mounted on %s: unmount that too",
                        mount->dir, mount->volume, other.dir);
    return err;
}

/* After an upgrade. Such a daemon cannot be asked how its closing went, only watched. */
static int unmount_other_version(const struct mount *mount, pid_t pid)
{
    bool told_to_stop = false;

    int err = unmount_last(mount);
    if (err)
        return err;
    if (pid <= 0)
        return log_fail(-ESRCH,
                        "%s is unmounted, but its daemon is in another PID namespace, so there is "
                        "no telling when it has finished",
                        mount->dir);
    for (uint64_t began = clock_ms(); !has_exited(pid); clock_sleep_ms(10))
        if (!told_to_stop && clock_ms() - began > NOTICE_MS)
            told_to_stop = kill(pid, SIGTERM) == 0; /* For the reason that stop_daemon has. */
    await_exit(pid);
    log_info("%s is unmounted. Its daemon was of another version, and says only in its log if it "
             "failed while closing",
             mount->dir);
    return 0;
}

static int unmount_served(const struct mount *mount, struct client *client)
{
    struct result result = {0};

    int err = client_send(client, &(struct command){.kind = COMMAND_AWAIT});
    if (!err)
        err = unmount_last(mount);
    if (err)
        return err;

    /* A daemon that has answered has gone, and the socket may be a new one's. */
    if (!client_await_answer(client, NOTICE_MS))
        stop_daemon(mount->volume);
    err = client_receive(client, NULL, &result);
    result_free(&result);
    await_exit(client_pid(client));
    if (err)
        log_error("%s is unmounted, but its daemon %s. What was synced is safe, but later changes "
                  "may be lost: run 'piggyfs status' on %s",
                  mount->dir, err == -ECONNRESET ? "died" : "failed while closing", mount->volume);
    return err;
}

static int unmount(const struct mount *mount)
{
    struct client *client;

    int err = client_open_any_version(mount->volume, &client);
    if (!err || err == -EPROTONOSUPPORT) {
        /* A mount that was left by a crash can lie beside the volume's live one. */
        if (strcmp(client_dir(client), mount->dir) != 0 && mounts_dead(mount))
            err = -ESRCH;
        else if (err)
            err = unmount_other_version(mount, client_pid(client));
        else
            err = unmount_served(mount, client);
        client_close(client);
    }
    if (err != -ESRCH)
        return err;

    bool dead = mounts_dead(mount);
    err = mounts_unmount(mount->dir, dead ? UNMOUNT_LAZY : UNMOUNT_IF_IDLE);
    if (!err && dead)
        log_warn("%s: its daemon had died. What was synced is safe, and the next mount recovers it",
                 mount->dir);
    else if (!err)
        err = log_fail(-ESRCH,
                       "%s is unmounted, but its daemon is in another network namespace, "
                       "so there is no telling when it has finished",
                       mount->dir);
    return err;
}

/* A path inside a mount is refused, as umount(8) does: it may be where another was expected. */
static int unmount_by_name(const char *name)
{
    struct located found;

    int err = locate(name, &found);
    if (err)
        return CLI_FAILED;
    if (found.kind == LOCATE_MOUNT_POINT || !mounts_of_volume(found.path, &found.mount))
        err = unmount(&found.mount);
    else if (found.kind == LOCATE_INSIDE || found.kind == LOCATE_UNREACHABLE)
        err =
            log_fail(-EINVAL, "%s is not a mount point: to unmount the volume it lies in, give %s",
                     found.path, found.mount.dir);
    else
        err = log_fail(-EINVAL,
                       "%s is not mounted as a piggyfs volume: 'findmnt -t fuse.piggyfs' "
                       "lists those that are",
                       found.path);
    return err ? CLI_FAILED : CLI_OK;
}

static const char about[] =
    "Unmount a volume, and return once everything is durable and its daemon has gone.\n"
    "DIR is the mount point, or the volume file.\n";

int cmd_unmount(int argc, char **argv)
{
    const struct cli_command syntax = {"unmount", "DIR", about, 1, 1, NULL};
    struct cli_operands operands;

    int code = cli_parse(&syntax, argc, argv, &operands);
    return code == CLI_RUN ? unmount_by_name(operands.at[0]) : code;
}

/* Makes umount(8) wait too, so that a shutdown takes the disks away only after the last write. */
int cmd_unmount_helper(int argc, char **argv)
{
    bool lazy = false, force = false, ignored = false;
    const char *type = NULL;
    const struct cli_option options[] = {
        {.letter = 'l', .flag = &lazy, .help = "detach it now, and do not wait"},
        {.letter = 'f', .flag = &force, .help = "fail its requests, and do not wait"},
        {.letter = 'n', .flag = &ignored},
        {.letter = 'r', .flag = &ignored},
        {.letter = 'v', .flag = &ignored},
        {.letter = 't', .text = &type},
        {0},
    };
    const struct cli_command syntax = {"unmount", "DIR", about, 1, 1, options};
    struct cli_operands operands;

    int code = cli_parse(&syntax, argc, argv, &operands);
    if (code != CLI_RUN)
        return code;
    if (!lazy && !force)
        return unmount_by_name(operands.at[0]);

    /* With -i, umount does not call this helper again. */
    const char *flags = "-icl";
    if (force)
        flags = lazy ? "-icfl" : "-icf";
    return child_run((const char *[]){"umount", flags, "--", operands.at[0], NULL}) ? CLI_FAILED
                                                                                    : CLI_OK;
}
