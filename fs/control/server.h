/* The daemon's end of the control socket. Each request has a thread, so that a long one holds up no
 * other. Call these in the order given, from one thread. */
#ifndef FS_CONTROL_SERVER_H
#define FS_CONTROL_SERVER_H

#include "fs/heal/heal.h"

struct control;

/* Claim the volume's socket. Requests wait until control_serve. The strings must outlive `control`.
 * `stop` is called from another thread, and must not block. */
int control_open(const char *volume, const char *dir, void (*stop)(void *arg), void *arg,
                 struct control **out);

void control_serve(struct control *control, struct heal *heal);

/* Cancel the running requests and wait for them, so that `heal` can be closed. Later ones get
 * -ESHUTDOWN. From now on this thread's messages are kept for whoever awaits the end. */
void control_drain(struct control *control);

/* Tell those how closing the volume went, and free the socket's name. */
void control_close(struct control *control, int err);

#endif
