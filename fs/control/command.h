/* What a command asks of a volume, and what comes of it. The daemon and the offline commands both
 * go through request_run, so they cannot differ. */
#ifndef FS_CONTROL_COMMAND_H
#define FS_CONTROL_COMMAND_H

#include "fs/heal/heal.h"

/* The values are on the wire. */
enum request_kind {
    REQUEST_STATUS,
    REQUEST_REPAIR,
    REQUEST_SCRUB,
    REQUEST_NODE_ADD,     /* One location or more. */
    REQUEST_NODE_REMOVE,  /* One. */
    REQUEST_NODE_REPLACE, /* The old one, then the new one. */
    REQUEST_NODE_CLEAR,   /* One. */
    REQUEST_RECODE,
    REQUEST_REBALANCE,
    REQUEST_AWAIT, /* For a daemon only: answer once the volume is closed, with how that went. */
    REQUEST_STOP,  /* For a daemon only: do as on SIGTERM. */
    REQUEST_NODE_OFFLINE, /* One location. */
    REQUEST_NODE_ONLINE,  /* One. */
    REQUEST_KINDS,
};

struct request {
    enum request_kind kind;
    struct store_shape shape; /* Of a recode. */
    bool force;               /* Of a node offline. */
    unsigned count;
    char *locations[STORE_MAX_NODES];
};

/* The parts that a request does not fill are zero. */
struct result {
    struct heal_status status;
    struct heal_repair_counts repair;
    struct heal_findings findings;
};

/* Returns what the heal call did. `out` starts zeroed, and is to be freed whatever happens. */
int request_run(struct heal *heal, const struct request *request,
                const struct heal_progress *progress, struct result *out);

/* These leave it zeroed. */
void request_free(struct request *request);
void result_free(struct result *result);

#endif
