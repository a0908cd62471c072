/* Calls to one bucket: signed, tried again where that can help, and their answers put as errnos. */
#ifndef FS_NODE_S3_CLIENT_H
#define FS_NODE_S3_CLIENT_H

#include "fs/base/lock.h"
#include "fs/node/s3/config.h"
#include "fs/node/s3/http.h"
#include "fs/node/s3/xml.h"

/* How the server wants a condition put. */
enum conditions {
    CONDITIONS_QUOTED,
    CONDITIONS_BARE,
    CONDITIONS_NONE
};

struct s3_client {
    struct bucket bucket;
    const char *invalid; /* What is wrong with the location, or NULL. */
    unsigned deadline_ms;
    struct http_pool pool;
    atomic_uint answers;          /* Moves while the server is alive. */
    atomic_uint_fast64_t slow_ms; /* How long the server has lately kept a good answer waiting. */
    _Atomic enum conditions conditions;

    /* Guards all the fields below. */
    struct mutex lock;
    bool configured;
    struct s3_config config;
    time_t skew; /* The server's clock less ours, once it has complained. */

    /* Set when a call gives up on the server, until one gets through. */
    int down_err;
    uint64_t down_ms;
    char down_why[512];
};

struct s3_call {
    struct http_call http; /* The caller sets the method, the body and the range. */
    const char *name;      /* An object of the node; NULL for the bucket. */
    const char *query;     /* Escaped and in order, or NULL. */
    const char *condition; /* A header line, or NULL. */
    bool brief;            /* Do not wait for a server that is restarting. */
    const char *witness;  /* An object to read if this one is refused, to tell -EIO from -ENODEV. */
    struct s3_page *page; /* Where to parse a listing, or NULL. */

    /* Unless NULL, the call fails with -ENOLCK as soon as this turns false. */
    bool (*allowed)(void *arg);
    void *arg;

    struct http_reply reply; /* Of the last try. The caller frees reply.text.data. */
};

void s3_client_init(struct s3_client *client, const char *location, unsigned deadline_ms,
                    struct meter *meter);
void s3_client_destroy(struct s3_client *client);

/* The cause of a failure goes into `request`. Errors:
 *   -ENOENT     the bucket answers, and has no such object
 *   -ESTALE     the condition did not hold, or the server takes no conditions
 *   -ENODEV     no server, no bucket, or no access to it
 *   -ETIMEDOUT  nothing moved for the deadline
 *   -ENOSPC     over a quota
 *   -EIO        this call keeps failing, though others work
 *   -EMFILE, -ENFILE, -ENOMEM  this machine lacks the means to ask */
int s3_perform(struct s3_client *client, struct request *request, struct s3_call *call);

/* Take a lock whose holder may be making calls. Those have deadlines of their own, so the wait does
 * not count against this request's. */
void request_lock(struct request *request, struct mutex *lock);

/* How long to wait after that many tries. */
uint64_t s3_pause_ms(unsigned tries);

#endif
