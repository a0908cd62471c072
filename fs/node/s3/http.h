/* One HTTP exchange, on a connection that is kept for the next. Nothing is tried again here. */
#ifndef FS_NODE_S3_HTTP_H
#define FS_NODE_S3_HTTP_H

#include "fs/base/bytes.h"
#include "fs/base/util.h"
#include "fs/node/backend.h"

#include <time.h>

struct connection;
struct curl_slist;

struct http_pool {
    struct mutex lock;
    struct connection *idle; /* Under `lock`. */
    struct meter *meter;
};

struct http_call {
    const char *method, *url;
    struct curl_slist *headers; /* http_perform frees them. */
    const char *ca_bundle;      /* "" for the system's. */
    bool once;                  /* Sending it a second time could do harm. */

    const struct slice *body;
    unsigned body_count;
    uint64_t body_bytes;

    /* With a length, only that range is asked for, and it goes there in place of reply->text. */
    struct slice into;
    uint64_t offset;
    bool unranged; /* Ask for the whole object instead, and take the range out of it. */

    uint64_t stall_ms;        /* How long no byte may move. */
    bool (*go_on)(void *arg); /* Asked several times a second. */
    void *arg;
};

enum http_outcome {
    HTTP_ANSWERED,  /* Whole, with any status. */
    HTTP_BROKEN,    /* No connection, or an answer that was cut short or made no sense. */
    HTTP_BAD_RANGE, /* It is not certain that the answer holds the bytes that were asked for. */
    HTTP_NO_MEANS,  /* This machine is out of descriptors or memory: see host_err. */
    HTTP_STALLED,
    HTTP_UNTRUSTED,  /* The certificate does not verify. */
    HTTP_CALLED_OFF, /* By go_on. */
};

struct http_reply {
    enum http_outcome outcome;
    char error[256];  /* Unless it was answered. */
    uint64_t idle_ms; /* From the last byte that moved to the end. */
    uint64_t longest_idle_ms;
    int host_err; /* -EMFILE, -ENFILE or -ENOMEM with HTTP_NO_MEANS. */
    bool paused;  /* The process was stopped, or the machine slept, during the exchange. */

    long status;
    char etag[128], region[64], location[2048];
    time_t date, modified; /* By the server's clock; 0 if not given. */
    struct writer text;    /* The caller frees text.data. */
    size_t len;            /* Of the range: short only at the object's end. */
};

void http_pool_init(struct http_pool *pool, struct meter *meter);
void http_pool_clear(struct http_pool *pool); /* Closes the idle connections. */

/* Milliseconds by a clock that runs on while the machine sleeps. */
uint64_t uptime_ms(void);

/* Whether a negative errno says that this machine is out of descriptors or memory. */
bool is_host_shortage(int err);

void http_add_header(struct http_call *call, char *line); /* Frees the line. */
void http_perform(struct http_pool *pool, struct http_call *call, struct http_reply *reply);

#endif
