#include "fs/fuse/child.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/pool.h"
#include "fs/base/util.h"

#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

/* A child gets a copy of each of our descriptors, and closing one may wait for its filesystem,
 * which may hang. So the daemon's children come from a thread that has a table of its own. */
static struct pool *nursery;

struct birth {
    const char *const *argv;
    int (*run)(const void *arg);
    const void *arg;
    pid_t pid;
    int err;
};

static void leave_files(void *keep_streams)
{
    if (unshare(CLONE_FILES))
        return; /* A sandbox may forbid it, and only a hung node will notice. */
    closefrom(STDERR_FILENO + 1);
    int null = *(bool *)keep_streams ? -1 : open("/dev/null", O_RDWR);
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO && !*(bool *)keep_streams; fd++)
        if (dup2(null, fd) < 0)
            close(fd);
}

static void in_nursery(void (*job)(void *arg), void *arg)
{
    if (!nursery) {
        job(arg);
        return;
    }
    pool_run(nursery, job, arg);
    pool_drain(nursery);
}

int child_isolate(bool keep_streams)
{
    int err = pool_open("nursery", 1, &nursery);

    if (!err)
        in_nursery(leave_files, &keep_streams);
    return err;
}

void child_end_isolation(void)
{
    pool_close(nursery);
    nursery = NULL;
}

static void spawn(void *arg)
{
    struct birth *birth = arg;
    posix_spawn_file_actions_t files;
    posix_spawnattr_t settings;
    sigset_t none, all;

    sigemptyset(&none);
    sigfillset(&all);
    if (posix_spawn_file_actions_init(&files) || posix_spawnattr_init(&settings) ||
        posix_spawn_file_actions_addclosefrom_np(&files, STDERR_FILENO + 1) ||
        posix_spawnattr_setsigmask(&settings, &none) ||
        posix_spawnattr_setsigdefault(&settings, &all) ||
        posix_spawnattr_setflags(&settings, POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF))
        die("out of memory");

    birth->err = -posix_spawnp(&birth->pid, birth->argv[0], &files, &settings,
                               (char *const *)birth->argv, environ);
    (void)posix_spawn_file_actions_destroy(&files);
    (void)posix_spawnattr_destroy(&settings);
}

int child_start(const char *const *argv, pid_t *out)
{
    struct birth birth = {.argv = argv};

    in_nursery(spawn, &birth);
    *out = birth.pid;
    return birth.err ? log_errno(birth.err, "cannot run %s", argv[0]) : 0;
}

static void split(void *arg)
{
    struct birth *birth = arg;

    birth->pid = fork();
    birth->err = birth->pid < 0 ? -errno : 0;
    if (!birth->pid) {
        closefrom(0);
        _exit(birth->run(birth->arg));
    }
}

int child_fork(int (*run)(const void *arg), const void *arg, pid_t *out)
{
    struct birth birth = {.run = run, .arg = arg};

    in_nursery(split, &birth);
    *out = birth.pid;
    return birth.err ? log_errno(birth.err, "cannot start a process") : 0;
}

int child_wait(pid_t pid, int ms)
{
    for (uint64_t began = clock_ms();;) {
        int status;
        pid_t ended = waitpid(pid, &status, ms < 0 ? 0 : WNOHANG);
        uint64_t waited = clock_ms() - began;

        if (ended > 0)
            return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
        if (ended < 0 && errno != EINTR)
            return log_errno(-errno, "cannot wait for process %d", (int)pid);
        if (ms >= 0 && waited >= (uint64_t)ms)
            return -ETIMEDOUT;
        clock_sleep_ms(1 + min_u64(waited / 4, 50));
    }
}

int child_run(const char *const *argv)
{
    pid_t pid;
    int err = child_start(argv, &pid);

    return err ? err : child_wait(pid, -1);
}
