#include "fs/base/child.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/pool.h"
#include "fs/base/util.h"

#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <spawn.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#define KILLED_MS 100

/* A child gets a copy of each of our descriptors, and closing one may wait for its filesystem,
 * which may hang. So the daemon's children come from a thread that has a table of its own. */
static struct pool *nursery;

static bool streams_closed; /* So a child can report only to syslog. */
static rlim_t inherited_file_limit = RLIM_INFINITY;

/* posix_spawn returns only once the program is loaded, and cannot set limits. So it starts this
 * program, which is in memory, as a launcher with these arguments, and that runs the other. */
enum {
    LAUNCHER_NAME,
    LAUNCHER_LOG,
    LAUNCHER_FILE_LIMIT,
    LAUNCHER_LIMIT_S,
    LAUNCHER_PROGRAM,
};

struct birth {
    const char *const *argv;
    const int *streams; /* NULL for our own. */
    bool block_signals;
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

    streams_closed = !keep_streams;
    if (!err)
        in_nursery(leave_files, &keep_streams);
    return err;
}

void child_end_isolation(void)
{
    pool_close(nursery);
    nursery = NULL;
}

void child_raise_own_file_limit(void)
{
    struct rlimit files;

    if (getrlimit(RLIMIT_NOFILE, &files))
        return;
    inherited_file_limit = files.rlim_cur;
    files.rlim_cur = files.rlim_max;
    (void)setrlimit(RLIMIT_NOFILE, &files); /* We can work within the old one. */
}

int child_launcher_main(int argc, char **argv)
{
    struct rlimit files;

    if (argc <= LAUNCHER_PROGRAM)
        return CHILD_NOT_RUN;
    if (strcmp(argv[LAUNCHER_LOG], "syslog") == 0)
        log_set_sink(LOG_TO_SYSLOG);

    /* A program that uses select(2) cannot cope with more descriptors than it was meant to have. */
    if (!getrlimit(RLIMIT_NOFILE, &files)) {
        files.rlim_cur = min_u64(files.rlim_cur, strtoull(argv[LAUNCHER_FILE_LIMIT], NULL, 10));
        (void)setrlimit(RLIMIT_NOFILE, &files); /* Lowering it cannot fail. */
    }
    alarm((unsigned)strtoul(argv[LAUNCHER_LIMIT_S], NULL, 10));
    execvp(argv[LAUNCHER_PROGRAM], argv + LAUNCHER_PROGRAM);
    log_errno(-errno, "cannot run %s", argv[LAUNCHER_PROGRAM]);
    return CHILD_NOT_RUN;
}

static void spawn_self(void *arg)
{
    struct birth *birth = arg;
    posix_spawn_file_actions_t files;
    posix_spawnattr_t settings;
    sigset_t none, all;

    sigemptyset(&none);
    sigfillset(&all);
    if (posix_spawn_file_actions_init(&files) || posix_spawnattr_init(&settings))
        die("out of memory");
    for (int fd = STDIN_FILENO; birth->streams && fd <= STDERR_FILENO; fd++)
        if (posix_spawn_file_actions_adddup2(&files, birth->streams[fd], fd))
            die("out of memory");
    if (posix_spawn_file_actions_addclosefrom_np(&files, STDERR_FILENO + 1) ||
        posix_spawnattr_setsigmask(&settings, birth->block_signals ? &all : &none) ||
        posix_spawnattr_setsigdefault(&settings, &all) ||
        posix_spawnattr_setflags(&settings, POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF))
        die("out of memory");

    birth->err = -posix_spawn(&birth->pid, "/proc/self/exe", &files, &settings,
                              (char *const *)birth->argv, environ);
    (void)posix_spawn_file_actions_destroy(&files);
    (void)posix_spawnattr_destroy(&settings);
}

int child_start(const char *const *argv, unsigned limit_s, pid_t *out)
{
    char *file_limit = mem_printf("%llu", (unsigned long long)inherited_file_limit);
    char *seconds = mem_printf("%u", limit_s);
    size_t count = 0;

    while (argv[count])
        count++;
    const char **launcher = mem_zalloc(LAUNCHER_PROGRAM + count + 1, sizeof *launcher);
    launcher[LAUNCHER_NAME] = CHILD_LAUNCHER_NAME;
    launcher[LAUNCHER_LOG] = streams_closed ? "syslog" : "stderr";
    launcher[LAUNCHER_FILE_LIMIT] = file_limit;
    launcher[LAUNCHER_LIMIT_S] = seconds;
    memcpy(launcher + LAUNCHER_PROGRAM, argv, count * sizeof *argv);

    struct birth birth = {.argv = launcher};
    in_nursery(spawn_self, &birth);
    *out = birth.pid;
    free(launcher);
    free(seconds);
    free(file_limit);
    return birth.err ? log_errno(birth.err, "cannot run %s", argv[0]) : 0;
}

int child_start_self(const char *name, const int streams[3], pid_t *out)
{
    const char *const argv[] = {name, NULL};
    struct birth birth = {.argv = argv, .streams = streams, .block_signals = true};

    spawn_self(&birth);
    *out = birth.pid;
    return birth.err;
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

int child_ask(int (*run)(const void *arg), const void *arg, int ms)
{
    pid_t pid;

    int err = child_fork(run, arg, &pid);
    if (err)
        return err;
    int code = child_wait(pid, ms);
    if (code == -ETIMEDOUT && !kill(pid, SIGKILL))
        (void)child_wait(pid, KILLED_MS); /* The kernel may keep it until its call is answered. */
    return code;
}

int child_run(const char *const *argv)
{
    pid_t pid;
    int err = child_start(argv, 0, &pid);

    return err ? err : child_wait(pid, -1);
}
