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

/* Short requests are started together, for the disk to sort. These leave the node some threads. */
#define PORTION_CHUNKS_MAX 6
#define PORTION_BYTES (512 * KIB)

struct arrivals {
    struct members *members;
    struct chunks *chunks;
    bool inline_work;
    atomic_bool closing;

    struct mutex *lock;
    pthread_cond_t readied;                /* Some chunk has become `ready`. */
    struct pool *feeders[STORE_MAX_NODES]; /* Each is opened when it is first needed. */
};

/* What a feeder reads at once. */
struct portion {
    struct arrivals *arrivals;
    struct chunk *chunks[PORTION_CHUNKS_MAX];
    size_t count;
    uint64_t bytes;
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

void arrivals_free(struct arrivals *arrivals)
{
    arrivals->closing = true;
    for (unsigned slot = 0; slot < STORE_MAX_NODES; slot++)
        pool_close(arrivals->feeders[slot]);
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

/* Add the chunk to its member's portion, and queue that once it is full. */
static void add_to_portion(struct arrivals *arrivals, struct portion *portions[],
                           struct chunk *chunk)
{
    unsigned slot = chunk->shard.slot;

    if (!portions[slot]) {
        portions[slot] = mem_zalloc(1, sizeof *portions[slot]);
        portions[slot]->arrivals = arrivals;
    }
    struct portion *portion = portions[slot];
    portion->chunks[portion->count++] = chunk;
    portion->bytes += chunk->to - chunk->from;
    if (portion->count == PORTION_CHUNKS_MAX || portion->bytes >= PORTION_BYTES) {
        portions[slot] = NULL;
        queue_portion(arrivals, slot, portion);
    }
}

void arrivals_start(struct arrivals *arrivals, const struct ranges *ranges, struct chunk **chunks,
                    enum urgency urgency)
{
    struct portion *portions[STORE_MAX_NODES] = {0};

    for (size_t i = 0; i < ranges->count; i++) {
        if (ranges->at[i].decoded)
            continue;
        if (urgency == URGENCY_AHEAD && ranges->at[i].medium->seeks) {
            add_to_portion(arrivals, portions, chunks[i]);
            continue;
        }
        start_read(arrivals, chunks[i]);
        mutex_lock(arrivals->lock);
        make_ready_locked(arrivals, chunks[i]);
        chunks_put(arrivals->chunks, chunks[i]);
        mutex_unlock(arrivals->lock);
    }
    for (unsigned slot = 0; slot < STORE_MAX_NODES; slot++)
        if (portions[slot])
            queue_portion(arrivals, slot, portions[slot]);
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
