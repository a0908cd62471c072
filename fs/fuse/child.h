/* Running other programs, with no shell. They inherit none of our files but the standard streams,
 * and none of our blocked or ignored signals. Failures to start are logged. */
#ifndef FS_FUSE_CHILD_H
#define FS_FUSE_CHILD_H

#include <sys/types.h>

/* argv[0] is looked for in PATH unless it has a slash. */
int child_start(const char *const *argv, pid_t *out);

/* Its exit code, 128 plus the signal that killed it, or -ETIMEDOUT if it is still running after
 * `ms`. A negative `ms` waits for ever. */
int child_wait(pid_t pid, int ms);

/* Both of those. */
int child_run(const char *const *argv);

#endif
