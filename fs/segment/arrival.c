/* What somebody waits for goes to its node at once. So does what is fetched ahead, except on a
 * spinning disk. Given many requests, that would seek between them and keep other reads and the
 * journal waiting. So each has a feeder, a thread which gives it the requests in order. Even two
 * long ones at once may reach the disk in the wrong order, and cost seeks that one after the other
 * does not: the disk's own read-ahead bridges the pause between them. */
#include "fs/segment/arrival.h"

#include "fs/base/pool.h"
#include "fs/base/util.h"
#include "fs/members/io.h"
#include "fs/node/node.h"

#include <errno.h>
#include <stdlib.h>

/* Short requests that each need a seek are started together, for the disk to sort. So many leave
 * the node some threads. */
#define PORTION_CHUNKS_MAX 6
#define SHORT_BYTES (128 * KIB)

/* A read that was started ahead, and that no feeder waits for. Its chunk may be dropped unread. */
struct unawaited {
    struct member_ref ref;
    struct node_io *io;
    SLIST_ENTRY(unawaited) link;
};

struct arrivals {
    struct members *members;
    struct chunks *chunks;
    bool inline_work;
    atomic_bool closing;

    struct mutex *lock;
    pthread_cond_t readied;                /* Some chunk has become `ready`. */
    struct pool *feeders[STORE_MAX_NODES]; /* Each is opened when it is first needed. */
    SLIST_HEAD(, unawaited) unawaited;
};

/* What a feeder reads at once. */
struct portion {
    struct arrivals *arrivals;
    struct chunk *chunks[PORTION_CHUNKS_MAX];
    size_t count;
};

struct arrivals *arrivals_new(struct members *members, struct mutex *lock, struct chunks *chunks,
                              bool inline_work)
{
    struct arrivals *arrivals = mem_zalloc(1, sizeof *arrivals);

    arrivals->members = members;
    arrivals->chunks = chunks;
    arrivals->inline_work = inline_work;
    arrivals->lock = lock;
    cond_init(&arrivals->readied);
    return arrivals;
}

static struct unawaited *pop_unawaited(struct arrivals *arrivals)
{
    struct unawaited *read = SLIST_FIRST(&arrivals->unawaited);

    SLIST_REMOVE_HEAD(&arrivals->unawaited, link);
    return read;
}

static void free_unawaited(struct unawaited *read)
{
    node_io_free(read->io);
    free(read);
}

static void add_unawaited_locked(struct arrivals *arrivals, const struct chunk *chunk)
{
    struct unawaited *read = mem_zalloc(1, sizeof *read);

    assert_held(arrivals->lock);
    read->ref = chunk->ref;
    read->io = chunk->io;
    node_io_hold(read->io);
    SLIST_INSERT_HEAD(&arrivals->unawaited, read, link);
}

void arrivals_notice_failures(struct arrivals *arrivals)
{
    SLIST_HEAD(, unawaited) running = {NULL};
    struct member_ref refs[STORE_MAX_NODES];
    uint64_t failed = 0;

    mutex_lock(arrivals->lock);
    while (!SLIST_EMPTY(&arrivals->unawaited)) {
        struct unawaited *read = pop_unawaited(arrivals);

        if (!node_io_done(read->io)) {
            SLIST_INSERT_HEAD(&running, read, link);
            continue;
        }
        if (node_io_disk_failed(read->io)) {
            failed |= BIT(read->ref.slot);
            refs[read->ref.slot] = read->ref;
        }
        free_unawaited(read);
    }
    SLIST_FIRST(&arrivals->unawaited) = SLIST_FIRST(&running);
    mutex_unlock(arrivals->lock);
    FOR_EACH_BIT (slot, failed)
        member_note_unawaited_failure(arrivals->members, refs[slot]);
}

void arrivals_free(struct arrivals *arrivals)
{
    arrivals->closing = true;
    for (unsigned slot = 0; slot < STORE_MAX_NODES; slot++)
        pool_close(arrivals->feeders[slot]);
    while (!SLIST_EMPTY(&arrivals->unawaited))
        free_unawaited(pop_unawaited(arrivals));
    free(arrivals);
}

static void start_read(struct arrivals *arrivals, struct chunk *chunk)
{
    uint64_t len = chunk->to - chunk->from;
    char name[NODE_NAME_BYTES];

    chunk->ref = member_get(arrivals->members, chunk->shard.slot);
    if (chunk->ref.node && !arrivals->closing) {
        chunk->buf = buf_new(len);
        shard_name(chunk->shard, name);
        chunk->io =
            node_read(chunk->ref.node, name, chunk->from, (struct slice){chunk->buf, 0, len});
    }
}

static void make_ready_locked(struct arrivals *arrivals, struct chunk *chunk)
{
    assert_held(arrivals->lock);
    chunk->ready = true;
    cond_wake(&arrivals->readied);
}

/* Many readers may wait for one request. If it fails, only the first reports that, or one fault
 * would be held against the member many times. */
static int wait_for_read(struct arrivals *arrivals, struct chunk *chunk)
{
    int err = node_wait(chunk->io);

    if (err && !atomic_exchange(&chunk->counted, true))
        err = member_wait(arrivals->members, chunk->ref, chunk->io, MEMBER_READ);
    if (!err && node_io_len(chunk->io) != chunk->to - chunk->from)
        err = -EBADMSG;
    return err;
}

static void feed(void *arg)
{
    struct portion *portion = arg;
    struct arrivals *arrivals = portion->arrivals;

    for (size_t i = 0; i < portion->count; i++)
        start_read(arrivals, portion->chunks[i]);
    mutex_lock(arrivals->lock);
    for (size_t i = 0; i < portion->count; i++)
        make_ready_locked(arrivals, portion->chunks[i]);
    mutex_unlock(arrivals->lock);

    /* A reader gets the result. But a disk that hangs is marked down now, so that the portions
     * behind this one do not each wait for it again. */
    for (size_t i = 0; i < portion->count; i++)
        if (portion->chunks[i]->io)
            (void)wait_for_read(arrivals, portion->chunks[i]);
    mutex_lock(arrivals->lock);
    for (size_t i = 0; i < portion->count; i++)
        chunks_put(arrivals->chunks, portion->chunks[i]);
    mutex_unlock(arrivals->lock);
    free(portion);
}

/* If no thread can be had, the caller does a feeder's work. */
static void queue_portion(struct arrivals *arrivals, unsigned slot, struct portion *portion)
{
    mutex_lock(arrivals->lock);
    if (!arrivals->feeders[slot] && !arrivals->inline_work)
        (void)pool_open("feed", 1, &arrivals->feeders[slot]);
    struct pool *feeder = arrivals->feeders[slot];
    mutex_unlock(arrivals->lock);

    if (feeder)
        pool_run(feeder, feed, portion);
    else
        feed(portion);
}

/* Whether a disk's read-ahead would go on from one range to the next. */
static bool are_close(const struct range *first, const struct range *second)
{
    return first->segment->id == second->segment->id && first->index == second->index &&
           second->from <= first->to + first->medium->gap_bytes;
}

static bool needs_own_seek(const struct ranges *ranges, size_t i)
{
    const struct range *range = &ranges->at[i];

    if (i > 0 && are_close(range - 1, range))
        return false;
    return i + 1 == ranges->count || !are_close(range, range + 1);
}

static void add_to_portion(struct arrivals *arrivals, struct portion **portion, struct chunk *chunk)
{
    if (!*portion) {
        *portion = mem_zalloc(1, sizeof **portion);
        (*portion)->arrivals = arrivals;
    }
    (*portion)->chunks[(*portion)->count++] = chunk;
}

/* Queue a portion, if there is one, and leave none. */
static void end_portion(struct arrivals *arrivals, struct portion **portion)
{
    if (*portion)
        queue_portion(arrivals, (*portion)->chunks[0]->shard.slot, *portion);
    *portion = NULL;
}

/* Give the chunk of range `i` to its member's feeder, whose next portion is being made. */
static void pass_to_feeder(struct arrivals *arrivals, const struct ranges *ranges, size_t i,
                           struct chunk *chunk, struct portion **portion)
{
    bool goes_alone = chunk->to - chunk->from > SHORT_BYTES || !needs_own_seek(ranges, i);

    if (goes_alone)
        end_portion(arrivals, portion);
    add_to_portion(arrivals, portion, chunk);
    if (goes_alone || (*portion)->count == PORTION_CHUNKS_MAX)
        end_portion(arrivals, portion);
}

void arrivals_start(struct arrivals *arrivals, const struct ranges *ranges, struct chunk **chunks,
                    enum urgency urgency)
{
    struct portion *portions[STORE_MAX_NODES] = {0};

    if (urgency == URGENCY_AHEAD)
        arrivals_notice_failures(arrivals); /* That keeps the list short. */
    for (size_t i = 0; i < ranges->count; i++) {
        if (ranges->at[i].decoded)
            continue;
        if (urgency == URGENCY_AHEAD && ranges->at[i].medium->seeks) {
            pass_to_feeder(arrivals, ranges, i, chunks[i], &portions[chunks[i]->shard.slot]);
            continue;
        }
        start_read(arrivals, chunks[i]);
        mutex_lock(arrivals->lock);
        /* A bucket has no disk that one error would speak against. */
        if (urgency == URGENCY_AHEAD && chunks[i]->io && !node_traits(chunks[i]->ref.node).remote)
            add_unawaited_locked(arrivals, chunks[i]);
        make_ready_locked(arrivals, chunks[i]);
        chunks_put(arrivals->chunks, chunks[i]);
        mutex_unlock(arrivals->lock);
    }
    for (unsigned slot = 0; slot < STORE_MAX_NODES; slot++)
        end_portion(arrivals, &portions[slot]);
}

void arrivals_end_decoding(struct arrivals *arrivals, struct chunk *chunk, struct buf *file)
{
    mutex_lock(arrivals->lock);
    chunk->buf = file;
    make_ready_locked(arrivals, chunk);
    chunks_put(arrivals->chunks, chunk);
    mutex_unlock(arrivals->lock);
}

int arrivals_wait(struct arrivals *arrivals, struct chunk *chunk)
{
    if (!chunk->ready) {
        mutex_lock(arrivals->lock);
        while (!chunk->ready)
            cond_wait(&arrivals->readied, arrivals->lock);
        mutex_unlock(arrivals->lock);
    }
    if (!chunk->buf)
        return -ENODEV;
    return chunk->decoded ? 0 : wait_for_read(arrivals, chunk);
}
