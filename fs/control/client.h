/* A command's end of the control socket. Volumes are canonical paths. Failures are logged, except
 * those that are named here. */
#ifndef FS_CONTROL_CLIENT_H
#define FS_CONTROL_CLIENT_H

#include "fs/control/message.h"

#include <limits.h>
#include <sys/types.h>

/* For store_options.wait_ms: a killed daemon holds its locks a little longer than its socket. */
#define CLIENT_LOCK_WAIT_MS 5000

struct client {
    const char *volume;
    int fd;
    pid_t pid;
    unsigned version;
    enum message_phase phase;
    char dir[PATH_MAX];
    bool expects_quick_answer;
};

/* -ESRCH if the volume has no daemon. */
int client_open(const char *volume, struct client *out);
void client_close(struct client *client);

/* The same, but -EPROTONOSUPPORT, with `pid` and `dir` set, if the daemon is of another version. */
int client_open_any_version(const char *volume, struct client *out);

/* The same as client_open, but waits for a daemon that is starting or closing: it is serving, or
 * there is none. */
int client_open_serving(const char *volume, struct client *out);

/* Succeeds once the volume has no daemon. -EBUSY, with a message that ends in `remedy`, if it is
 * mounted. */
int client_exclude(const char *volume, const char *remedy);

/* One request for each opening. -ESHUTDOWN if the daemon closed before it began, -ECONNRESET if it
 * died, -ECANCELED if `progress` said to stop. A request for the status gives up on a daemon that
 * is stopped or stuck. Other errors may be the request's own, which the
 * daemon's lines have explained. `out` starts zeroed, and is to be freed whatever happens. */
int client_send(struct client *client, const struct command *command);
int client_receive(struct client *client, const struct heal_progress *progress, struct result *out);

#endif
