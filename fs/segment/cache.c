/* An entry is put in the table before its bytes are there, so that readers who want the same shard
 * share one request. Entries are counted references: one that is evicted lives on until its last
 * reader puts it. Heads and whole files have separate limits, so that a long sequential read cannot
 * push out the heads that random reads need. */
#include "fs/segment/cache.h"

#include "codec/piggyback.h"
#include "fs/base/buf.h"
#include "fs/base/map.h"
#include "fs/base/pool.h"
#include "fs/base/util.h"
#include "fs/format/codes.h"
#include "fs/format/layout.h"
#include "fs/members/damage.h"
#include "fs/members/io.h"
#include "fs/members/table.h"
#include "fs/node/node.h"
#include "fs/segment/fetch.h"
#include "fs/segment/private.h"
#include "fs/segment/segment.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <sys/queue.h>

/* This many reads of a shard, each starting this near to the end of the one before, are a streak.
 */
#define STREAK_READS 4
#define STREAK_GAP_BYTES (128 * KIB)

#define DECODERS 2 /* The threads that rebuild shards. */

static const uint64_t limit_bytes[] = {[CACHED_HEAD] = 24 * MIB, [CACHED_FILE] = 112 * MIB};

struct cached {
    /* Fixed from the start. */
    struct cache *cache;
    struct segment segment;
    unsigned index;
    enum cached_kind kind;
    uint64_t len;
    bool rebuilt; /* It is decoded from other shards, not read. */

    /* Set by whoever starts the entry, and fixed once `ready`. */
    struct buf *buf;
    struct member_ref ref;
    struct node_io *io; /* NULL for a rebuild, or if the member was not up. */
    int err;            /* Of a rebuild. */

    atomic_bool counted; /* The failure of its request has been held against the member. */

    /* Under the cache's lock. */
    bool ready;             /* Its read has been started, or its rebuild has ended. */
    uint64_t last_end;      /* Of a head: where the last read of its shard ended, */
    unsigned streak;        /* and how many have followed each other. */
    unsigned refs;          /* The table holds one. */
    struct cached *sibling; /* The next entry of the same segment. */
    TAILQ_ENTRY(cached) link;
};

struct cache {
    struct segment_io *segments;
    struct pool *decoders;

    struct mutex lock;              /* For what follows. */
    pthread_cond_t readied;         /* Some entry has become `ready`. */
    struct map by_segment;          /* From a segment's id to the first of its entries. */
    TAILQ_HEAD(, cached) by_age[2]; /* For each kind, the least recently used first. */
    uint64_t bytes[2];              /* For each kind. */
};

int cache_open(struct segment_io *segments, bool inline_work, struct cache **out)
{
    struct cache *cache = mem_zalloc(1, sizeof *cache);

    *out = cache;

    cache->segments = segments;
    mutex_init(&cache->lock, LOCK_CACHE);
    cond_init(&cache->readied);
    TAILQ_INIT(&cache->by_age[CACHED_HEAD]);
    TAILQ_INIT(&cache->by_age[CACHED_FILE]);
    return pool_open("decode", inline_work ? 0 : DECODERS, &cache->decoders);
}

static void unref_locked(struct cached *entry)
{
    assert_held(&entry->cache->lock);
    assert(entry->refs > 0);
    entry->refs--;
    if (entry->refs > 0)
        return;
    node_io_free(entry->io);
    buf_unref(entry->buf);
    free(entry);
}

static struct cached *first_entry_locked(const struct cache *cache, uint64_t segment)
{
    assert_held(&cache->lock);
    return (struct cached *)(uintptr_t)map_get(&cache->by_segment, segment);
}

static void evict_locked(struct cache *cache, struct cached *entry)
{
    struct cached *first = first_entry_locked(cache, entry->segment.id), **at = &first;

    assert_held(&cache->lock);
    while (*at != entry)
        at = &(*at)->sibling;
    *at = entry->sibling;
    map_set(&cache->by_segment, entry->segment.id, (uintptr_t)first);
    TAILQ_REMOVE(&cache->by_age[entry->kind], entry, link);
    cache->bytes[entry->kind] -= entry->len;
    unref_locked(entry);
}

/* Evict the least recently used entries of a kind, until the rest take at most `limit` bytes. */
static void trim_locked(struct cache *cache, enum cached_kind kind, uint64_t limit)
{
    assert_held(&cache->lock);
    struct cached *entry = TAILQ_FIRST(&cache->by_age[kind]);
    while (entry && cache->bytes[kind] > limit) {
        struct cached *next = TAILQ_NEXT(entry, link);
        evict_locked(cache, entry);
        entry = next;
    }
}

void cache_close(struct cache *cache)
{
    if (!cache)
        return;
    pool_close(cache->decoders);
    mutex_lock(&cache->lock);
    trim_locked(cache, CACHED_HEAD, 0);
    trim_locked(cache, CACHED_FILE, 0);
    mutex_unlock(&cache->lock);
    map_clear(&cache->by_segment);
    free(cache);
}

void cache_forget(struct cache *cache, uint64_t segment)
{
    mutex_lock(&cache->lock);
    struct cached *entry = first_entry_locked(cache, segment);
    while (entry) {
        struct cached *next = entry->sibling;
        evict_locked(cache, entry);
        entry = next;
    }
    mutex_unlock(&cache->lock);
}

void cache_put(struct cache *cache, struct cached *entry)
{
    if (!entry)
        return;
    mutex_lock(&cache->lock);
    unref_locked(entry);
    mutex_unlock(&cache->lock);
}

static void make_ready(struct cached *entry)
{
    struct cache *cache = entry->cache;

    mutex_lock(&cache->lock);
    entry->ready = true;
    cond_wake(&cache->readied);
    mutex_unlock(&cache->lock);
}

static void start_read(struct cached *entry)
{
    char name[NODE_NAME_BYTES];

    entry->ref = member_get(entry->cache->segments->members, entry->segment.slot[entry->index]);
    entry->buf = buf_new(entry->len);
    shard_name(shard_id_of(&entry->segment, entry->index), name);
    if (entry->ref.node)
        entry->io = node_read(entry->ref.node, name, 0, (struct slice){entry->buf, 0, entry->len});
    make_ready(entry);
}

/* What to do about an entry that is not there. */
enum addition {
    ADD_NOTHING,
    ADD_READ,
    ADD_REBUILT,
};

/* A segment that is encoded again keeps its id, so the salt has to match too. */
static struct cached *find_locked(struct cache *cache, const struct segment *segment,
                                  unsigned index, enum cached_kind kind)
{
    assert_held(&cache->lock);
    for (struct cached *entry = first_entry_locked(cache, segment->id); entry;
         entry = entry->sibling)
        if (entry->index == index && entry->kind == kind && entry->segment.salt == segment->salt)
            return entry;
    return NULL;
}

/* Make room for a new entry, and add it. The caller puts it in `by_age`. */
static struct cached *add_locked(struct cache *cache, const struct segment *segment, unsigned index,
                                 enum cached_kind kind, enum addition add)
{
    uint64_t len = kind == CACHED_HEAD ? shard_head_bytes(segment) : shard_file_bytes(segment);

    assert_held(&cache->lock);
    trim_locked(cache, kind, sub_or_0(limit_bytes[kind], len));
    struct cached *entry = mem_zalloc(1, sizeof *entry);
    *entry = (struct cached){
        .cache = cache,
        .segment = *segment,
        .index = index,
        .kind = kind,
        .len = len,
        .rebuilt = add == ADD_REBUILT,
        .refs = 1,
        .sibling = first_entry_locked(cache, segment->id),
    };
    map_set(&cache->by_segment, segment->id, (uintptr_t)entry);
    cache->bytes[kind] += len;
    return entry;
}

/* Hold the entry, and make it the most recently used. If *fresh is set, it is new, and the caller
 * must start it: others may be waiting for it already. */
static struct cached *find_or_add(struct cache *cache, const struct segment *segment,
                                  unsigned index, enum cached_kind kind, enum addition add,
                                  bool *fresh)
{
    *fresh = false;
    mutex_lock(&cache->lock);
    struct cached *entry = find_locked(cache, segment, index, kind);
    if (entry) {
        TAILQ_REMOVE(&cache->by_age[kind], entry, link);
    } else if (add != ADD_NOTHING) {
        entry = add_locked(cache, segment, index, kind, add);
        *fresh = true;
    }
    if (entry) {
        TAILQ_INSERT_TAIL(&cache->by_age[kind], entry, link);
        entry->refs++;
    }
    mutex_unlock(&cache->lock);
    return entry;
}

/* Decode from k whole shards rather than from the repair set: a sequential reader wants the data
 * shards anyway, so this reads no more than it would on a healthy volume. */
static int decode(struct cached *entry, struct cached **helpers, uint64_t chosen)
{
    struct cache *cache = entry->cache;
    const struct segment *segment = &entry->segment;
    struct shards shards = {0};
    pb_code *code;
    pb_plan *plan;

    int err = codes_get(cache->segments->codes, &segment->shape, &code);
    FOR_EACH_BIT (i, chosen) {
        const uint8_t *data;
        bool rebuilt;
        if (!err)
            err = cache_wait(cache, helpers[i], &data, &rebuilt);
        if (!err)
            shards.files[i] = buf_ref(helpers[i]->buf);
    }
    if (!err)
        err = pb_plan_repair(code, BIT(entry->index), chosen, &plan);
    if (!err) {
        /* The result is checked against its own sum, which vouches for the helpers too. */
        err = fetch_decode(cache->segments, segment, plan, BIT(entry->index), &shards);
        pb_plan_free(plan);
    }
    if (!err)
        entry->buf = buf_ref(shards.files[entry->index]);
    shards_release(&shards);
    return err;
}

/* A decoder's job: fetch k sound shards through the cache, and decode the entry from them. If that
 * fails, the entry reads as that of a member that is away, and its reader takes the slower way of
 * fetch.c. */
static void rebuild(void *arg)
{
    struct cached *entry = arg, *helpers[PB_MAX_SHARDS];
    const struct segment *segment = &entry->segment;
    uint64_t bad =
        damage_all(damage_of(entry->cache->segments->members, segment)) | BIT(entry->index);
    uint64_t chosen = 0;

    FOR_EACH_BIT (i, low_bits(segment_width(segment)) & ~bad) {
        bool fresh;
        if (bit_count(chosen) == segment->shape.k)
            break;
        helpers[i] = find_or_add(entry->cache, segment, i, CACHED_FILE, ADD_READ, &fresh);
        /* Waiting for another rebuild could leave every decoder waiting. */
        bool rebuilt = helpers[i]->rebuilt;
        if (fresh)
            start_read(helpers[i]);
        if (rebuilt)
            cache_put(entry->cache, helpers[i]);
        else
            chosen |= BIT(i);
    }
    entry->err = decode(entry, helpers, chosen) ? -ENODEV : 0;
    FOR_EACH_BIT (i, chosen)
        cache_put(entry->cache, helpers[i]);
    make_ready(entry);
    cache_put(entry->cache, entry);
}

struct cached *cache_find(struct cache *cache, const struct segment *segment, unsigned index,
                          enum cached_kind kind)
{
    bool fresh;

    return find_or_add(cache, segment, index, kind, ADD_NOTHING, &fresh);
}

struct cached *cache_fetch(struct cache *cache, const struct segment *segment, unsigned index,
                           enum cached_kind kind)
{
    struct damage damage = damage_of(cache->segments->members, segment);
    enum addition add = ADD_READ;
    bool fresh;

    if (kind == CACHED_FILE && ((damage.away | damage.missing) & BIT(index)))
        add = ADD_REBUILT;
    struct cached *entry = find_or_add(cache, segment, index, kind, add, &fresh);
    if (!fresh)
        return entry;

    if (add == ADD_REBUILT) {
        mutex_lock(&cache->lock);
        entry->refs++; /* For the job, which may outlast our caller's hold. */
        mutex_unlock(&cache->lock);
        pool_run(cache->decoders, rebuild, entry);
    } else {
        start_read(entry);
    }
    return entry;
}

/* Many readers may wait for one request. If it fails, only the first reports that, or one fault
 * would be held against the member many times. */
static int wait_for_read(struct cache *cache, struct cached *entry)
{
    int err = entry->io ? node_wait(entry->io) : -ENODEV;

    if (err && !atomic_exchange(&entry->counted, true))
        err = member_wait(cache->segments->members, entry->ref, entry->io, MEMBER_READ);
    return err;
}

int cache_wait(struct cache *cache, struct cached *entry, const uint8_t **data, bool *rebuilt)
{
    mutex_lock(&cache->lock);
    while (!entry->ready)
        cond_wait(&cache->readied, &cache->lock);
    mutex_unlock(&cache->lock);

    int err = entry->rebuilt ? entry->err : wait_for_read(cache, entry);
    if (err)
        return err;
    *data = entry->buf->data;
    *rebuilt = entry->rebuilt;
    if (!entry->rebuilt && node_io_len(entry->io) != entry->len)
        return -EBADMSG;
    return 0;
}

bool cache_is_backlogged(struct cache *cache)
{
    mutex_lock(&cache->lock);
    const struct cached *oldest = TAILQ_FIRST(&cache->by_age[CACHED_FILE]);
    bool backlogged = oldest && cache->bytes[CACHED_FILE] > limit_bytes[CACHED_FILE] / 2 &&
                      (!oldest->ready || (oldest->io && !node_io_done(oldest->io)));
    mutex_unlock(&cache->lock);
    return backlogged;
}

bool cache_note_read(struct cache *cache, struct cached *head, uint64_t offset, uint64_t len)
{
    mutex_lock(&cache->lock);
    bool near =
        offset + STREAK_GAP_BYTES > head->last_end && offset < head->last_end + STREAK_GAP_BYTES;
    head->streak = near ? head->streak + 1 : 1;
    head->last_end = offset + len;
    bool following = head->streak >= STREAK_READS;
    if (following)
        head->streak = 0;
    mutex_unlock(&cache->lock);
    return following;
}
