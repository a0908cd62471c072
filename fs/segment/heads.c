/* A shard's name never stands for other bytes, so the head of a deleted one is left to age. */
#include "fs/segment/heads.h"

#include "fs/base/budget.h"
#include "fs/base/map.h"
#include "fs/base/util.h"

#include <stdlib.h>
#include <string.h>
#include <sys/queue.h>

#define HEADS_BYTES (24 * MIB) /* For about a thousand times as much data. */

/* Once the heads of streams take this much, they make way for each other. */
#define STREAM_HEADS_BYTES (4 * MIB)

struct head {
    struct shard_id shard;
    struct buf *buf;
    enum head_use use;
    TAILQ_ENTRY(head) link;
};

struct heads {
    struct map by_key;
    TAILQ_HEAD(, head) by_age[HEAD_USES]; /* The least recently used first. */
    uint64_t bytes[HEAD_USES];
};

static uint64_t key_of(struct shard_id shard)
{
    return mix_u64(mix_u64(shard.segment) + ((uint64_t)shard.salt << 8) + shard.index) | 1;
}

/* This may be the head of another shard, which has the same key. */
static struct head *head_at_key(const struct heads *heads, struct shard_id shard)
{
    return (struct head *)(uintptr_t)map_get(&heads->by_key, key_of(shard));
}

static struct head *find(const struct heads *heads, struct shard_id shard)
{
    struct head *head = head_at_key(heads, shard);

    if (head && head->shard.segment == shard.segment && head->shard.salt == shard.salt &&
        head->shard.index == shard.index)
        return head;
    return NULL;
}

static void enlist(struct heads *heads, struct head *head)
{
    TAILQ_INSERT_TAIL(&heads->by_age[head->use], head, link);
    heads->bytes[head->use] += head->buf->capacity;
}

static void unlist(struct heads *heads, struct head *head)
{
    TAILQ_REMOVE(&heads->by_age[head->use], head, link);
    heads->bytes[head->use] -= head->buf->capacity;
}

static void evict(struct heads *heads, struct head *head)
{
    unlist(heads, head);
    map_set(&heads->by_key, key_of(head->shard), 0);
    budget_give(BUDGET_READS, head->buf->capacity);
    buf_unref(head->buf);
    free(head);
}

/* Evict the least recently used heads of a kind, until the rest take at most `limit` bytes. */
static void trim(struct heads *heads, enum head_use use, uint64_t limit)
{
    struct head *head = TAILQ_FIRST(&heads->by_age[use]);

    while (head && heads->bytes[use] > limit) {
        struct head *next = TAILQ_NEXT(head, link);

        evict(heads, head);
        head = next;
    }
}

struct heads *heads_new(void)
{
    struct heads *heads = mem_zalloc(1, sizeof *heads);

    for (enum head_use use = 0; use < HEAD_USES; use++)
        TAILQ_INIT(&heads->by_age[use]);
    return heads;
}

void heads_free(struct heads *heads)
{
    for (enum head_use use = 0; use < HEAD_USES; use++)
        trim(heads, use, 0);
    map_clear(&heads->by_key);
    free(heads);
}

struct buf *heads_find(struct heads *heads, struct shard_id shard)
{
    struct head *head = find(heads, shard);

    return head ? head->buf : NULL;
}

void heads_note_use(struct heads *heads, struct shard_id shard, enum head_use use)
{
    struct head *head = find(heads, shard);

    if (!head)
        return;
    unlist(heads, head);
    if (use == HEAD_FOR_RANDOM_READS)
        head->use = use;
    enlist(heads, head);
}

void heads_keep(struct heads *heads, struct shard_id shard, const uint8_t *head, size_t len,
                enum head_use use)
{
    if (find(heads, shard))
        return;
    struct head *same_key = head_at_key(heads, shard);
    if (same_key)
        evict(heads, same_key);

    struct head *kept = mem_zalloc(1, sizeof *kept);
    *kept = (struct head){.shard = shard, .buf = buf_new(len), .use = use};
    memcpy(kept->buf->data, head, len);
    budget_take(BUDGET_READS, kept->buf->capacity);
    map_set(&heads->by_key, key_of(shard), (uintptr_t)kept);
    enlist(heads, kept);
    trim(heads, HEAD_FOR_STREAM, STREAM_HEADS_BYTES);
    trim(heads, HEAD_FOR_RANDOM_READS, HEADS_BYTES - heads->bytes[HEAD_FOR_STREAM]);
}

void heads_drop(struct heads *heads, struct shard_id shard)
{
    struct head *head = find(heads, shard);

    if (head)
        evict(heads, head);
}

uint64_t heads_bytes(const struct heads *heads)
{
    return heads->bytes[HEAD_FOR_STREAM] + heads->bytes[HEAD_FOR_RANDOM_READS];
}
