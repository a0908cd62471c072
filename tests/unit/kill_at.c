#include "tests/unit/kill_at.h"

#include "fs/node/sys.h"
#include "tests/unit/node_fixture.h"

#include <sys/wait.h>
#include <unistd.h>

#define KILLED 42 /* The exit status of a process that has met its call. */

unsigned kill_at_calls;
int (*kill_at_before_rename)(const char *to);

static unsigned fatal_call; /* 0 for none. */

static void count_call(void)
{
    kill_at_calls++;
    if (kill_at_calls == fatal_call)
        _exit(KILLED);
}

ssize_t __real_sys_write(int fd, const struct iovec *parts, unsigned count, uint64_t offset);
ssize_t __wrap_sys_write(int fd, const struct iovec *parts, unsigned count, uint64_t offset);
int __real_sys_rename(int from_dir, const char *from, int to_dir, const char *to);
int __wrap_sys_rename(int from_dir, const char *from, int to_dir, const char *to);
int __real_sys_unlink(int dir, const char *name);
int __wrap_sys_unlink(int dir, const char *name);
int __real_rename(const char *from, const char *to);
int __wrap_rename(const char *from, const char *to);
int __real_unlink(const char *path);
int __wrap_unlink(const char *path);

ssize_t __wrap_sys_write(int fd, const struct iovec *parts, unsigned count, uint64_t offset)
{
    count_call();
    return __real_sys_write(fd, parts, count, offset);
}

int __wrap_sys_rename(int from_dir, const char *from, int to_dir, const char *to)
{
    count_call();
    int err = kill_at_before_rename ? kill_at_before_rename(to) : 0;
    return err ? err : __real_sys_rename(from_dir, from, to_dir, to);
}

int __wrap_sys_unlink(int dir, const char *name)
{
    count_call();
    return __real_sys_unlink(dir, name);
}

int __wrap_rename(const char *from, const char *to)
{
    count_call();
    return __real_rename(from, to);
}

int __wrap_unlink(const char *path)
{
    count_call();
    return __real_unlink(path);
}

/* These two replace the C library's, for SQLite too. A kill loses nothing that was written, so
 * there is no need to wait for the disk. */
int fsync(int fd)
{
    (void)fd;
    count_call();
    return 0;
}

int fdatasync(int fd)
{
    return fsync(fd);
}

bool kill_at(unsigned call, int (*work)(void))
{
    pid_t child = fork();
    int status;

    assert_true(child >= 0);
    if (child == 0) {
        kill_at_calls = 0;
        fatal_call = call;
        _exit(work() ? 1 : 0);
    }
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_true(WIFEXITED(status));
    assert_true(WEXITSTATUS(status) == KILLED || WEXITSTATUS(status) == 0);
    return WEXITSTATUS(status) == KILLED;
}
