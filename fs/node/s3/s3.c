/* The requests of an S3 node, made of calls to its bucket. An object's key is the node's prefix
 * and then its name. The lease stands in for a directory's lock, and `usage` for a disk's count
 * of free space. */
#include "fs/node/s3/s3.h"

#include "fs/base/clock.h"
#include "fs/node/s3/condition.h"
#include "fs/node/s3/lease.h"
#include "fs/node/s3/list.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define BUCKET_BYTES BIT(50) /* Stands for the size of a bucket that was given none. */
#define POLL_MS 15000

/* Looking for the label before every put would double the requests. */
#define LABEL_TRUST_MS 2000

/* A mount looks at a node just before it takes hold of it, and need not list it twice. */
#define COUNT_TRUST_MS 10000

#define LAPSES 3 /* How often one request is begun again because a pause outlasted the lease. */

struct s3 {
    uint64_t disk; /* See node_probe. */
    struct s3_client client;
    struct lease lease;
    struct usage usage;
    struct ballast ballast;
    bool attached; /* These two change only in requests that run alone. */
    enum node_hold hold;
    atomic_uint_fast64_t label_seen_ms; /* 0 if it may be gone. */
    atomic_bool labelled;               /* When it was last looked for. */
};

/* Make a call whose answer has no text to keep. An object whose name has no slash may be put
 * again with other contents, so a late try of an earlier put must not be able to undo this one. */
static int perform(struct s3 *s3, struct request *request, struct s3_call *call)
{
    bool replaces = !strcmp(call->http.method, "PUT") && !strchr(call->name, '/');
    int err =
        replaces ? s3_replace(&s3->client, request, call) : s3_perform(&s3->client, request, call);

    free(call->reply.text.data);
    call->reply.text = (struct writer){0};
    return err;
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

    /* A label that has come or gone means that the node was made, or wiped. */
    bool answered = !err || err == -ENOENT;
    bool labelled = err == 0;
    if (answered && atomic_exchange(&s3->labelled, labelled) != labelled) {
        usage_doubt(&s3->usage, 0);
        s3_ballast_doubt(&s3->ballast, request);
    }
    return err;
}

/* Fill in the probe's free and total bytes. For a bucket with a size, that may list the whole
 * node. */
static int measure_space(struct s3 *s3, struct request *request, struct node_probe *probe)
{
    uint64_t size_bytes = s3->client.bucket.size_bytes;
    int err = 0;

    if (!size_bytes) {
        probe->free_bytes = probe->total_bytes = BUCKET_BYTES;
        return 0;
    }
    probe->total_bytes = size_bytes;

    /* Another probe may begin a new count as soon as ours has ended. */
    do
        err = usage_count(&s3->usage, request);
    while (!err && !usage_free_bytes(&s3->usage, &probe->free_bytes));
    return err;
}

static int s3_probe(void *state, struct request *request)
{
    struct s3 *s3 = state;
    struct node_probe *probe = request->probe;

    int err = find_label(s3, request);
    if (err && err != -ENOENT)
        return err;
    probe->exists = true;
    probe->labelled = !err;
    probe->disk = s3->disk;
    err = measure_space(s3, request, probe);
    if (err)
        return err;

    probe->attached = s3->attached;
    if (s3->attached && s3->hold == NODE_HOLD_EXCLUSIVE) {
        err = lease_revive(&s3->lease, request);
        probe->attached = lease_stands(&s3->lease);
    }
    return is_host_shortage(err) ? err : 0;
}

static bool s3_known_free(void *state, uint64_t *bytes)
{
    struct s3 *s3 = state;

    return usage_free_bytes(&s3->usage, bytes);
}

static int s3_attach(void *state, struct request *request)
{
    struct s3 *s3 = state;
    int err;

    s3->label_seen_ms = 0;
    s3->hold = request->hold;
    if (request->hold == NODE_HOLD_EXCLUSIVE) {
        usage_doubt(&s3->usage, COUNT_TRUST_MS);
        s3_ballast_doubt(&s3->ballast, request);
        err = lease_take(&s3->lease, request);
    } else {
        lease_release(&s3->lease, request);
        err = request->hold == NODE_HOLD_SHARED ? lease_check_free(&s3->lease, request)
                                                : find_label(s3, request);
    }
    /* -ENOENT says only that there is no label yet. */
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

/* Fails unless we hold the lease. That may be renewed first, which is I/O. */
static int check_writable(struct s3 *s3, struct request *request, enum lease_renewal renewal)
{
    int err = check_attached(s3, request);
    if (err)
        return err;
    if (s3->hold != NODE_HOLD_EXCLUSIVE)
        return request_fail(request, -EROFS, "the node is attached only for reading");
    err = lease_keep(&s3->lease, request, renewal);
    return err == -ENOLCK || err == -EBUSY ? -ENODEV : err;
}

/* PUT or DELETE the request's object, for as long as the lease stands. If that lapses meanwhile,
 * as when the machine sleeps, try to have it back and begin again. */
static int change_object(struct s3 *s3, struct request *request, const char *method)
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
    for (unsigned lapses = 0; err == -ENOLCK && lapses < LAPSES; lapses++) {
        err = check_writable(s3, request, RENEW_IF_DUE);
        if (!err)
            err = perform(s3, request, &call);
    }
    if (!strcmp(request->name, NODE_LABEL))
        s3->label_seen_ms = 0;
    return err == -ENOLCK ? -ENODEV : err;
}

/* If a quota refuses the put, give up the ballast and try once more. */
static int put_making_room(struct s3 *s3, struct request *request)
{
    unsigned given_up = s3->ballast.given_up;

    if (s3->lease.unwritten)
        return request_fail(request, -ENOSPC,
                            "the server has no more room for the bucket, even for the lease");

    int err = change_object(s3, request, "PUT");
    if (err == -ENOSPC && s3_ballast_make_room(&s3->ballast, request, given_up))
        err = change_object(s3, request, "PUT");
    if (!err)
        usage_note_put(&s3->usage, request->name, request->bytes);
    return err;
}

static int s3_put(void *state, struct request *request)
{
    struct s3 *s3 = state;
    bool is_label = !strcmp(request->name, NODE_LABEL);
    uint64_t seen_ms = s3->label_seen_ms;

    /* A new label follows a wipe of the node, which took the lease along. */
    int err = check_writable(s3, request, is_label ? RENEW_NOW : RENEW_IF_DUE);
    if (!err && !is_label && (!seen_ms || clock_ms() - seen_ms > LABEL_TRUST_MS))
        err = find_label(s3, request);
    if (err == -ENOENT)
        return request_fail(request, -ENODEV, "the node's label is gone");
    if (!err)
        err = put_making_room(s3, request);
    /* If the lease was lost during the put, somebody else may have had the node since. */
    return err ? err : check_writable(s3, request, RENEW_IF_DUE);
}

static int s3_remove(void *state, struct request *request)
{
    struct s3 *s3 = state;

    int err = check_writable(s3, request, RENEW_IF_DUE);
    if (!err)
        err = change_object(s3, request, "DELETE");
    if (err && err != -ENOENT)
        return err;
    usage_note_removal(&s3->usage, request->name);
    return 0;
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

static void add_entry(void *request, const char *name, uint64_t bytes)
{
    if (strncmp(name, HOUSEKEEPING, strlen(HOUSEKEEPING)) != 0 &&
        !request_only_counts(request, name))
        request_add_entry(request, name, bytes);
}

static int s3_list(void *state, struct request *request)
{
    struct s3 *s3 = state;

    int err = check_attached(s3, request);
    return err ? err : s3_list_each(&s3->client, request, request->name, add_entry, request);
}

/* Of the other housekeeping, the lease goes with the hold. */
static int s3_set_ballast(void *state, struct request *request)
{
    struct s3 *s3 = state;

    int err = check_writable(s3, request, RENEW_IF_DUE);
    if (err)
        return err;
    if (!request->bytes)
        return s3_ballast_remove(&s3->ballast, request);

    err = s3->lease.unwritten ? -ENOSPC : s3_ballast_keep(&s3->ballast, request, request->bytes);
    request->len = err ? 0 : request->bytes;
    return err == -ENOSPC ? 0 : err;
}

/* Each place in a bucket counts as a disk of its own, and the top bit sets it apart from real
 * ones. A node keeps its number when it is given another size. */
static uint64_t disk_number(struct bucket bucket)
{
    bucket.size_bytes = 0;

    char *place = bucket_format(&bucket);
    size_t len = strlen(place);
    uint64_t disk = BIT(63) | (uint64_t)crc32c(0, place, len / 2) << 31;
    disk ^= crc32c(0, place, len);
    free(place);
    return disk;
}

static void *s3_open(const char *location, const struct node_options *options, struct meter *meter)
{
    struct s3 *s3 = mem_zalloc(1, sizeof *s3);

    s3_client_init(&s3->client, location, options->deadline_ms, meter);
    if (!s3->client.invalid)
        s3->disk = disk_number(s3->client.bucket);
    usage_init(&s3->usage, &s3->client);
    s3_ballast_init(&s3->ballast, &s3->client, &s3->usage, meter);
    lease_init(&s3->lease, &s3->client, &s3->ballast, options->inline_io);
    return s3;
}

static void s3_close(void *state)
{
    struct s3 *s3 = state;

    lease_abandon(&s3->lease);
    usage_destroy(&s3->usage);
    s3_client_destroy(&s3->client);
    free(s3);
}

const struct backend s3_backend = {
    .traits = {.remote = true, .poll_ms = POLL_MS},
    .threads = {[LANE_QUICK] = 12, [LANE_READS] = 8, [LANE_WRITES] = 4, [LANE_ALONE] = 1},
    .open = s3_open,
    .close = s3_close,
    .known_free = s3_known_free,
    .run = {[OP_PROBE] = s3_probe,
            [OP_ATTACH] = s3_attach,
            [OP_DETACH] = s3_detach,
            [OP_PUT] = s3_put,
            [OP_READ] = s3_read,
            [OP_REMOVE] = s3_remove,
            [OP_LIST] = s3_list,
            [OP_BALLAST] = s3_set_ballast},
};
