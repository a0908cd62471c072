/* Writing a snapshot as a stream, for receive.h on another volume. */
#ifndef FS_REPLICA_SEND_H
#define FS_REPLICA_SEND_H

#include "fs/files/files.h"
#include "fs/replica/stream.h"

struct send_request {
    const char *name;
    const char *from;  /* An older snapshot, or NULL. */
    const char *token; /* Instead of that: where a receive has stopped, or NULL. */
};

/* Logs why it fails, unless the sink has. A refusal writes nothing. The volume may be in use, and
 * need not be writable. */
int send_snapshot(struct store *store, struct files *files, const struct send_request *request,
                  struct stream_sink sink);

#endif
