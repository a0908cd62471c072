/* Each segment's chunks are in one array, in the order of shard and offset. */
#include "fs/segment/chunks.h"

#include "fs/base/budget.h"
#include "fs/base/clock.h"
#include "fs/base/util.h"
#include "fs/node/node.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

struct sorted {
    struct chunk **at;
    size_t count, capacity;
};

static struct sorted *sorted_of(const struct chunks *chunks, uint64_t segment)
{
    return (struct sorted *)(uintptr_t)map_get(&chunks->by_segment, segment);
}

/* A segment that is encoded again keeps its id, so the salt is a part of the order. */
static bool ends_by(const struct chunk *chunk, struct shard_id shard, uint64_t offset)
{
    if (chunk->shard.salt != shard.salt)
        return chunk->shard.salt < shard.salt;
    if (chunk->shard.index != shard.index)
        return chunk->shard.index < shard.index;
    return chunk->to <= offset;
}

/* How many chunks end at or before that place. */
static size_t count_before(const struct sorted *sorted, struct shard_id shard, uint64_t offset)
{
    size_t low = 0, high = sorted->count;

    while (low < high) {
        size_t middle = low + (high - low) / 2;

        if (ends_by(sorted->at[middle], shard, offset))
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static void list(struct chunks *chunks, struct chunk *chunk)
{
    struct sorted *sorted = sorted_of(chunks, chunk->shard.segment);

    if (!sorted) {
        sorted = mem_zalloc(1, sizeof *sorted);
        map_set(&chunks->by_segment, chunk->shard.segment, (uintptr_t)sorted);
    }
    if (sorted->count == sorted->capacity) {
        sorted->capacity = 2 * sorted->capacity + 4;
        sorted->at = mem_resize(sorted->at, sorted->capacity, sizeof(struct chunk *));
    }
    size_t at = count_before(sorted, chunk->shard, chunk->from);
    assert(at == sorted->count || !ends_by(sorted->at[at], chunk->shard, chunk->to));
    memmove(sorted->at + at + 1, sorted->at + at, (sorted->count - at) * sizeof(struct chunk *));
    sorted->at[at] = chunk;
    sorted->count++;
    chunk->listed = true;
}

static void unlist(struct chunks *chunks, struct chunk *chunk)
{
    struct sorted *sorted = sorted_of(chunks, chunk->shard.segment);
    size_t at = count_before(sorted, chunk->shard, chunk->from);

    assert(at < sorted->count && sorted->at[at] == chunk);
    sorted->count--;
    memmove(sorted->at + at, sorted->at + at + 1, (sorted->count - at) * sizeof(struct chunk *));
    chunk->listed = false;
    if (sorted->count == 0) {
        map_set(&chunks->by_segment, chunk->shard.segment, 0);
        free(sorted->at);
        free(sorted);
    }
}

static bool has_read_head(const struct chunk *chunk)
{
    return chunk->from == 0 && chunk->io && node_io_done(chunk->io) &&
           node_io_len(chunk->io) >= chunk->head_bytes;
}

/* It is neither held nor in the list of loose ones. */
static void free_chunk(struct chunks *chunks, struct chunk *chunk)
{
    if (chunk->listed) {
        if (has_read_head(chunk))
            heads_keep(chunks->heads, chunk->shard, chunk->buf->data, chunk->head_bytes,
                       chunk->head_use);
        unlist(chunks, chunk);
    }
    chunks->bytes -= chunk->to - chunk->from;
    chunks->count--;
    budget_give(BUDGET_READS, chunk->to - chunk->from);
    node_io_free(chunk->io);
    buf_unref(chunk->buf);
    free(chunk);
}

void chunks_init(struct chunks *chunks, struct heads *heads)
{
    *chunks = (struct chunks){.heads = heads};
    TAILQ_INIT(&chunks->loose);
}

void chunks_clear(struct chunks *chunks)
{
    struct chunk *chunk = TAILQ_FIRST(&chunks->loose);

    while (chunk) {
        struct chunk *next = TAILQ_NEXT(chunk, loose_link);

        chunks_drop(chunks, chunk);
        chunk = next;
    }
    assert(chunks->count == 0);
    map_clear(&chunks->by_segment);
}

struct chunk *chunks_next(struct chunks *chunks, struct shard_id shard, uint64_t offset,
                          size_t *hole)
{
    const struct sorted *sorted = sorted_of(chunks, shard.segment);

    *hole = sorted ? count_before(sorted, shard, offset) : 0;
    if (!sorted || *hole == sorted->count)
        return NULL;
    struct chunk *chunk = sorted->at[*hole];
    return chunk->shard.salt == shard.salt && chunk->shard.index == shard.index ? chunk : NULL;
}

/* How much of the segment's data a range has. Padding and parity are never read by a program. */
static uint64_t data_bytes(const struct range *range)
{
    uint64_t head = shard_head_bytes(range->segment), payload = shard_payload_bytes(range->segment);
    uint64_t filled = min_u64(payload, sub_or_0(range->segment->length, range->index * payload));

    return sub_or_0(min_u64(range->to - head, filled), sub_or_0(range->from, head));
}

struct chunk *chunks_add(struct chunks *chunks, const struct range *range)
{
    struct chunk *chunk = mem_zalloc(1, sizeof *chunk);

    chunk->shard = shard_id_of(range->segment, range->index);
    chunk->from = range->from;
    chunk->to = range->to;
    chunk->head_bytes = shard_head_bytes(range->segment);
    chunk->decoded = range->decoded;
    chunk->unread_bytes = data_bytes(range);
    chunk->holds = 1;
    list(chunks, chunk);
    chunks->bytes += chunk->to - chunk->from;
    chunks->count++;
    budget_take(BUDGET_READS, chunk->to - chunk->from);
    return chunk;
}

void chunks_hold(struct chunks *chunks, struct chunk *chunk)
{
    if (chunk->holds == 0)
        TAILQ_REMOVE(&chunks->loose, chunk, loose_link);
    chunk->holds++;
}

void chunks_put(struct chunks *chunks, struct chunk *chunk)
{
    assert(chunk->holds > 0);
    chunk->holds--;
    if (chunk->holds > 0)
        return;

    /* One that is on its way still takes memory, and may be bringing a head. */
    if (chunk->listed && chunk->ahead && (chunk->unread_bytes > 0 || !chunk_has_arrived(chunk))) {
        chunk->loose_ms = clock_ms();
        TAILQ_INSERT_TAIL(&chunks->loose, chunk, loose_link);
    } else {
        free_chunk(chunks, chunk);
    }
}

void chunks_drop(struct chunks *chunks, struct chunk *chunk)
{
    if (!chunk->listed)
        return;
    chunks_hold(chunks, chunk);
    unlist(chunks, chunk);
    chunks_put(chunks, chunk);
}

void chunks_drop_segment(struct chunks *chunks, uint64_t segment)
{
    for (;;) {
        const struct sorted *sorted = sorted_of(chunks, segment);

        if (!sorted)
            break;
        chunks_drop(chunks, sorted->at[sorted->count - 1]);
    }
}

bool chunk_has_arrived(const struct chunk *chunk)
{
    return chunk->ready && (!chunk->io || node_io_done(chunk->io));
}

void chunks_count_fixed(const struct chunks *chunks, uint64_t *bytes, size_t *count)
{
    const struct chunk *chunk;

    *bytes = chunks->bytes;
    *count = chunks->count;
    TAILQ_FOREACH (chunk, &chunks->loose, loose_link) {
        if (chunk_has_arrived(chunk)) {
            *bytes -= chunk->to - chunk->from;
            (*count)--;
        }
    }
}

void chunks_trim(struct chunks *chunks, uint64_t bytes, size_t count, uint64_t stale_ms)
{
    struct chunk *chunk = TAILQ_FIRST(&chunks->loose);

    while (chunk &&
           (chunks->bytes > bytes || chunks->count > count || chunk->loose_ms < stale_ms)) {
        struct chunk *next = TAILQ_NEXT(chunk, loose_link);

        if (chunk_has_arrived(chunk)) {
            TAILQ_REMOVE(&chunks->loose, chunk, loose_link);
            free_chunk(chunks, chunk);
        }
        chunk = next;
    }
}
