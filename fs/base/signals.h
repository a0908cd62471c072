/* What the signals that are pending for another thread would do to it. */
#ifndef FS_BASE_SIGNALS_H
#define FS_BASE_SIGNALS_H

#include <stdbool.h>
#include <sys/types.h>

enum signals_effect {
    SIGNALS_UNKNOWN,  /* The thread has gone, or /proc does not show it to us. */
    SIGNALS_HARMLESS, /* There are none, or only such as a timer's or a child's. */
    SIGNALS_ASK_END,  /* SIGINT, SIGTERM or SIGQUIT, for which it has a handler. */
    SIGNALS_FATAL,
};

enum signals_effect signals_pending(pid_t thread);

/* Whether SIGSTOP, Ctrl-Z or a debugger has stopped it. False if that cannot be told. */
bool signals_stopped(pid_t process);

#endif
