/* Stands in for the S3 back end in a build without libcurl. A node can be opened and closed, and
 * every other request fails with a message that says what to install. */
#include "fs/node/s3/s3.h"

#include <errno.h>

static void *absent_open(const char *location, const struct node_options *options,
                         struct meter *meter)
{
    (void)location, (void)options;
    return meter;
}

static void absent_close(void *state)
{
    (void)state;
}

static int refuse(void *state, struct request *request)
{
    (void)state;
    if (request->op == OP_DETACH)
        return 0;
    return request_fail(request, -ENODEV,
                        "this piggyfs was built without S3 support: install libcurl4-openssl-dev, "
                        "libssl-dev and libexpat1-dev, and build it again");
}

const struct backend s3_backend = {
    .traits = {.remote = true, .poll_ms = 60000},
    .threads = {[LANE_QUICK] = 1, [LANE_READS] = 1, [LANE_WRITES] = 1, [LANE_ALONE] = 1},
    .open = absent_open,
    .close = absent_close,
    .run = {[OP_PROBE] = refuse,
            [OP_ATTACH] = refuse,
            [OP_DETACH] = refuse,
            [OP_PUT] = refuse,
            [OP_APPEND] = refuse,
            [OP_READ] = refuse,
            [OP_REMOVE] = refuse,
            [OP_LIST] = refuse,
            [OP_BALLAST] = refuse},
};
