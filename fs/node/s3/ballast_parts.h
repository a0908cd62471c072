/* Room set aside in a bucket, to be given up when a quota refuses a put: deleting a file takes a
 * few small writes first. It is several objects, because a quota may count those and not bytes. */
#ifndef FS_NODE_S3_BALLAST_PARTS_H
#define FS_NODE_S3_BALLAST_PARTS_H

#include "fs/base/lock.h"
#include "fs/node/s3/usage.h"

struct ballast {
    struct s3_client *client;
    struct usage *usage;
    struct meter *meter;
    atomic_uint given_up; /* How many times that has freed something. */

    struct mutex lock;   /* Held across I/O. */
    uint64_t part_bytes; /* Every part is known to be there, and this long. Otherwise 0. */
    bool absent;         /* No part is there. */
};

void s3_ballast_init(struct ballast *ballast, struct s3_client *client, struct usage *usage,
                     struct meter *meter);

/* Someone else may have changed the node. */
void s3_ballast_doubt(struct ballast *ballast, struct request *request);

/* Set aside `bytes`, but 2 MiB at most. -ENOSPC if there is no room, and then none is kept. */
int s3_ballast_keep(struct ballast *ballast, struct request *request, uint64_t bytes);
int s3_ballast_remove(struct ballast *ballast, struct request *request);

/* Call when a put was refused for room, with what `given_up` was before that put. Counts the
 * refusal and gives the ballast up. True if room has been freed since, so that a second try is
 * worth making. */
bool s3_ballast_make_room(struct ballast *ballast, struct request *request,
                          unsigned given_up_before);

#endif
