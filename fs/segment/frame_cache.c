/* So few frames are kept that searching them all costs nothing beside decoding one. */
#include "fs/segment/frame_cache.h"

#include "fs/base/lock.h"
#include "fs/base/util.h"

#include <stdlib.h>

#define FRAMES_KEPT 64

struct entry {
    uint64_t segment; /* 0 while it is unused. */
    uint32_t salt, index;
    uint64_t last_use;
    struct buf *plain;
};

struct frame_cache {
    struct mutex lock;
    uint64_t uses;
    struct entry entries[FRAMES_KEPT];
};

struct frame_cache *frame_cache_new(void)
{
    struct frame_cache *cache = mem_zalloc(1, sizeof *cache);

    mutex_init(&cache->lock, LOCK_LEAF);
    return cache;
}

void frame_cache_free(struct frame_cache *cache)
{
    for (size_t i = 0; i < FRAMES_KEPT; i++)
        buf_unref(cache->entries[i].plain);
    free(cache);
}

static struct entry *find_locked(struct frame_cache *cache, const struct segment *segment,
                                 uint32_t index)
{
    assert_held(&cache->lock);
    for (struct entry *entry = cache->entries; entry < cache->entries + FRAMES_KEPT; entry++)
        if (entry->segment == segment->id && entry->salt == segment->salt && entry->index == index)
            return entry;
    return NULL;
}

static struct entry *least_recent_locked(struct frame_cache *cache)
{
    struct entry *oldest = cache->entries;

    assert_held(&cache->lock);
    for (struct entry *entry = cache->entries; entry < cache->entries + FRAMES_KEPT; entry++)
        if (entry->last_use < oldest->last_use)
            oldest = entry;
    return oldest;
}

struct buf *frame_cache_get(struct frame_cache *cache, const struct segment *segment,
                            uint32_t index)
{
    struct buf *plain = NULL;

    mutex_lock(&cache->lock);
    struct entry *entry = find_locked(cache, segment, index);
    if (entry) {
        entry->last_use = ++cache->uses;
        plain = buf_ref(entry->plain);
    }
    mutex_unlock(&cache->lock);
    return plain;
}

void frame_cache_put(struct frame_cache *cache, const struct segment *segment, uint32_t index,
                     struct buf *plain)
{
    mutex_lock(&cache->lock);
    struct entry *entry = find_locked(cache, segment, index);
    if (!entry)
        entry = least_recent_locked(cache);
    struct buf *evicted = entry->plain;
    *entry = (struct entry){segment->id, segment->salt, index, ++cache->uses, buf_ref(plain)};
    mutex_unlock(&cache->lock);
    buf_unref(evicted);
}
