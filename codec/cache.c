/* Plans are hashed by their key, and listed by when they were last used. The cache holds a
 * reference to each, so a plan that is dropped stays good for whoever is still running it. */
#include "codec/cache.h"

#include <pthread.h>
#include <stdlib.h>
#include <sys/queue.h>

#define BUCKET_BITS 10

struct entry {
    struct plan_key key;
    pb_plan *plan;
    size_t bytes;
    LIST_ENTRY(entry) in_bucket;
    TAILQ_ENTRY(entry) by_age;
};

LIST_HEAD(bucket, entry);

struct plan_cache {
    pthread_mutex_t lock;
    size_t count, bytes;
    TAILQ_HEAD(, entry) oldest_first;
    struct bucket buckets[1 << BUCKET_BITS];
};

struct plan_cache *pb__cache_new(void)
{
    struct plan_cache *cache = calloc(1, sizeof *cache);

    if (!cache || pthread_mutex_init(&cache->lock, NULL)) {
        free(cache);
        return NULL;
    }
    TAILQ_INIT(&cache->oldest_first);
    return cache;
}

/* Drop the oldest plans until at most this many, of at most this size, are left. */
static void shrink(struct plan_cache *cache, size_t count, size_t bytes)
{
    struct entry *entry = TAILQ_FIRST(&cache->oldest_first);

    while (entry && (cache->count > count || cache->bytes > bytes)) {
        struct entry *next = TAILQ_NEXT(entry, by_age);
        TAILQ_REMOVE(&cache->oldest_first, entry, by_age);
        LIST_REMOVE(entry, in_bucket);
        cache->count--;
        cache->bytes -= entry->bytes;
        pb_plan_free(entry->plan);
        free(entry);
        entry = next;
    }
}

void pb__cache_free(struct plan_cache *cache)
{
    if (!cache)
        return;
    shrink(cache, 0, 0);
    pthread_mutex_destroy(&cache->lock);
    free(cache);
}

static struct bucket *bucket_of(struct plan_cache *cache, const struct plan_key *key)
{
    const uint64_t odd = UINT64_C(0x9e3779b97f4a7c15);
    uint64_t hash = ((key->wanted * odd + key->available) * odd + key->sub_chunk) * odd;

    return &cache->buckets[hash >> (64 - BUCKET_BITS)];
}

static bool same_key(const struct plan_key *a, const struct plan_key *b)
{
    return a->wanted == b->wanted && a->available == b->available && a->sub_chunk == b->sub_chunk &&
           a->search == b->search;
}

static struct entry *find_entry(struct plan_cache *cache, const struct plan_key *key)
{
    struct entry *entry = LIST_FIRST(bucket_of(cache, key));

    while (entry && !same_key(&entry->key, key))
        entry = LIST_NEXT(entry, in_bucket);
    return entry;
}

pb_plan *pb__cache_find(struct plan_cache *cache, const struct plan_key *key)
{
    pb_plan *plan = NULL;

    pthread_mutex_lock(&cache->lock);
    struct entry *entry = find_entry(cache, key);
    if (entry) {
        TAILQ_REMOVE(&cache->oldest_first, entry, by_age);
        TAILQ_INSERT_TAIL(&cache->oldest_first, entry, by_age);
        plan = entry->plan;
        atomic_fetch_add(&plan->references, 1);
    }
    pthread_mutex_unlock(&cache->lock);
    return plan;
}

void pb__cache_add(struct plan_cache *cache, const struct plan_key *key, pb_plan *plan)
{
    size_t bytes = sizeof *plan + plan->symbols + pb__program_bytes(&plan->program);

    pthread_mutex_lock(&cache->lock);
    /* Plans are made outside the lock, so another thread may have been first. */
    struct entry *entry = find_entry(cache, key) ? NULL : malloc(sizeof *entry);
    if (entry) {
        shrink(cache, CACHE_MAX_PLANS - 1, bytes < CACHE_MAX_BYTES ? CACHE_MAX_BYTES - bytes : 0);
        *entry = (struct entry){.key = *key, .plan = plan, .bytes = bytes};
        atomic_fetch_add(&plan->references, 1);
        LIST_INSERT_HEAD(bucket_of(cache, key), entry, in_bucket);
        TAILQ_INSERT_TAIL(&cache->oldest_first, entry, by_age);
        cache->count++;
        cache->bytes += bytes;
    }
    pthread_mutex_unlock(&cache->lock);
}
