/* The daemon's end of the control socket. Each command has a thread, so that a long one holds up no
 * other. Call these in the order given, from one thread. */
#ifndef FS_CONTROL_SERVER_H
#define FS_CONTROL_SERVER_H

#include "fs/control/command.h"

struct server;

/* Claim the volume's socket. Commands wait until server_serve. The strings must outlive `server`.
 * `stop` is called from another thread, and must not block. */
int server_open(const char *volume, const char *dir, void (*stop)(void *arg), void *arg,
                struct server **out);

/* `target` must last until server_drain returns. */
void server_serve(struct server *server, const struct command_target *target);

/* Cancel the running commands and wait for them, so that the volume can be closed. Later ones get
 * -ESHUTDOWN. From now on this thread's messages are kept for whoever awaits the end. */
void server_drain(struct server *server);

/* Tell those how closing the volume went, and free the socket's name. */
void server_close(struct server *server, int err);

#endif
