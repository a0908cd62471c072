/* Every call that fetches goes the same way. Under the lock, the ranges that are lacking are joined
 * into requests, and a chunk is listed for each. Then the lock is given up, and they are started.
 *
 * A read is never refused for want of room, but fetching ahead is. */
#include "fs/segment/cache.h"

#include "fs/base/budget.h"
#include "fs/base/clock.h"
#include "fs/base/util.h"
#include "fs/segment/arrival.h"
#include "fs/segment/chunks.h"
#include "fs/segment/claims.h"
#include "fs/segment/heads.h"
#include "fs/segment/medium.h"
#include "fs/segment/ranges.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

/* Memory that streams have claimed cannot be called back, so readers who are alone still leave a
 * writer's share free. */
#define CACHE_BYTES_MAX (256 * MIB)
#define CHUNKS_MAX 4096 /* This bounds the queues of requests, when chunks are short. */

#define LOOSE_MS 10000 /* How long a loose chunk is kept. */
#define TIDY_MS 250

struct cache {
    struct members *members;
    struct arrivals *arrivals;
    pthread_t tidier;
    bool has_tidier;

    struct mutex lock;          /* For what follows. */
    pthread_cond_t tidy_wanted; /* `in_use` or `closing` has been set. */
    struct heads *heads;
    struct chunks chunks;
    struct claims streams[CACHE_STREAMS];
    uint64_t fetched_ahead_ms; /* When anything last was. */
    bool in_use;               /* That was lately, or some of it is still here. */
    bool closing;
};

/* The chunks that one call adds. It holds them until they are started. */
struct batch {
    struct ranges ranges;
    struct chunk **chunks; /* One for each range. */
};

enum with_head {
    WITH_HEAD,
    WITHOUT_HEAD,
};

static uint64_t limit_locked(struct cache *cache)
{
    assert_held(&cache->lock);
    return sub_or_0(min_u64(budget_limit(BUDGET_READS), CACHE_BYTES_MAX),
                    heads_bytes(cache->heads));
}

uint64_t cache_limit(struct cache *cache)
{
    mutex_lock(&cache->lock);
    uint64_t limit = limit_locked(cache);
    mutex_unlock(&cache->lock);
    return limit;
}

/* End the streams that have stopped, and evict what is old or over the limit. */
static void tidy_locked(struct cache *cache)
{
    uint64_t now = clock_ms();

    assert_held(&cache->lock);
    for (struct claims *stream = cache->streams; stream < cache->streams + CACHE_STREAMS;
         stream++) {
        if (!stream->first || now < stream->used_ms + CACHE_STREAM_IDLE_MS)
            continue;
        if (claims_are_awaited(stream))
            stream->used_ms = now; /* It is the node that is slow. */
        else
            claims_release(stream, &cache->chunks, UINT64_MAX);
    }
    if (cache->chunks.count > 0)
        chunks_trim(&cache->chunks, limit_locked(cache), CHUNKS_MAX, sub_or_0(now, LOOSE_MS));
}

/* The thread that gives memory back when readers stop. While they rest, it sleeps. */
static void *run_tidier(void *arg)
{
    struct cache *cache = arg;

    mutex_lock(&cache->lock);
    while (!cache->closing) {
        if (!cache->in_use) {
            cond_wait(&cache->tidy_wanted, &cache->lock);
            continue;
        }
        cond_wait_ms(&cache->tidy_wanted, &cache->lock, TIDY_MS);
        tidy_locked(cache);
        bool resting = cache->chunks.count == 0 && clock_ms() >= cache->fetched_ahead_ms + LOOSE_MS;
        if (resting)
            cache->in_use = false;

        mutex_unlock(&cache->lock);
        if (resting)
            buf_free_spares();
        else
            buf_trim_heap();
        mutex_lock(&cache->lock);
    }
    mutex_unlock(&cache->lock);
    return NULL;
}

static void note_fetching_ahead_locked(struct cache *cache)
{
    assert_held(&cache->lock);
    cache->fetched_ahead_ms = clock_ms();
    if (!cache->in_use) {
        cache->in_use = true;
        cond_wake(&cache->tidy_wanted);
    }
}

int cache_open(struct members *members, bool inline_work, struct cache **out)
{
    struct cache *cache = mem_zalloc(1, sizeof *cache);

    *out = cache;
    cache->members = members;
    mutex_init(&cache->lock, LOCK_CACHE);
    cond_init(&cache->tidy_wanted);
    cache->heads = heads_new();
    chunks_init(&cache->chunks, cache->heads);
    cache->arrivals = arrivals_new(members, &cache->lock, &cache->chunks, inline_work);
    if (inline_work)
        return 0;
    int err = thread_start(&cache->tidier, "cache", run_tidier, cache);
    cache->has_tidier = err == 0;
    return err;
}

void cache_close(struct cache *cache)
{
    if (!cache)
        return;
    mutex_lock(&cache->lock);
    cache->closing = true;
    cond_wake(&cache->tidy_wanted);
    mutex_unlock(&cache->lock);
    if (cache->has_tidier)
        thread_join(cache->tidier);
    arrivals_free(cache->arrivals);
    for (unsigned stream = 0; stream < CACHE_STREAMS; stream++)
        claims_release(&cache->streams[stream], &cache->chunks, UINT64_MAX);
    chunks_clear(&cache->chunks);
    heads_free(cache->heads);
    free(cache);
}

static struct shard_id shard_of(const struct want *want)
{
    return shard_id_of(want->segment, want->range.shard);
}

/* Where a want's bytes lie in the shard's file. Chunks are made of whole blocks, so any that
 * overlaps the blocks around these bytes overlaps the bytes too. */
static uint64_t want_from(const struct want *want)
{
    return shard_head_bytes(want->segment) + want->range.offset;
}

static uint64_t want_to(const struct want *want)
{
    return want_from(want) + want->range.length;
}

/* The first chunk that holds any of [from, to) of the want's shard, or NULL. */
static struct chunk *first_chunk_locked(struct cache *cache, const struct want *want, uint64_t from,
                                        uint64_t to)
{
    size_t hole;

    assert_held(&cache->lock);
    struct chunk *chunk = chunks_next(&cache->chunks, shard_of(want), from, &hole);
    return from < to && chunk && chunk->from < to ? chunk : NULL;
}

/* Add the parts of `range` that no chunk holds. */
static void add_lacking_locked(struct cache *cache, struct range range, struct ranges *lacking)
{
    struct shard_id shard = shard_id_of(range.segment, range.index);

    assert_held(&cache->lock);
    for (uint64_t at = range.from; at < range.to;) {
        struct range part = range;
        const struct chunk *next = chunks_next(&cache->chunks, shard, at, &part.hole);

        part.from = at;
        part.to = next ? min_u64(next->from, range.to) : range.to;
        if (range.needed_at != RANGE_OPTIONAL)
            part.needed_at += at - range.from;
        ranges_add(lacking, part);
        at = next ? next->to : range.to;
    }
}

/* What was asked of a shard before it was lost has probably failed, and is in the decoder's way. */
static void drop_undecoded_locked(struct cache *cache, const struct want *want)
{
    assert_held(&cache->lock);
    for (;;) {
        struct chunk *chunk = first_chunk_locked(cache, want, 0, UINT64_MAX);

        if (!chunk || chunk->decoded)
            break;
        chunks_drop(&cache->chunks, chunk);
    }
}

static void add_want_locked(struct cache *cache, const struct want *want,
                            const struct medium *medium, enum with_head with_head,
                            struct ranges *lacking)
{
    struct range range = {
        .segment = want->segment,
        .index = want->range.shard,
        .medium = medium,
        .needed_at = want->optional ? RANGE_OPTIONAL : want->position,
    };

    assert_held(&cache->lock);
    if (want->source == SOURCE_NONE)
        return;
    if (want->source == SOURCE_DECODER) {
        drop_undecoded_locked(cache, want);
        range.to = shard_file_bytes(want->segment);
        range.decoded = true;
        add_lacking_locked(cache, range, lacking);
        return;
    }
    if (with_head == WITH_HEAD && !heads_find(cache->heads, shard_of(want))) {
        range.to = shard_head_bytes(want->segment);
        add_lacking_locked(cache, range, lacking);
    }
    if (want->range.length > 0) {
        range.from = want_from(want) / BLOCK_BYTES * BLOCK_BYTES;
        range.to = round_up(want_to(want), BLOCK_BYTES);
        add_lacking_locked(cache, range, lacking);
    }
}

/* Take the lock, and work out the requests for what is wanted and is not there. */
static struct batch lock_and_plan(struct cache *cache, const struct want *wants, size_t count,
                                  enum with_head with_head)
{
    const struct medium *media[STORE_MAX_NODES] = {0};
    struct batch batch = {0};

    for (size_t i = 0; i < count; i++) {
        unsigned slot = shard_of(&wants[i]).slot;

        if (!media[slot])
            media[slot] = medium_of(cache->members, slot);
    }
    mutex_lock(&cache->lock);
    for (size_t i = 0; i < count; i++)
        add_want_locked(cache, &wants[i], media[shard_of(&wants[i]).slot], with_head,
                        &batch.ranges);
    ranges_join(&batch.ranges);
    return batch;
}

static void add_chunks_locked(struct cache *cache, struct batch *batch)
{
    assert_held(&cache->lock);
    batch->chunks = mem_zalloc(batch->ranges.count, sizeof(struct chunk *));
    for (size_t i = 0; i < batch->ranges.count; i++)
        batch->chunks[i] = chunks_add(&cache->chunks, &batch->ranges.at[i]);
}

/* Make room for the batch, unlock, and start its reads. Chunks to be decoded stay held. */
static void unlock_and_start(struct cache *cache, const struct batch *batch, enum urgency urgency)
{
    assert_held(&cache->lock);
    if (batch->ranges.count > 0)
        chunks_trim(&cache->chunks, limit_locked(cache), CHUNKS_MAX, 0);
    mutex_unlock(&cache->lock);
    arrivals_start(cache->arrivals, &batch->ranges, batch->chunks, urgency);
}

static void batch_free(struct batch *batch)
{
    free(batch->ranges.at);
    free(batch->chunks);
}

/* Hold the chunks that have any of [from, to), after those that the want holds already. */
static void hold_chunks_locked(struct cache *cache, struct want *want, uint64_t from, uint64_t to)
{
    assert_held(&cache->lock);
    for (struct chunk *chunk = first_chunk_locked(cache, want, from, to); chunk;
         chunk = first_chunk_locked(cache, want, chunk->to, to)) {
        want->chunks = mem_grow(want->chunks, want->chunk_count, sizeof(struct chunk *));
        want->chunks[want->chunk_count++] = chunk;
        chunks_hold(&cache->chunks, chunk);
    }
}

static void put_chunks_locked(struct cache *cache, struct want *want)
{
    assert_held(&cache->lock);
    for (size_t i = 0; i < want->chunk_count; i++)
        chunks_put(&cache->chunks, want->chunks[i]);
    free(want->chunks);
    want->chunks = NULL;
    want->chunk_count = 0;
}

/* Hold a want for a read, with its head. */
static void hold_for_read_locked(struct cache *cache, struct want *want)
{
    struct buf *head = heads_find(cache->heads, shard_of(want));
    enum head_use use = HEAD_FOR_STREAM;

    assert_held(&cache->lock);
    if (head)
        want->head = buf_ref(head);
    else
        hold_chunks_locked(cache, want, 0, shard_head_bytes(want->segment));
    hold_chunks_locked(cache, want, want_from(want), want_to(want));
    if (want->chunk_count == 0)
        return;

    if (!want->chunks[want->chunk_count - 1]->ahead)
        use = HEAD_FOR_RANDOM_READS;
    if (head)
        heads_note_use(cache->heads, shard_of(want), use);
    else if (use == HEAD_FOR_RANDOM_READS)
        want->chunks[0]->head_use = use;
}

void cache_hold(struct cache *cache, struct want *wants, size_t count)
{
    struct batch batch = lock_and_plan(cache, wants, count, WITH_HEAD);

    add_chunks_locked(cache, &batch);
    for (size_t i = 0; i < count; i++)
        hold_for_read_locked(cache, &wants[i]);
    unlock_and_start(cache, &batch, URGENCY_AWAITED);
    batch_free(&batch);
}

/* What can be added, if all is evicted that may be. */
static void find_room_locked(struct cache *cache, uint64_t *bytes, size_t *count)
{
    assert_held(&cache->lock);
    chunks_count_fixed(&cache->chunks, bytes, count);
    *bytes = sub_or_0(limit_locked(cache), *bytes);
    *count = sub_or_0(CHUNKS_MAX, *count);
}

bool cache_hold_helpers(struct cache *cache, struct want *wants, size_t count,
                        uint64_t granted_bytes)
{
    struct batch batch = lock_and_plan(cache, wants, count, WITHOUT_HEAD);
    uint64_t room_bytes;
    size_t room_count;

    /* What is here already is held meanwhile, so that it does not pass for room. */
    for (size_t i = 0; i < count; i++)
        hold_chunks_locked(cache, &wants[i], want_from(&wants[i]), want_to(&wants[i]));
    find_room_locked(cache, &room_bytes, &room_count);
    for (size_t i = 0; i < count; i++)
        put_chunks_locked(cache, &wants[i]);
    if (ranges_bytes(&batch.ranges) > max_u64(room_bytes, granted_bytes)) {
        mutex_unlock(&cache->lock);
        batch_free(&batch);
        return false;
    }
    add_chunks_locked(cache, &batch);
    for (size_t i = 0; i < batch.ranges.count; i++)
        batch.chunks[i]->ahead = true;
    for (size_t i = 0; i < count; i++)
        hold_chunks_locked(cache, &wants[i], want_from(&wants[i]), want_to(&wants[i]));
    note_fetching_ahead_locked(cache);
    unlock_and_start(cache, &batch, URGENCY_AHEAD);
    batch_free(&batch);
    return true;
}

void cache_release(struct cache *cache, struct want *want, enum outcome outcome)
{
    uint64_t from = want_from(want), to = want_to(want);

    mutex_lock(&cache->lock);
    if (outcome == OUTCOME_BAD)
        heads_drop(cache->heads, shard_of(want));
    for (size_t i = 0; i < want->chunk_count; i++) {
        struct chunk *chunk = want->chunks[i];

        if (outcome == OUTCOME_READ) {
            uint64_t overlap = sub_or_0(min_u64(to, chunk->to), max_u64(from, chunk->from));

            chunk->unread_bytes = sub_or_0(chunk->unread_bytes, overlap);
            from += overlap; /* The chunk with the head may be in the list twice. */
        } else if (outcome == OUTCOME_BAD) {
            chunks_drop(&cache->chunks, chunk);
        }
    }
    put_chunks_locked(cache, want);
    mutex_unlock(&cache->lock);
    buf_unref(want->head);
    want->head = NULL;
}

int cache_wait(struct cache *cache, const struct want *want, uint64_t offset,
               struct held_bytes *out)
{
    if (offset == 0 && want->head) {
        *out = (struct held_bytes){want->head->data, shard_head_bytes(want->segment), false};
        return 0;
    }
    for (size_t i = 0; i < want->chunk_count; i++) {
        struct chunk *chunk = want->chunks[i];

        if (offset < chunk->from || offset >= chunk->to)
            continue;
        int err = arrivals_wait(cache->arrivals, chunk);
        if (!err)
            *out = (struct held_bytes){chunk->buf->data + (offset - chunk->from),
                                       chunk->to - offset, chunk->decoded};
        return err;
    }
    return -ENODEV;
}

bool cache_is_decoded(const struct want *want)
{
    return want->chunk_count > 0 && want->chunks[0]->decoded;
}

/* Keep the chunks that have any of [from, to) for the want's stream, or else as loose ones. */
static void keep_chunks_locked(struct cache *cache, const struct want *want, uint64_t from,
                               uint64_t to)
{
    assert_held(&cache->lock);
    for (struct chunk *chunk = first_chunk_locked(cache, want, from, to); chunk;
         chunk = first_chunk_locked(cache, want, chunk->to, to)) {
        uint64_t in_reach = sub_or_0(min_u64(chunk->to, want_to(want)), want_from(want));

        chunk->ahead = true;
        if (want->stream != CACHE_NO_STREAM)
            claims_add(&cache->streams[want->stream], &cache->chunks, chunk,
                       want->position + max_u64(in_reach, 1) + want->saved);
    }
}

static void keep_wants_locked(struct cache *cache, const struct want *wants, size_t count)
{
    assert_held(&cache->lock);
    for (const struct want *want = wants; want < wants + count; want++) {
        struct chunk *head = first_chunk_locked(cache, want, 0, 1);

        if (head && head->to == head->head_bytes)
            keep_chunks_locked(cache, want, 0, head->to);
        keep_chunks_locked(cache, want, want_from(want), want_to(want));
    }
}

uint64_t cache_prefetch(struct cache *cache, const struct want *wants, size_t count,
                        struct decoder decoder)
{
    uint64_t room_bytes;
    size_t room_count;

    mutex_lock(&cache->lock);
    tidy_locked(cache);
    note_fetching_ahead_locked(cache);
    mutex_unlock(&cache->lock);

    /* What is here already is claimed first, so that it does not pass for room. */
    struct batch batch = lock_and_plan(cache, wants, count, WITH_HEAD);
    keep_wants_locked(cache, wants, count);
    find_room_locked(cache, &room_bytes, &room_count);
    uint64_t no_room_at = ranges_limit(&batch.ranges, room_bytes, room_count);
    add_chunks_locked(cache, &batch);
    for (size_t i = 0; i < batch.ranges.count; i++)
        batch.chunks[i]->ahead = true;
    keep_wants_locked(cache, wants, count);
    unlock_and_start(cache, &batch, URGENCY_AHEAD);

    /* These come last, since a decoder waits for the reads of its helpers. */
    for (size_t i = 0; i < batch.ranges.count; i++) {
        const struct range *range = &batch.ranges.at[i];

        if (range->decoded)
            decoder.start(decoder.arg, range->segment, range->index, batch.chunks[i]);
    }
    batch_free(&batch);
    return no_room_at;
}

void cache_end_decoding(struct cache *cache, struct chunk *chunk, struct buf *file)
{
    arrivals_end_decoding(cache->arrivals, chunk, file);
}

void cache_advance(struct cache *cache, unsigned stream, uint64_t position)
{
    assert(stream < CACHE_STREAMS);
    mutex_lock(&cache->lock);
    cache->streams[stream].used_ms = clock_ms();
    claims_release(&cache->streams[stream], &cache->chunks, position);
    mutex_unlock(&cache->lock);
}

uint64_t cache_heads_of(struct cache *cache, const struct segment *segment)
{
    uint64_t shards = 0;

    mutex_lock(&cache->lock);
    for (unsigned index = 0; index < segment->shape.k; index++)
        if (heads_find(cache->heads, shard_id_of(segment, index)))
            shards |= BIT(index);
    mutex_unlock(&cache->lock);
    return shards;
}

void cache_forget(struct cache *cache, uint64_t segment)
{
    mutex_lock(&cache->lock);
    chunks_drop_segment(&cache->chunks, segment);
    mutex_unlock(&cache->lock);
}

void cache_notice_failures(struct cache *cache)
{
    arrivals_notice_failures(cache->arrivals);
}
