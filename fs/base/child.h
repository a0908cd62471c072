/* Running other programs, with no shell. They inherit none of our files but the standard streams,
 * none of our blocked or ignored signals, and not our raised limit on open files. Failures to start
 * are logged. */
#ifndef FS_BASE_CHILD_H
#define FS_BASE_CHILD_H

#include <stdbool.h>
#include <sys/types.h>

/* The name under which this program must call child_launcher_main, before it does anything else. */
#define CHILD_LAUNCHER_NAME "piggyfs-launcher"

/* The exit code of a child whose program could not be run. It has logged why. */
#define CHILD_NOT_RUN 127

int child_launcher_main(int argc, char **argv);

/* Raise this process's soft limit on open files as far as it goes. Call it once, at the start. */
void child_raise_own_file_limit(void);

/* Until the isolation ends, children never see a file that is opened after this call, even to close
 * it. Without keep_streams, theirs are /dev/null. */
int child_isolate(bool keep_streams);
void child_end_isolation(void);

/* argv[0] is looked for in PATH unless it has a slash. This does not wait for the program to load,
 * so it may lie on a hung disk. Unless limit_s is 0, it gets SIGALRM after that long. */
int child_start(const char *const *argv, unsigned limit_s, pid_t *out);

/* This program again, under `name`, with three descriptors of the calling thread's as its standard
 * streams. Only SIGKILL ends it. Logs nothing. */
int child_start_self(const char *name, const int streams[3], pid_t *out);

/* A copy of this process, with no files, which exits with what `run` returns. */
int child_fork(int (*run)(const void *arg), const void *arg, pid_t *out);

/* Such a copy's exit code, for a call that may hang. After `ms` it is killed: -ETIMEDOUT. */
int child_ask(int (*run)(const void *arg), const void *arg, int ms);

/* Its exit code, 128 plus the signal that killed it, or -ETIMEDOUT if it is still running after
 * `ms`. A negative `ms` waits for ever. */
int child_wait(pid_t pid, int ms);

/* Start one, and wait for it. */
int child_run(const char *const *argv);

#endif
