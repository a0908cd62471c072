/* A mount's life, from opening the volume to closing it. */
#ifndef FS_DAEMON_DAEMON_H
#define FS_DAEMON_DAEMON_H

#include "fs/fuse/session.h"
#include "fs/heal/heal.h"

struct daemon_options {
    struct session_options session; /* All but `pages`, `waits` and `ended`. */
    struct heal_options heal;       /* All but `background` and `on_event`. */
    unsigned deadline_ms;
    const char *on_event; /* An absolute path, or NULL. */
    bool foreground;
};

/* Call it before any thread is started. It returns in two processes, unless `foreground`: in the
 * caller once the mount serves or has failed, and in the daemon when that is over. */
int daemon_run(const struct daemon_options *options);

#endif
