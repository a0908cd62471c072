/* The S3 back end. An object's key is the node's prefix and then its name. */
#include "fs/base/clock.h"
#include "fs/node/s3_condition.h"
#include "fs/node/s3_lease.h"
#include "fs/node/s3_sign.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define BUCKET_BYTES BIT(50) /* A bucket has no size: this stands for one. */
#define POLL_MS 15000

/* Looking for the label before every put would double the requests. */
#define LABEL_TRUST_MS 2000

struct s3 {
    const char *location;
    struct s3_client client;
    struct lease lease;
    bool attached; /* These two change only in requests that run alone. */
    enum node_hold hold;
    atomic_uint_fast64_t label_seen_ms; /* 0 if it may be gone. */
};

/* With no text to keep, and only the errors of node.h. */
static int perform(struct s3 *s3, struct request *request, struct s3_call *call)
{
    bool replaces = !strcmp(call->http.method, "PUT") && !strchr(call->name, '/');
    int err = (replaces ? s3_replace : s3_perform)(&s3->client, request, call);

    free(call->reply.text.data);
    call->reply.text = (struct writer){0};
    return err == -ENOLCK ? -ENODEV : err;
}

/* A GET, since the answer to a HEAD cannot tell a missing key from a missing bucket. A node that is
 * in use is worth waiting for while its server restarts. */
static int find_label(struct s3 *s3, struct request *request)
{
    struct s3_call call = {.http = {.method = "GET", .into = {buf_new(1), 0, 1}},
                           .name = NODE_LABEL,
                           .brief = !s3->attached || s3->hold == NODE_HOLD_NONE};
    uint64_t began = clock_ms();

    int err = perform(s3, request, &call);
    buf_unref(call.http.into.buf);
    s3->label_seen_ms = err ? 0 : began;
    return err;
}

static int s3_probe(void *state, struct request *request)
{
    struct s3 *s3 = state;
    struct node_probe *probe = request->probe;
    size_t len = strlen(s3->location);

    int err = find_label(s3, request);
    if (err && err != -ENOENT)
        return err;
    probe->exists = true;
    probe->labelled = !err;
    probe->attached = s3->attached && (s3->hold != NODE_HOLD_EXCLUSIVE || lease_stands(&s3->lease));
    probe->disk = BIT(63) | (uint64_t)crc32c(0, s3->location, len / 2) << 31;
    probe->disk ^= crc32c(0, s3->location, len);
    probe->free_bytes = probe->total_bytes = BUCKET_BYTES;
    return 0;
}

static int s3_attach(void *state, struct request *request)
{
    struct s3 *s3 = state;
    int err;

    s3->label_seen_ms = 0;
    s3->hold = request->hold;
    if (request->hold == NODE_HOLD_EXCLUSIVE) {
        err = lease_take(&s3->lease, request);
    } else {
        lease_release(&s3->lease, request);
        err = request->hold == NODE_HOLD_SHARED ? lease_check_free(&s3->lease, request)
                                                : find_label(s3, request);
    }
    s3->attached = !err || err == -ENOENT;
    return s3->attached ? 0 : err;
}

static int s3_detach(void *state, struct request *request)
{
    struct s3 *s3 = state;

    s3->attached = false;
    lease_release(&s3->lease, request);
    http_pool_clear(&s3->client.pool);
    return 0;
}

static int check_attached(const struct s3 *s3, struct request *request)
{
    return s3->attached ? 0 : request_fail(request, -ENODEV, "the node is not attached");
}

static int check_writable(struct s3 *s3, struct request *request, bool renew)
{
    int err = check_attached(s3, request);
    if (err)
        return err;
    if (s3->hold != NODE_HOLD_EXCLUSIVE)
        return request_fail(request, -EROFS, "the node is attached only for reading");
    err = lease_keep(&s3->lease, request, renew);
    return err == -ENOLCK || err == -EBUSY ? -ENODEV : err;
}

static int change(struct s3 *s3, struct request *request, const char *method)
{
    struct s3_call call = {
        .http = {.method = method,
                 .body = request->parts,
                 .body_count = request->part_count,
                 .body_bytes = request->bytes},
        .name = request->name,
        .allowed = lease_stands,
        .arg = &s3->lease,
    };

    int err = perform(s3, request, &call);
    if (!strcmp(request->name, NODE_LABEL))
        s3->label_seen_ms = 0;
    return err;
}

static int s3_put(void *state, struct request *request)
{
    struct s3 *s3 = state;
    bool is_label = !strcmp(request->name, NODE_LABEL);
    uint64_t seen_ms = s3->label_seen_ms;

    /* A new label follows a wipe of the node, which took the lease along. */
    int err = check_writable(s3, request, is_label);
    if (!err && !is_label && (!seen_ms || clock_ms() - seen_ms > LABEL_TRUST_MS))
        err = find_label(s3, request);
    if (err == -ENOENT)
        return request_fail(request, -ENODEV, "the node's label is gone");
    if (!err)
        err = change(s3, request, "PUT");
    return err ? err : check_writable(s3, request, false);
}

static int s3_remove(void *state, struct request *request)
{
    int err = check_writable(state, request, false);

    if (!err)
        err = change(state, request, "DELETE");
    return err == -ENOENT ? 0 : err;
}

static int s3_read(void *state, struct request *request)
{
    struct s3 *s3 = state;

    int err = check_attached(s3, request);
    if (err || !request->bytes)
        return err;

    struct s3_call call = {
        .http = {.method = "GET", .into = request->parts[0], .offset = request->offset},
        .name = request->name,
        .witness = strchr(request->name, '/') ? NODE_LABEL : NULL,
    };
    err = perform(s3, request, &call);
    request->len = call.reply.len;
    if (err == -ENOENT)
        s3->label_seen_ms = 0;
    return err;
}

static int add_page(const struct s3 *s3, struct request *request, const char *prefix,
                    const struct s3_page *page)
{
    for (size_t i = 0; i < page->count; i++) {
        const struct s3_object *object = &page->objects[i];

        if (strncmp(object->key, prefix, strlen(prefix)) != 0)
            return request_fail(request, -EIO, "the server lists keys that were not asked for");

        /* Consoles show folders by making an empty key that ends in a slash. */
        const char *name = object->key + strlen(s3->client.bucket.prefix);
        bool folder = !object->bytes && (!*name || name[strlen(name) - 1] == '/');
        if (!folder && strncmp(name, HOUSEKEEPING, strlen(HOUSEKEEPING)) != 0)
            request_add_entry(request, name, object->bytes);
    }
    return 0;
}

/* *token is that of the page to fetch, and becomes the next one's. "" is the first, and the end. */
static int list_page(struct s3 *s3, struct request *request, const char *prefix, char **token)
{
    char *escaped_prefix = s3_escape(prefix, false), *escaped_token = s3_escape(*token, false);
    char *query = mem_printf("%s%s%sencoding-type=url&list-type=2&prefix=%s",
                             **token ? "continuation-token=" : "", escaped_token,
                             **token ? "&" : "", escaped_prefix);
    struct s3_page page = {0};
    struct s3_call call = {.http.method = "GET", .query = query, .page = &page};

    int err = perform(s3, request, &call);
    if (!err)
        err = add_page(s3, request, prefix, &page);
    if (!err && page.next[0] && !strcmp(page.next, *token))
        err = request_fail(request, -EIO, "the server's listing does not move on");
    free(*token);
    *token = mem_printf("%s", page.next);
    s3_page_free(&page);
    free(query);
    free(escaped_token);
    free(escaped_prefix);
    return err;
}

static int s3_list(void *state, struct request *request)
{
    struct s3 *s3 = state;

    int err = check_attached(s3, request);
    if (err)
        return err;

    char *prefix = mem_printf("%s%s", s3->client.bucket.prefix, request->name);
    char *token = mem_zalloc(1, 1);
    do
        err = request->unwanted ? request_errno(request, -ECANCELED, "list")
                                : list_page(s3, request, prefix, &token);
    while (!err && *token);
    free(token);
    free(prefix);
    return err;
}

/* There is no disk to set aside, and the lease goes with the hold. */
static int s3_reserve(void *state, struct request *request)
{
    request->len = request->bytes;
    return check_writable(state, request, false);
}

static void *s3_open(const char *location, const struct node_options *options, struct meter *meter)
{
    struct s3 *s3 = mem_zalloc(1, sizeof *s3);

    s3->location = location;
    s3_client_init(&s3->client, location, options->deadline_ms, meter);
    lease_init(&s3->lease, &s3->client, options->inline_io);
    return s3;
}

static void s3_close(void *state)
{
    struct s3 *s3 = state;

    lease_abandon(&s3->lease);
    s3_client_destroy(&s3->client);
    free(s3);
}

const struct backend s3_backend = {
    .traits = {.remote = true, .poll_ms = POLL_MS},
    .threads = {[LANE_QUICK] = 12, [LANE_READS] = 8, [LANE_WRITES] = 4, [LANE_ALONE] = 1},
    .open = s3_open,
    .close = s3_close,
    .run = {[OP_PROBE] = s3_probe,
            [OP_ATTACH] = s3_attach,
            [OP_DETACH] = s3_detach,
            [OP_PUT] = s3_put,
            [OP_READ] = s3_read,
            [OP_REMOVE] = s3_remove,
            [OP_LIST] = s3_list,
            [OP_RESERVE] = s3_reserve},
};
