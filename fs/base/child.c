/* Starting and awaiting other processes: the on_event program, fusermount3, and copies of this one
 * that make a call which might hang. A hung disk or mount then holds up the child and not us. */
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

#define KILLED_MS 100 /* How long to wait for a child that we have killed. */

/* A child gets a copy of each of our descriptors, and closing one may wait for its filesystem,
 * which may hang. So the daemon's children come from a thread that has a table of its own.
 * NULL outside child_isolate, when the calling thread starts them. */
static struct pool *spawner;

static bool streams_closed; /* So a child can report only to syslog. */

/* The soft limit before child_raise_own_file_limit, which children get back. */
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

/* One child to be started, as a job that can be handed to the spawner's thread. */
struct spawn {
    /* For spawn_self. */
    const char *const *argv;
    const int *streams; /* NULL for our own. */
    bool block_signals;

    /* For fork_and_run. */
    int (*run)(const void *arg);
    const void *arg;

    /* What came of either. */
    pid_t pid;
    int err;
};

/* The spawner's first job: take a descriptor table of its own, and empty it. */
static void unshare_files(void *arg)
{
    const bool *keep_streams = arg;

    if (unshare(CLONE_FILES))
        return; /* A sandbox may forbid it, and only a hung node will notice. */
    closefrom(STDERR_FILENO + 1);
    if (*keep_streams)
        return;

    int null = open("/dev/null", O_RDWR);
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
        if (dup2(null, fd) < 0)
            close(fd);
}

/* Returns once the job is done, so `arg` may lie on the stack. */
static void run_on_spawner(void (*job)(void *arg), void *arg)
{
    if (!spawner) {
        job(arg);
        return;
    }
    pool_run(spawner, job, arg);
    pool_drain(spawner);
}

int child_isolate(bool keep_streams)
{
    int err = pool_open("nursery", 1, &spawner);

    streams_closed = !keep_streams;
    if (!err)
        run_on_spawner(unshare_files, &keep_streams);
    return err;
}

void child_end_isolation(void)
{
    pool_close(spawner);
    spawner = NULL;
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

/* Start this program again. The child would inherit the daemon's blocked and ignored signals, so
 * they are set here. */
static void spawn_self(void *arg)
{
    struct spawn *spawn = arg;
    posix_spawn_file_actions_t files;
    posix_spawnattr_t settings;
    sigset_t none, all;

    sigemptyset(&none);
    sigfillset(&all);
    if (posix_spawn_file_actions_init(&files) || posix_spawnattr_init(&settings))
        die("out of memory");
    if (spawn->streams) {
        for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
            if (posix_spawn_file_actions_adddup2(&files, spawn->streams[fd], fd))
                die("out of memory");
    }
    if (posix_spawn_file_actions_addclosefrom_np(&files, STDERR_FILENO + 1) ||
        posix_spawnattr_setsigmask(&settings, spawn->block_signals ? &all : &none) ||
        posix_spawnattr_setsigdefault(&settings, &all) ||
        posix_spawnattr_setflags(&settings, POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF))
        die("out of memory");

    spawn->err = -posix_spawn(&spawn->pid, "/proc/self/exe", &files, &settings,
                              (char *const *)spawn->argv, environ);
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

    struct spawn spawn = {.argv = launcher};
    run_on_spawner(spawn_self, &spawn);
    *out = spawn.pid;
    free(launcher);
    free(seconds);
    free(file_limit);
    return spawn.err ? log_errno(spawn.err, "cannot run %s", argv[0]) : 0;
}

int child_start_self(const char *name, const int streams[3], pid_t *out)
{
    const char *const argv[] = {name, NULL};
    struct spawn spawn = {.argv = argv, .streams = streams, .block_signals = true};

    spawn_self(&spawn);
    *out = spawn.pid;
    return spawn.err;
}

static void fork_and_run(void *arg)
{
    struct spawn *spawn = arg;

    spawn->pid = fork();
    spawn->err = spawn->pid < 0 ? -errno : 0;
    if (!spawn->pid) {
        closefrom(0);
        _exit(spawn->run(spawn->arg));
    }
}

int child_fork(int (*run)(const void *arg), const void *arg, pid_t *out)
{
    struct spawn spawn = {.run = run, .arg = arg};

    run_on_spawner(fork_and_run, &spawn);
    *out = spawn.pid;
    return spawn.err ? log_errno(spawn.err, "cannot start a process") : 0;
}

int child_wait(pid_t pid, int ms)
{
    uint64_t began = clock_ms();

    for (;;) {
        int status;
        pid_t ended = waitpid(pid, &status, ms < 0 ? 0 : WNOHANG);
        uint64_t waited = clock_ms() - began;

        if (ended > 0)
            return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
        if (ended < 0 && errno != EINTR)
            return log_errno(-errno, "cannot wait for process %d", (int)pid);
        if (ms >= 0 && waited >= (uint64_t)ms)
            return -ETIMEDOUT;

        /* waitpid has no timeout. Ask often at first, so that a quick child is noticed soon. */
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
