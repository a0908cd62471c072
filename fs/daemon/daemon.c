/* What 'piggyfs mount' runs. It opens the layers from the store up, mounts, and then sleeps until a
 * signal asks it to end. An unmount and COMMAND_STOP send that signal too, so every end takes the
 * same path.
 *
 * The control socket is the first thing to open and the last to close. So a client never takes the
 * volume for unused while the daemon still holds it. */
#include "fs/daemon/daemon.h"

#include "fs/base/child.h"
#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/control/client.h"
#include "fs/control/server.h"
#include "fs/crypt/supply.h"
#include "fs/daemon/hook.h"
#include "fs/files/files.h"
#include "fs/fuse/pages.h"
#include "fs/fuse/waits.h"
#include "fs/snapshots/scheduler.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <string.h>
#include <unistd.h>

/* For how many of a node's deadlines an ending daemon waits for disks to wake. */
#define STOP_DEADLINES 5

/* A part is NULL until it is open, and stays so if starting fails before that. */
struct daemon {
    const struct daemon_options *options;
    struct server *server;
    struct store *store;
    struct hook *hook;
    struct heal *heal;
    struct files *files;
    struct scheduler *scheduler; /* Only a writable mount has one. */
    struct pages *pages;
    struct waits *request_waits;
    struct session *session;
    struct command_target target; /* Once all of those are open. */
};

/* Ask the main thread to end the daemon. It has SIGTERM blocked, and waits for it. */
static void signal_stop(void *arg)
{
    (void)arg;
    if (kill(getpid(), SIGTERM))
        die("cannot signal the daemon");
}

static int open_heal(struct daemon *daemon)
{
    const struct daemon_options *options = daemon->options;
    struct heal_options heal = options->heal;

    heal.background = true;
    if (options->on_event) {
        int err = hook_open(options->on_event, options->session.volume, &daemon->hook);
        if (err)
            return err;
        heal.on_event = hook_notify;
        heal.event_arg = daemon->hook;
    }
    return heal_open(daemon->store, &heal, &daemon->heal);
}

/* After a failure, unmount_and_close closes whatever was opened. */
static int open_and_mount(struct daemon *daemon)
{
    struct session_options session = daemon->options->session;
    const struct store_options store = {
        .mode = session.read_only ? STORE_READ : STORE_WRITE,
        .deadline_ms = daemon->options->deadline_ms,
        .wait_ms = CLIENT_LOCK_WAIT_MS,
        .undo_receive = true,
        .mount_point = session.dir,
    };

    /* These two make descriptor tables of their own, which must not hold a node's files. */
    int err = child_isolate(daemon->options->foreground);
    if (!err)
        err = pages_open(&daemon->pages);
    if (!err)
        err = store_open(session.volume, &store, &daemon->store);
    supply_forget();
    if (!err)
        err = open_heal(daemon);
    if (!err)
        err = files_open(daemon->store, &daemon->files);
    if (!err && store_writable(daemon->store))
        err = scheduler_open(daemon->store, &daemon->scheduler);
    if (err)
        return err;

    if (!session.read_only && !store_writable(daemon->store)) {
        log_warn("%s cannot be written now, so it is mounted read-only: run 'piggyfs status' on it",
                 session.volume);
        session.read_only = true;
    }
    session.answers_opens = files_has_snapshots(daemon->files) ||
                            (daemon->scheduler && scheduler_is_on(daemon->scheduler));
    session.pages = daemon->pages;
    session.waits = daemon->request_waits;
    session.ended = signal_stop;
    return session_start(daemon->files, &session, &daemon->session);
}

/* Every step is taken, whatever fails before it. Waits for silent nodes are bounded from here on,
 * or a dead disk would keep the daemon from ending. */
static int unmount_and_close(struct daemon *daemon)
{
    uint64_t deadline_ms = daemon->options->deadline_ms;
    if (!deadline_ms)
        deadline_ms = STORE_DEADLINE_MS;
    uint64_t ends_ms = clock_ms() + STOP_DEADLINES * deadline_ms;

    /* The requests' waits end with the mount, but this thread still has the store to close after
     * that. So it has waits of its own. */
    struct waits *closing_waits = waits_new();
    waits_end_at(closing_waits, ends_ms);
    waits_end_at(daemon->request_waits, ends_ms);
    waits_watch_background(closing_waits);

    server_drain(daemon->server);
    scheduler_close(daemon->scheduler);
    int session_err = session_stop(daemon->session);
    pages_close(daemon->pages);
    int files_err = files_close(daemon->files);
    if (daemon->heal)
        heal_close(daemon->heal);
    hook_close(daemon->hook);
    child_end_isolation();
    int store_err = daemon->store ? store_close(daemon->store) : 0;
    waits_unwatch();
    waits_free(closing_waits);

    if (store_err)
        return store_err;
    if (session_err)
        return session_err;
    return files_err;
}

/* Let go of the caller's streams before it returns, or a pipe that reads them would never end. */
static int leave_caller(int ready_fd)
{
    int null = open("/dev/null", O_RDWR | O_CLOEXEC);
    int err = 0;

    if (null < 0)
        return log_errno(-errno, "cannot open /dev/null");
    log_set_sink(LOG_TO_SYSLOG);
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
        if (dup2(null, fd) < 0)
            err = log_errno(-errno, "cannot leave the terminal");
    close(null);
    if (!err && write(ready_fd, "", 1) != 1)
        err = log_errno(-errno, "the mount command has gone, so the volume is closed again");
    close(ready_fd);
    return err;
}

/* The daemon's whole life. `ready_fd` is the pipe to the waiting mount command, or -1 in the
 * foreground. */
static int serve(const struct daemon_options *options, int ready_fd)
{
    const char *volume = options->session.volume, *dir = options->session.dir;
    struct daemon daemon = {.options = options};
    sigset_t stops;
    int number;

    /* Blocked from the start, a signal that comes while the volume is being opened waits for
     * sigwait, and the volume is still closed in order. */
    sigemptyset(&stops);
    sigaddset(&stops, SIGTERM);
    sigaddset(&stops, SIGINT);
    if (signal(SIGHUP, SIG_IGN) != SIG_IGN) /* Honour nohup. */
        sigaddset(&stops, SIGHUP);
    if (sigprocmask(SIG_BLOCK, &stops, NULL) || signal(SIGPIPE, SIG_IGN) == SIG_ERR || chdir("/"))
        return log_errno(-errno, "cannot become a daemon");

    int err = server_open(volume, dir, signal_stop, NULL, &daemon.server);
    if (err)
        return err;
    daemon.request_waits = waits_new();
    err = open_and_mount(&daemon);
    if (!err && ready_fd >= 0)
        err = leave_caller(ready_fd);
    if (!err) {
        daemon.target = (struct command_target){.store = daemon.store,
                                                .heal = daemon.heal,
                                                .files = daemon.files,
                                                .scheduler = daemon.scheduler,
                                                .mounted = true};
        server_serve(daemon.server, &daemon.target);
        log_info("%s is mounted on %s", volume, dir);
        err = -sigwait(&stops, &number);
    }

    int close_err = unmount_and_close(&daemon);
    if (close_err)
        log_errno(close_err, "%s was not closed cleanly", volume);
    else if (!err)
        log_info("%s is unmounted", volume);
    server_close(daemon.server, close_err);
    waits_free(daemon.request_waits);
    return err ? err : close_err;
}

/* In the mount command. The daemon writes one byte once the mount serves, so a pipe that ends with
 * none means that it has failed. */
static int await_ready(pid_t pid, int ready_fd)
{
    char byte;
    ssize_t got = TEMP_FAILURE_RETRY(read(ready_fd, &byte, 1));

    close(ready_fd);
    if (got == 1)
        return 0;
    int code = child_wait(pid, -1);
    if (code > 128)
        log_error("the daemon died while starting: %s", strsignal(code - 128));
    return -EIO; /* Otherwise it has said why. */
}

/* The daemon will have no terminal, and neither our directory nor our descriptors. */
static int fetch_passphrase(const char *volume)
{
    struct passphrase *passphrase;

    return store_peek_encryption(volume) == STORE_ENCRYPTED ? supply_get(volume, &passphrase) : 0;
}

int daemon_run(const struct daemon_options *options)
{
    int ready[2];

    int err = client_exclude(options->session.volume, "use that mount, or unmount it first");
    if (!err)
        err = session_prepare(&options->session);
    if (!err)
        err = fetch_passphrase(options->session.volume);
    if (err)
        return err;
    if (options->foreground)
        return serve(options, -1);

    if (pipe2(ready, O_CLOEXEC))
        return log_errno(-errno, "cannot start the daemon");
    pid_t pid = fork();
    if (pid < 0)
        return log_errno(-errno, "cannot start the daemon");
    if (pid) {
        close(ready[1]);
        return await_ready(pid, ready[0]);
    }

    /* A descriptor of the caller's, such as a script's lock, must not be held for years. */
    const int ready_fd = STDERR_FILENO + 1;
    if (setsid() < 0 || dup3(ready[1], ready_fd, O_CLOEXEC) < 0)
        return log_errno(-errno, "cannot become a daemon");
    closefrom(ready_fd + 1);
    return serve(options, ready_fd);
}
