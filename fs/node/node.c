/* The calls of node.h. Each checks its arguments, becomes a request, and goes through the node's
 * queue to the back end that the location calls for. */
#include "fs/node/node.h"

#include "fs/base/clock.h"
#include "fs/base/util.h"
#include "fs/node/bucket.h"
#include "fs/node/dir/dir.h"
#include "fs/node/queue.h"
#include "fs/node/s3/s3.h"
#include "fs/node/turns.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define DEFAULT_DEADLINE_MS 10000
#define SHORTAGE_RETRIES 8 /* After 2 ms, and twice as long each time. */

struct node {
    char *location;
    struct node_options options;
    const struct backend *backend;
    void *state; /* The back end's own. */
    struct queue *queue;
    struct turns *turns;
    struct meter meter;
};

struct node_io {
    struct job job; /* First, so that a job is its node_io. */
    atomic_uint refs;
    struct slice parts[]; /* job.request.parts points here. */
};

static _Thread_local unsigned thread_share_percent;

static int compare_entries(const void *a, const void *b)
{
    return strcmp(((const struct node_entry *)a)->name, ((const struct node_entry *)b)->name);
}

static void drop_parts(struct request *request)
{
    while (request->part_count)
        buf_unref(request->parts[--request->part_count].buf);
}

/* Clear what a failed try has left in the request, so that the next starts afresh. */
static void forget_results(struct request *request)
{
    free(request->entries);
    free(request->why);
    request->entries = NULL;
    request->why = NULL;
    request->entry_count = 0;
    request->len = 0;
    if (request->probe)
        memset(request->probe, 0, sizeof *request->probe);
    if (request->summary)
        memset(request->summary, 0, sizeof *request->summary);
}

/* An append that lacked memory may have failed in its sync, and must not be repeated, any more
 * than a sync. One that lacked a descriptor has written nothing. */
static bool may_repeat(const struct request *request, int err)
{
    if (request->abandoned || request->op == OP_SYNC || !node_error_is_shortage(err))
        return false;
    return request->op != OP_APPEND || err == -EMFILE || err == -ENFILE;
}

/* When descriptors run out, other requests hold them, and will soon give them back. */
static int run_retrying_shortages(struct node *node, struct request *request)
{
    int err = node->backend->run[request->op](node->state, request);

    for (unsigned retry = 0; retry < SHORTAGE_RETRIES && may_repeat(request, err); retry++) {
        if (node->backend->close_idle_files)
            node->backend->close_idle_files(node->state);
        clock_sleep_ms(UINT64_C(2) << retry);
        request_progress(request);
        forget_results(request);
        err = node->backend->run[request->op](node->state, request);
    }
    return err;
}

/* Two reads at once make a spinning disk seek between them. So background reads run one at a time
 * there, in the order in which they were made. */
static void adapt_to_disk(struct node *node, const struct node_probe *probe)
{
    turns_set_rotating(node->turns, probe->rotating);
    queue_set_threads(node->queue, LANE_BACKGROUND_READS,
                      probe->rotating ? 1 : node->backend->threads[LANE_READS]);
}

/* The queue calls this for each request: on one of its threads or, with inline_io, on the
 * caller's. */
static int run_request(void *arg, struct request *request)
{
    struct node *node = arg;

    if (request->op == OP_READ && request->bytes > QUICK_BYTES && !request->share_percent)
        turns_wait_for_background(request);
    int err = run_retrying_shortages(node, request);
    turns_leave(request);

    if (request->op == OP_PROBE && !err)
        adapt_to_disk(node, request->probe);
    drop_parts(request);
    if (err && !request->why)
        request_errno(request, err, "use");
    return err;
}

/* A hung request may outlive node_close and still use the back end's state. So the queue calls
 * this, once the last one has returned. */
static void free_node(void *arg)
{
    struct node *node = arg;

    node->backend->close(node->state);
    turns_free(node->turns);
    free(node->location);
    free(node);
}

int node_open(const char *location, const struct node_options *options, struct node **out)
{
    struct node *node = mem_zalloc(1, sizeof *node);

    node->location = mem_printf("%s", location);
    node->turns = turns_new();
    node->options = *options;
    if (!options->deadline_ms)
        node->options.deadline_ms = DEFAULT_DEADLINE_MS;
    node->backend = bucket_named(location) ? &s3_backend : &dir_backend;
    node->state = node->backend->open(node->location, &node->options, &node->meter);

    /* If this fails, it has called free_node. */
    struct queue_owner owner = {.run = run_request, .closed = free_node, .arg = node};
    int err = queue_open(owner, node->backend->threads, &node->options, &node->queue);
    if (!err)
        *out = node;
    return err;
}

void node_close(struct node *node)
{
    if (!node)
        return;
    (void)node_finish(node_detach(node)); /* A hung node lets go when its requests return. */
    queue_close(node->queue);
}

const char *node_location(const struct node *node)
{
    return node->location;
}

struct node_traits node_traits(const struct node *node)
{
    return node->backend->traits;
}

struct node_counts node_counts(struct node *node)
{
    return (struct node_counts){
        .requests = node->meter.requests,
        .read_bytes = node->meter.read_bytes,
        .written_bytes = node->meter.written_bytes,
        .refusals = node->meter.refusals,
    };
}

bool node_known_free(struct node *node, uint64_t *bytes)
{
    return node->backend->known_free && node->backend->known_free(node->state, bytes);
}

bool node_take_hang(struct node *node)
{
    return queue_take_hang(node->queue);
}

bool node_take_late_failure(struct node *node, char name[NODE_NAME_BYTES])
{
    return queue_take_late_failure(node->queue, name);
}

void node_stretch_deadline(struct node *node, unsigned factor)
{
    queue_set_deadline(node->queue, (uint64_t)node->options.deadline_ms * factor);
}

unsigned node_set_thread_share(unsigned percent)
{
    unsigned before = thread_share_percent;

    assert(percent < 100);
    thread_share_percent = percent;
    return before;
}

void node_io_hold(struct node_io *io)
{
    io->refs++;
}

void node_io_free(struct node_io *io)
{
    if (!io || --io->refs)
        return;
    drop_parts(&io->job.request);
    free(io->job.request.probe);
    free(io->job.request.entries);
    free(io->job.request.summary);
    free(io->job.request.why);
    free(io);
}

static void release_job(struct job *job)
{
    turns_leave(&job->request); /* It may have been abandoned before it ran. */
    node_io_free((struct node_io *)job);
}

/* The request keeps a reference to each part that is not empty, since it may still be running
 * after the caller has given up on it. */
static struct node_io *io_new(enum op op, enum lane lane, const struct slice *parts, unsigned count)
{
    struct node_io *io = mem_zalloc(1, sizeof *io + count * sizeof *parts);
    struct request *request = &io->job.request;

    io->refs = 2; /* The caller's and the queue's. */
    io->job.lane = lane;
    io->job.release = release_job;
    request->op = op;
    request->parts = io->parts;
    for (unsigned i = 0; i < count; i++) {
        if (!parts[i].len)
            continue;
        io->parts[request->part_count++] = parts[i];
        request->bytes += parts[i].len;
        buf_ref(parts[i].buf);
    }
    if (count && request->bytes <= QUICK_BYTES)
        io->job.lane = LANE_QUICK;
    if (thread_share_percent && (op == OP_READ || op == OP_PUT)) {
        request->share_percent = thread_share_percent;
        io->job.lane = op == OP_READ ? LANE_BACKGROUND_READS : LANE_BACKGROUND_WRITES;
    }
    return io;
}

/* End a request without queueing it. The caller learns of that from node_wait, as of any
 * failure. */
static struct node_io *refuse(struct node_io *io, int err, const char *why)
{
    job_finish(&io->job, request_fail(&io->job.request, err, "%s", why));
    return io;
}

static struct node_io *submit(struct node *node, struct node_io *io)
{
    if (!node->backend->run[io->job.request.op])
        return refuse(io, -EOPNOTSUPP, "this kind of node cannot do that");
    /* A bucket is no disk: it takes many requests at once, and would charge for each piece. */
    bool counts = io->job.request.part_count > 0 || io->job.lane == LANE_ALONE;
    if (counts && !node->options.inline_io && !node_traits(node).remote)
        turns_enter(node->turns, &io->job.request);
    queue_submit(node->queue, &io->job);
    return io;
}

/* Whether a name stays inside the node, and clear of its housekeeping. */
static bool name_is_valid(const char *name, enum op op)
{
    bool is_prefix = op == OP_LIST; /* Then it is "", or ends in a slash. */

    if (strlen(name) >= NODE_NAME_BYTES || !strncmp(name, HOUSEKEEPING, strlen(HOUSEKEEPING)))
        return false;
    for (;;) {
        size_t len = strcspn(name, "/");

        /* A part is never "." or "..", and is empty only at the end of a prefix. */
        if (len <= 2 && strspn(name, ".") == len)
            return is_prefix && name[0] == '\0';
        if (name[len] == '\0')
            return !is_prefix;
        name += len + 1;
    }
}

static struct node_io *submit_named(struct node *node, struct node_io *io, const char *name)
{
    struct request *request = &io->job.request;

    if (!name_is_valid(name, request->op))
        return refuse(io, -EINVAL, "that is not the name of an object");
    memcpy(request->name, name, strlen(name) + 1);
    return submit(node, io);
}

static struct node_io *submit_range(struct node *node, enum op op, enum lane lane, const char *name,
                                    uint64_t offset, struct slice slice)
{
    struct node_io *io = io_new(op, lane, &slice, 1);

    io->job.request.offset = offset;
    if ((offset | slice.offset | slice.len) % BUF_ALIGN || offset > (uint64_t)INT64_MAX - slice.len)
        return refuse(io, -EINVAL, "the range is not made of whole blocks");
    return submit_named(node, io, name);
}

struct node_io *node_probe(struct node *node)
{
    struct node_io *io = io_new(OP_PROBE, LANE_QUICK, NULL, 0);

    io->job.request.probe = mem_zalloc(1, sizeof *io->job.request.probe);
    return submit(node, io);
}

struct node_io *node_probe_room(struct node *node)
{
    struct node_io *io = io_new(OP_PROBE, LANE_QUICK, NULL, 0);

    io->job.request.probe = mem_zalloc(1, sizeof *io->job.request.probe);
    io->job.request.room_only = true;
    return submit(node, io);
}

struct node_io *node_attach(struct node *node, enum node_hold hold, bool make)
{
    struct node_io *io = io_new(OP_ATTACH, LANE_ALONE, NULL, 0);

    io->job.request.hold = hold;
    io->job.request.make = make;
    return submit(node, io);
}

struct node_io *node_detach(struct node *node)
{
    return submit(node, io_new(OP_DETACH, LANE_ALONE, NULL, 0));
}

struct node_io *node_put(struct node *node, const char *name, const struct slice *parts,
                         unsigned count)
{
    return submit_named(node, io_new(OP_PUT, LANE_WRITES, parts, count), name);
}

struct node_io *node_put_new(struct node *node, const char *name, const struct slice *parts,
                             unsigned count, enum put_kind kind)
{
    struct node_io *io = io_new(OP_PUT, LANE_WRITES, parts, count);

    /* Even a short one may wait for others, to share their sync. */
    if (io->job.lane == LANE_QUICK)
        io->job.lane = LANE_WRITES;
    io->job.request.put_kind = kind;
    return submit_named(node, io, name);
}

struct node_io *node_sync(struct node *node, const char *name)
{
    struct node_io *io = io_new(OP_SYNC, LANE_WRITES, NULL, 0);

    if (node->backend->run[OP_SYNC])
        return submit_named(node, io, name);
    job_finish(&io->job, 0); /* Every put of this kind of node is durable at once. */
    return io;
}

struct node_io *node_append(struct node *node, const char *name, uint64_t offset, struct slice data)
{
    return submit_range(node, OP_APPEND, LANE_QUICK, name, offset, data);
}

struct node_io *node_read(struct node *node, const char *name, uint64_t offset, struct slice into)
{
    return submit_range(node, OP_READ, LANE_READS, name, offset, into);
}

struct node_io *node_remove(struct node *node, const char *name)
{
    return submit_named(node, io_new(OP_REMOVE, LANE_WRITES, NULL, 0), name);
}

struct node_io *node_list(struct node *node, const char *prefix)
{
    return submit_named(node, io_new(OP_LIST, LANE_READS, NULL, 0), prefix);
}

struct node_io *node_list_sample(struct node *node)
{
    struct node_io *io = io_new(OP_LIST, LANE_READS, NULL, 0);

    io->job.request.sample = true;
    return submit(node, io);
}

struct node_io *node_summarize(struct node *node)
{
    struct node_io *io = io_new(OP_SUMMARIZE, LANE_QUICK, NULL, 0);

    io->job.request.summary = mem_zalloc(1, sizeof *io->job.request.summary);
    return submit(node, io);
}

struct node_io *node_save_summary(struct node *node)
{
    return submit(node, io_new(OP_SAVE_SUMMARY, LANE_QUICK, NULL, 0));
}

struct node_io *node_set_ballast(struct node *node, uint64_t bytes)
{
    /* Removing the ballast also removes temporaries and empty directories, which a put might be
     * using. */
    struct node_io *io = io_new(OP_BALLAST, bytes ? LANE_WRITES : LANE_ALONE, NULL, 0);

    io->job.request.bytes = bytes;
    return submit(node, io);
}

int node_wait(struct node_io *io)
{
    return job_wait(&io->job, NULL, 0);
}

int node_wait_unless(struct node_io *io, const atomic_bool *unwanted, uint64_t until_ms)
{
    return job_wait(&io->job, unwanted, until_ms);
}

bool node_io_done(const struct node_io *io)
{
    return job_done(&io->job);
}

int node_finish(struct node_io *io)
{
    int err = node_wait(io);

    node_io_free(io);
    return err;
}

size_t node_io_len(const struct node_io *io)
{
    return io->job.err ? 0 : io->job.request.len;
}

const struct node_probe *node_io_probe(const struct node_io *io)
{
    static const struct node_probe nothing;

    return io->job.err ? &nothing : io->job.request.probe;
}

const struct node_entry *node_io_entries(const struct node_io *io, size_t *count)
{
    *count = io->job.err ? 0 : io->job.request.entry_count;
    return io->job.err ? NULL : io->job.request.entries;
}

const struct node_summary *node_io_summary(const struct node_io *io)
{
    return io->job.request.summary;
}

void node_io_sort_entries(struct node_io *io)
{
    struct request *request = &io->job.request;
    size_t count;

    node_io_entries(io, &count); /* It has none if it has failed, and may then still be running. */
    if (count)
        qsort(request->entries, count, sizeof *request->entries, compare_entries);
}

const char *node_io_why(const struct node_io *io)
{
    if (!io->job.err)
        return "";
    return io->job.request.abandoned ? "it does not answer" : io->job.request.why;
}

bool node_io_disk_failed(const struct node_io *io)
{
    int err = io->job.err;

    if (!err || io->job.request.abandoned)
        return false;
    if (err == -ENODEV)
        return io->job.request.disk_failed;
    return error_is_from_disk(err);
}

int node_load(struct node *node, const char *name, size_t limit, struct slice *out)
{
    size_t size = min_u64(limit, 64 * KIB);

    /* The object's length is not known. While it fills the buffer, read it into a larger one. */
    for (;;) {
        struct slice into = {buf_new(size), 0, size};
        struct node_io *io = node_read(node, name, 0, into);
        int err = node_wait(io);
        size_t len = err ? 0 : node_io_len(io);

        if (err == -ENODEV && node_io_disk_failed(io))
            err = -EIO;
        node_io_free(io);
        if (!err && (len < size || size == limit)) {
            *out = (struct slice){into.buf, 0, len};
            return 0;
        }
        buf_unref(into.buf);
        if (err)
            return err;
        size = min_u64(limit, 16 * size);
    }
}
