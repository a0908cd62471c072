/* Mounting and unmounting through libfuse, for the daemon's main thread. Requests are served
 * meanwhile by the threads of loop.c. */
#include "fs/fuse/session.h"

#include "fs/base/child.h"
#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/mounts.h"
#include "fs/base/util.h"
#include "fs/fuse/loop.h"
#include "fs/fuse/ops.h"
#include "fs/fuse/wire.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/statfs.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#define DEVICE "/dev/fuse"
#define FUSE_CONF "/etc/fuse.conf"

enum {
    TICK_MS = 10,          /* How often a wait checks whether the loop has ended. */
    LAST_ANSWER_MS = 5000, /* For a child that called the mount, once the loop has ended. */
    LINGER_MS = 1000,      /* For the requests that are under way when files are still open. */
};

struct session {
    struct session_options options;
    struct ops_context ops;
    struct fuse_session *fuse;
    dev_t device; /* The mount's, or 0 if it is not known. */
    pthread_t loop;
    bool looping;      /* That thread was started. */
    atomic_bool ended; /* Its loop has returned, */
    int loop_result;   /* with this. */
};

/* Whether fusermount3 lets a user who is not root mount with allow_other. */
static bool users_may_share(void)
{
    const char *setting = "user_allow_other";
    char line[256];
    bool found = false;
    FILE *conf = fopen(FUSE_CONF, "re");

    if (!conf)
        return errno != ENOENT; /* fusermount3 may be able to read what we cannot. */
    while (!found && fgets(line, sizeof line, conf))
        found = strncmp(line + strspn(line, " \t"), setting, strlen(setting)) == 0;
    (void)fclose(conf);
    return found;
}

/* Find the usual reasons why mounting would fail, in order to say what to do about them. */
static int check_device(bool for_others)
{
    int fd = open(DEVICE, O_RDWR | O_CLOEXEC);

    if (fd < 0 && (errno == EACCES || errno == EPERM))
        return log_fail(-EACCES, "no access to " DEVICE ": have root run 'chmod 666 " DEVICE
                                 "', or start the container with '--device " DEVICE "'");
    if (fd < 0)
        return log_errno(-errno, "run 'modprobe fuse', or start the container with "
                                 "'--device " DEVICE "': cannot open " DEVICE);
    close(fd);
    if (for_others && geteuid() && !users_may_share())
        return log_fail(-EPERM, "allow_other and allow_root need the line 'user_allow_other' "
                                "in " FUSE_CONF ": have root add it, or mount without them");
    return 0;
}

int session_prepare(const struct session_options *options)
{
    const char *dir = options->dir;
    struct mount mount;
    struct stat st;

    int err = check_device(options->for_others);
    /* A daemon that is killed leaves its mount behind, and several may lie on top of each other. */
    while (!err && !mounts_on(dir, &mount) && mount.ours) {
        if (!mounts_dead(&mount))
            return log_fail(-EBUSY,
                            "%s is already mounted on %s: unmount it, or choose another "
                            "directory",
                            mount.volume, dir);
        log_info("%s: clearing the mount of a daemon that has died", dir);
        err = mounts_unmount(dir, UNMOUNT_LAZY);
    }
    if (err)
        return err;

    if (stat(dir, &st)) {
        if (errno == ENOENT)
            return log_fail(-ENOENT, "the mount point %s does not exist: make it with mkdir", dir);
        return log_errno(-errno, "cannot use %s as a mount point", dir);
    }
    if (!S_ISDIR(st.st_mode))
        return log_fail(-ENOTDIR, "the mount point %s is not a directory: give an empty one", dir);
    if (geteuid() && access(dir, W_OK))
        return log_fail(-EACCES, "you may not write to the mount point %s: give one that you own",
                        dir);
    return 0;
}

/* Put libfuse's messages in our log, without their newline. */
static void log_libfuse(enum fuse_log_level level, const char *format, va_list args)
{
    char line[1024];

    (void)level;
    if (vsnprintf(line, sizeof line, format, args) > 0)
        log_info("%.*s", (int)strcspn(line, "\n"), line);
}

static int make_session(struct session *session)
{
    const struct session_options *options = &session->options;
    struct fuse_args args = FUSE_ARGS_INIT(0, NULL);
    char *source = mem_printf("fsname=%s", options->volume), *list = NULL;

    if (fuse_opt_add_opt(&list, OPS_MOUNT_OPTIONS ",subtype=" MOUNTS_SUBTYPE) ||
        fuse_opt_add_opt_escaped(&list, source) ||
        (options->read_only && fuse_opt_add_opt(&list, "ro")) ||
        (!options->atime && fuse_opt_add_opt(&list, "noatime")) ||
        (options->kernel && fuse_opt_add_opt(&list, options->kernel)) ||
        fuse_opt_add_arg(&args, "piggyfs") || fuse_opt_add_arg(&args, "-o") ||
        fuse_opt_add_arg(&args, list))
        die("out of memory");

    fuse_set_log_func(log_libfuse);
    session->fuse =
        fuse_session_new(&args, ops_table(), sizeof(struct fuse_lowlevel_ops), &session->ops);
    fuse_opt_free_args(&args);
    free(list);
    free(source);
    return session->fuse ? 0 : log_fail(-EINVAL, "libfuse refuses these mount options");
}

static void *run_loop(void *arg)
{
    struct session *session = arg;

    session->loop_result = loop_run(session->fuse, session->ops.waits);
    session->ended = true;
    session->options.ended(session->options.arg);
    return NULL;
}

/* This and the next run in a child of call_mount, and return its exit code: 0 or an errno. */
static int ask_statfs(const void *dir)
{
    struct statfs ignored;

    return statfs(dir, &ignored) ? errno : 0;
}

static int ask_syncfs(const void *dir)
{
    int fd = open(dir, O_RDONLY | O_DIRECTORY);

    if (fd < 0 || syncfs(fd))
        return errno;
    return 0;
}

/* A call to our own mount takes a process of its own: if we were killed while one of our threads
 * waited on it, neither could ever end. */
static int call_mount(struct session *session, const char *dir, int (*ask)(const void *dir))
{
    pid_t pid;

    int code = child_fork(ask, dir, &pid);
    if (code)
        return code;
    do {
        code = child_wait(pid, TICK_MS);
    } while (code == -ETIMEDOUT && !session->ended);
    /* Somebody may have unmounted it just as the child got its answer. */
    if (code == -ETIMEDOUT)
        code = child_wait(pid, LAST_ANSWER_MS);
    return code > 0 ? -code : code;
}

/* See OPS_READ_AHEAD_KIB. Only root may do this, and the mount works without it. */
static void raise_read_ahead(dev_t device)
{
    char *path = mem_printf("/sys/class/bdi/%u:%u/read_ahead_kb", major(device), minor(device));
    int fd = open(path, O_WRONLY | O_CLOEXEC);

    if (fd >= 0) {
        (void)dprintf(fd, "%d", OPS_READ_AHEAD_KIB);
        close(fd);
    }
    free(path);
}

/* Mount, start the loop, and wait until a request has been answered. After a failure, session_stop
 * undoes as much as was done. */
static int start_serving(struct session *session)
{
    const char *dir = session->options.dir;
    struct mount mount;

    if (fuse_session_mount(session->fuse, dir))
        return log_fail(-EPERM,
                        "cannot mount on %s: that needs fusermount3 (Debian package fuse3), and "
                        "in a container the capability SYS_ADMIN",
                        dir);
    if (!mounts_on(dir, &mount))
        session->device = mount.device;
    session->ops.session = session->fuse;
    int err = wire_offer_to_clear_setid(session->fuse);
    if (err)
        return log_errno(err, "cannot set up the mount on %s", dir);
    err = pages_attach(session->ops.pages, fuse_session_fd(session->fuse));
    if (!err)
        err = thread_start(&session->loop, "fuse", run_loop, session);
    if (err)
        return err;
    session->looping = true;

    err = call_mount(session, dir, ask_statfs);
    if (err)
        return log_errno(err, "the mount on %s does not answer", dir);
    raise_read_ahead(session->device);
    return 0;
}

int session_start(struct files *files, const struct session_options *options, struct session **out)
{
    struct session *session = mem_zalloc(1, sizeof *session);

    session->options = *options;
    session->ops.files = files;
    session->ops.pages = options->pages;
    session->ops.waits = options->waits;
    session->ops.answers_opens = options->answers_opens && !options->read_only;
    session->ops.atime = options->atime && !options->read_only;
    session->ops.writeback = options->writeback && !options->read_only;
    int err = make_session(session);
    if (!err)
        err = start_serving(session);
    if (err)
        (void)session_stop(session);
    else
        *out = session;
    return err;
}

/* Whether the kernel has ended the connection. Until then our device number is not reused. */
static bool disconnected(struct session *session)
{
    struct pollfd watch = {.fd = fuse_session_fd(session->fuse)};

    return poll(&watch, 1, 0) > 0;
}

/* Where the mount is now, if that path still leads to it: it may have been moved or covered. */
static bool find_mount(struct session *session, struct mount *out)
{
    struct mount found;

    return session->device && !disconnected(session) &&
           !mounts_of_device(session->device, &found) && !mounts_on(found.dir, out) &&
           out->device == session->device;
}

/* Have the kernel send the dirty pages of shared maps, and then detach each place where we are
 * mounted. There may be several, through bind mounts. */
static int leave_mount(struct session *session)
{
    struct mount mount;
    int err = 0;

    if (session->looping && !session->ended && find_mount(session, &mount)) {
        err = call_mount(session, mount.dir, ask_syncfs);
        if (err && find_mount(session, &mount))
            log_errno(err, "%s: cannot take the pages of shared maps from the kernel", mount.dir);
        else
            err = 0; /* Someone unmounted it meanwhile, which does the same. */
    }
    while (find_mount(session, &mount) && !mounts_unmount(mount.dir, UNMOUNT_LAZY))
        continue;
    return err;
}

/* Whether to go on serving a mount that is detached, but on which files are still open. syncfs may
 * return before the kernel has sent its dirty pages, and they may wait for the nodes. */
static bool should_linger(struct session *session, uint64_t began_ms)
{
    struct ops_context *ops = &session->ops;

    if (session->ended)
        return false;
    if (clock_ms() < began_ms + LINGER_MS)
        return true;
    if (waits_are_over(ops->waits))
        return false;
    return ops->writebacks_running || clock_ms() < ops->writeback_ended_ms + LINGER_MS;
}

/* The loop ends by itself once the last file is closed. If that takes too long, it is ended
 * here. */
static int end_loop(struct session *session)
{
    const char *dir = session->options.dir;

    uint64_t began_ms = clock_ms();
    while (should_linger(session, began_ms))
        clock_sleep_ms(TICK_MS);
    if (!session->ended) {
        waits_end(session->ops.waits);
        pages_wind_down(session->ops.pages);
        fuse_session_exit(session->fuse);
    }
    thread_join(session->loop);
    if (session->loop_result < 0)
        return log_errno(session->loop_result, "%s: cannot serve the mount", dir);
    if (session->ops.writeback_cut_off)
        return log_fail(-EIO,
                        "%s: the nodes did not answer in time, so changes to mapped files that "
                        "were not synced are lost",
                        dir);
    return 0;
}

int session_stop(struct session *session)
{
    struct mount mount;
    int err = 0;

    if (!session)
        return 0;
    if (session->fuse) {
        err = leave_mount(session);
        if (session->looping) {
            int loop_err = end_loop(session);
            if (!err)
                err = loop_err;
        }

        /* While connected, libfuse unmounts by path, which may lead to another's mount by now. */
        if (disconnected(session) || mounts_on(session->options.dir, &mount) == -ENOENT)
            fuse_session_unmount(session->fuse);
        fuse_session_destroy(session->fuse);
    }
    free(session);
    return err;
}
