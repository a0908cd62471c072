/* Reading a stream into the live tree, and taking its snapshot. Nothing else may be using the tree.
 * All of these log why they fail. */
#ifndef FS_REPLICA_RECEIVE_H
#define FS_REPLICA_RECEIVE_H

#include "fs/replica/stream.h"
#include "fs/store/store.h"

struct reception;

/* Read the stream's header, which needs no volume. */
int receive_open(struct stream_source source, struct reception **out);
void receive_close(struct reception *reception); /* Takes NULL. */

const char *receive_snapshot_name(const struct reception *reception);

/* Refuse what receive_run would refuse. The store need not be writable. */
int receive_check(struct store *store, const struct reception *reception, bool force);

/* The snapshot is durable on return. A stream that is cut or damaged, or finds no room, is left to
 * be resumed. One that is invalid is undone. */
int receive_run(struct store *store, struct reception *reception, bool force);

#endif
