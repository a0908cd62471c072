#include "fs/fuse/child.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/util.h"

#include <errno.h>
#include <signal.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

int child_start(const char *const *argv, pid_t *out)
{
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

    int err = -posix_spawnp(out, argv[0], &files, &settings, (char *const *)argv, environ);
    (void)posix_spawn_file_actions_destroy(&files);
    (void)posix_spawnattr_destroy(&settings);
    return err ? log_errno(err, "cannot run %s", argv[0]) : 0;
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
