/* The exclusive hold on an S3 node: an object that names its holder, who keeps writing it again.
 *
 * 1. Others take it only if its holder is known to be dead, or once it is older than its term. The
 *    age is the server's Date less its Last-Modified, so no two clocks are compared.
 * 2. The holder writes only for three quarters of a term from when it last began a write of the
 *    lease that succeeded, by a clock that runs on while the machine sleeps.
 * 3. A lease that lapsed while the server failed us, or was found in other hands, is lost until the
 *    next attach: someone may have come and gone. One that is missing before it lapses was deleted,
 *    and is written again. One that lapsed because this process was paused, or lacked descriptors,
 *    is written again if the object is still ours: any other holder would have replaced it.
 * 4. Each write is conditional on what was last read, if the server takes conditions.
 * 5. A bucket over its quota may refuse every write, the lease's too, until objects are removed.
 *    The lease is then "unwritten", and stands for as long as the object stays as it was. Before
 *    each removal it is read and its write tried again, and no put is made until that has worked.
 */
#ifndef FS_NODE_S3_LEASE_H
#define FS_NODE_S3_LEASE_H

#include "fs/base/lock.h"
#include "fs/node/s3/ballast_parts.h"
#include "fs/node/s3/holder.h"

struct lease {
    struct s3_client *client;
    struct ballast *ballast;
    bool inline_io;
    uint64_t term_ms;
    struct holder self;
    bool taken; /* The object may be ours. */

    struct mutex writing;  /* Held across the calls of one renewal. */
    atomic_bool unwritten; /* (5) */
    char unwritten_etag[sizeof(struct http_reply){0}.etag]; /* "" if there was no object. */

    struct mutex lock; /* Guards written_ms and server_failed. */
    pthread_cond_t stop;
    uint64_t written_ms; /* 0 once lost. */
    bool server_failed;  /* A renewal that was begun in time has failed since then. */

    pthread_t thread;
    bool renewing;          /* `thread` is running. */
    struct request renewal; /* Abandoned to stop the thread. */
};

void lease_init(struct lease *lease, struct s3_client *client, struct ballast *ballast,
                bool inline_io);

/* These must run alone. -EBUSY if someone else holds the lease. */
int lease_check_free(struct lease *lease, struct request *request);
int lease_take(struct lease *lease, struct request *request);
void lease_release(struct lease *lease, struct request *request); /* If it fails, (1) applies. */
void lease_abandon(struct lease *lease);                          /* No I/O. */

/* Whether we may write to the node now (2). No I/O. The type is that of s3_call.allowed. */
bool lease_stands(void *lease);

/* If it lapsed in a pause, see whether it can be had back (3). Otherwise does no I/O. */
int lease_revive(struct lease *lease, struct request *request);

enum lease_renewal {
    RENEW_IF_DUE, /* Only if it is overdue or unwritten. */
    RENEW_NOW,
};

/* Call before a write. It may write the lease again first. -ENOLCK if the lease is lost. */
int lease_keep(struct lease *lease, struct request *request, enum lease_renewal renewal);

#endif
