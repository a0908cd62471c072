/* A client's end of the control socket. Volumes are canonical paths. Failures are logged, except
 * those that are named here. */
#ifndef FS_CONTROL_CLIENT_H
#define FS_CONTROL_CLIENT_H

#include "fs/control/message.h"

#include <stdbool.h>
#include <sys/types.h>

/* For store_options.wait_ms: a killed daemon holds its locks a little longer than its socket. */
#define CLIENT_LOCK_WAIT_MS 5000

/* One connection to a daemon. The volume's path must outlive it. */
struct client;

/* -ESRCH if the volume has no daemon. */
int client_open(const char *volume, struct client **out);

/* The same, but -EPROTONOSUPPORT if the daemon is of a newer version. *out is set then too, though
 * it is good only for client_pid, client_dir and client_close. */
int client_open_any_version(const char *volume, struct client **out);

/* The same as client_open, but waits for a daemon that is starting or closing: it is serving, or
 * there is none. */
int client_open_serving(const char *volume, struct client **out);

void client_close(struct client *client);

/* The daemon's process, which is 0 if it is in another PID namespace, and its mount point. */
pid_t client_pid(const struct client *client);
const char *client_dir(const struct client *client);

/* Succeeds once the volume has no daemon. -EBUSY, with a message that ends in `remedy`, if it is
 * mounted. */
int client_exclude(const char *volume, const char *remedy);

/* One command for each opening. -ESHUTDOWN if the daemon closed before it began, -ECONNRESET if it
 * died, -ECANCELED if `progress` said to stop. A command for the status gives up on a daemon that
 * is stopped or stuck. Other errors may be the command's own, which the daemon's lines have
 * explained. `out` starts zeroed, and is to be freed whatever happens. */
int client_send(struct client *client, const struct command *command);
int client_receive(struct client *client, const struct heal_progress *progress, struct result *out);

/* Wait up to `ms` for the daemon to send something or hang up, and return whether it has. */
bool client_await_answer(const struct client *client, int ms);

#endif
