/* Shards and their heads in memory, for foreground reads. The cache has a lock of its own, which is
 * never held across I/O. What it hands out is not verified unless `rebuilt`. */
#ifndef FS_SEGMENT_CACHE_H
#define FS_SEGMENT_CACHE_H

#include "fs/format/layout.h"
#include "fs/segment/segment.h"

enum cached_kind {
    CACHED_HEAD, /* Only a shard's head, whose table of checksums every read of it needs. */
    CACHED_FILE, /* The head and the payload. */
};

struct cache;
struct cached;

/* With `inline_work` it starts no threads. *out is set even on failure, for cache_close. */
int cache_open(struct segment_io *segments, bool inline_work, struct cache **out);
void cache_close(struct cache *cache); /* Takes NULL. */

/* Hold an entry until cache_put, or return NULL if there is none. It may still be on its way. */
struct cached *cache_find(struct cache *cache, const struct segment *segment, unsigned index,
                          enum cached_kind kind);

/* The same, but if there is none, start reading it. The file of a shard that is away or missing is
 * rebuilt instead. */
struct cached *cache_fetch(struct cache *cache, const struct segment *segment, unsigned index,
                           enum cached_kind kind);
void cache_put(struct cache *cache, struct cached *entry); /* Takes NULL. */

/* Wait for the entry's bytes, which start with the head. -EBADMSG if the file is too short. */
int cache_wait(struct cache *cache, struct cached *entry, const uint8_t **data, bool *rebuilt);

/* Note a read of the shard whose head this is. True once reads have been following each other. */
bool cache_note_read(struct cache *cache, struct cached *head, uint64_t offset, uint64_t len);

/* Whether fetching more would soon push out files that have not even arrived. */
bool cache_is_backlogged(struct cache *cache);

/* Drop what is held of a segment, which is gone or has given bad bytes. */
void cache_forget(struct cache *cache, uint64_t segment);

#endif
