/* Reading another process's signals from /proc. A FUSE request that waits for silent nodes learns
 * here whether its caller is being killed, and a client whether a silent daemon is only stopped. */
#include "fs/base/signals.h"

#include "fs/base/util.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* In the sets of /proc, signal 1 is the lowest bit. */
#define SIGNAL(number) BIT((number)-1)
#define ASK_END (SIGNAL(SIGINT) | SIGNAL(SIGTERM) | SIGNAL(SIGQUIT))
#define SURVIVED_BY_DEFAULT                                                                        \
    (SIGNAL(SIGCHLD) | SIGNAL(SIGURG) | SIGNAL(SIGWINCH) | SIGNAL(SIGCONT) | SIGNAL(SIGSTOP) |     \
     SIGNAL(SIGTSTP) | SIGNAL(SIGTTIN) | SIGNAL(SIGTTOU))

struct thread_status {
    char state;       /* The letter that ps shows. */
    uint64_t pending; /* For this thread, or for its whole process. */
    uint64_t blocked, ignored;
    uint64_t caught; /* Those that have a handler. */
};

/* A /proc that was mounted for another PID namespace gives our numbers to other processes. */
static bool proc_is_ours(void)
{
    char self[32] = "";

    return readlink("/proc/self", self, sizeof self - 1) > 0 && strtol(self, NULL, 10) == getpid();
}

/* If `line` is the one for `field`, add its signals to *set. */
static void add_signals(const char *line, const char *field, uint64_t *set)
{
    if (strncmp(line, field, strlen(field)) == 0)
        *set |= strtoull(line + strlen(field), NULL, 16);
}

static bool read_status(pid_t thread, struct thread_status *out)
{
    char path[64], line[256];

    if (thread <= 0 || !proc_is_ours())
        return false;
    (void)snprintf(path, sizeof path, "/proc/%d/status", (int)thread);
    FILE *file = fopen(path, "re");
    if (!file)
        return false;

    *out = (struct thread_status){0};
    while (fgets(line, sizeof line, file)) {
        if (strncmp(line, "State:\t", strlen("State:\t")) == 0)
            out->state = line[strlen("State:\t")];
        add_signals(line, "SigPnd:", &out->pending);
        add_signals(line, "ShdPnd:", &out->pending);
        add_signals(line, "SigBlk:", &out->blocked);
        add_signals(line, "SigIgn:", &out->ignored);
        add_signals(line, "SigCgt:", &out->caught);
    }
    bool whole = out->state && !ferror(file);
    (void)fclose(file);
    return whole;
}

enum signals_effect signals_pending(pid_t thread)
{
    struct thread_status status;

    if (!read_status(thread, &status))
        return SIGNALS_UNKNOWN;
    uint64_t due = status.pending & ~status.blocked & ~status.ignored;
    /* A signal with no handler kills, except for the few that are ignored or only stop. */
    if (due & ~status.caught & ~SURVIVED_BY_DEFAULT)
        return SIGNALS_FATAL;
    return due & ASK_END ? SIGNALS_ASK_END : SIGNALS_HARMLESS;
}

bool signals_stopped(pid_t process)
{
    struct thread_status status;

    return read_status(process, &status) && (status.state == 'T' || status.state == 't');
}
