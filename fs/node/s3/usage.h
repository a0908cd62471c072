/* How much of its size a bucket has used. S3 does not tell, so the node is listed once, and each
 * put and removal is noted from then on. For a bucket with no size, all of this does nothing. */
#ifndef FS_NODE_S3_USAGE_H
#define FS_NODE_S3_USAGE_H

#include "fs/base/lock.h"
#include "fs/base/map.h"
#include "fs/node/s3/client.h"

struct usage {
    struct s3_client *client;
    struct mutex counting; /* Held across a listing. */

    struct mutex lock;
    struct map sizes;   /* From the hash of a name to one more than the object's bytes. */
    struct map removed; /* What has gone since the listing in progress began. */
    bool listing;
    bool stale; /* The next usage_count must list the node. */
    uint64_t used_bytes;
    uint64_t counted_ms; /* When the last whole listing ended; 0 if `used_bytes` is not whole. */
};

void usage_init(struct usage *usage, struct s3_client *client);
void usage_destroy(struct usage *usage);

/* List the node, unless that has been done. */
int usage_count(struct usage *usage, struct request *request);

/* Someone else may have changed the node. A count younger than `spare_ms` is kept even so. */
void usage_doubt(struct usage *usage, uint64_t spare_ms);

void usage_note_put(struct usage *usage, const char *name, uint64_t bytes);
void usage_note_removal(struct usage *usage, const char *name);

/* No I/O. False if the bucket has no size, or has not been counted. */
bool usage_free_bytes(struct usage *usage, uint64_t *out);

#endif
