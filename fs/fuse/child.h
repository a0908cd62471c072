/* Running other programs, with no shell. They inherit none of our files but the standard streams,
 * and none of our blocked or ignored signals. Failures to start are logged. */
#ifndef FS_FUSE_CHILD_H
#define FS_FUSE_CHILD_H

#include <stdbool.h>
#include <sys/types.h>

/* Until the isolation ends, children never see a file that is opened after this call, even to close
 * it. Without keep_streams, theirs are /dev/null. */
int child_isolate(bool keep_streams);
void child_end_isolation(void);

/* argv[0] is looked for in PATH unless it has a slash. */
int child_start(const char *const *argv, pid_t *out);

/* A copy of this process, with no files, which exits with what `run` returns. */
int child_fork(int (*run)(const void *arg), const void *arg, pid_t *out);

/* Its exit code, 128 plus the signal that killed it, or -ETIMEDOUT if it is still running after
 * `ms`. A negative `ms` waits for ever. */
int child_wait(pid_t pid, int ms);

/* Start one, and wait for it. */
int child_run(const char *const *argv);

#endif
