/* The control socket, as both of its ends see it.
 *
 * It is abstract, so that it outlives a deleted volume file and dies with the daemon. Its name is
 * "piggyfs/" and the 64-bit FNV-1a hash of the volume's canonical path, in 16 hex digits. Such a
 * socket has no permissions, so each end checks who the other is, and anyone can take the name
 * first. The daemon then adds a slash and a random number, and clients find that name in the
 * kernel's list of sockets.
 *
 * Each message goes after its length, in 4 little-endian bytes. Nothing here logs. */
#ifndef FS_CONTROL_CHANNEL_H
#define FS_CONTROL_CHANNEL_H

#include "fs/control/message.h"

#include <sys/socket.h>

/* How long a message that is due may take. */
#define CHANNEL_PATIENCE_S 10

/* These return a descriptor. -EADDRINUSE if a trusted process listens for this volume already. */
int channel_listen(const char *volume);
int channel_accept(int listener);

/* Connect to a trusted listener. If there is none: -EAGAIN if some listener, whoever it is, has too
 * many callers, and otherwise -ECONNREFUSED. */
int channel_connect(const char *volume, struct ucred *peer);

/* Whether the other end is root, this process's user, or the volume's owner. */
bool channel_trusted(int fd, const char *volume, struct ucred *peer);

/* -ECONNRESET if the other end has gone, -ETIMEDOUT if it is silent, or -EBADMSG. */
int channel_send(int fd, const struct message *message);
int channel_receive(int fd, size_t max_bytes, struct message *out);

/* Whether one of poll's `events`, or a hang-up, comes within `ms`. */
bool channel_ready(int fd, short events, int ms);

/* For sending much: with the usual buffer, the two ends take turns instead of working at once. */
void channel_widen(int fd);

#endif
