/* Ranges of shards in memory, for programs' reads. The cache has a lock of its own, which is never
 * held across I/O. What it hands out is not verified, unless it was decoded. */
#ifndef FS_SEGMENT_CACHE_H
#define FS_SEGMENT_CACHE_H

#include "codec/piggyback.h"
#include "fs/base/buf.h"
#include "fs/format/layout.h"
#include "fs/members/table.h"

#define CACHE_STREAMS 32 /* Sequential readers are known by a number below this. */
#define CACHE_NO_STREAM CACHE_STREAMS
#define CACHE_STREAM_IDLE_MS 3000

struct cache;
struct chunk;

/* Where to get what is wanted and is not in the cache. */
enum source {
    SOURCE_MEMBER,
    SOURCE_DECODER, /* Only for cache_prefetch, which then makes the whole shard. */
    SOURCE_NONE,
};

/* A range of a shard's payload. The blocks around it and the shard's head are fetched with it. */
struct want {
    const struct segment *segment;
    struct pb_range range;
    enum source source;

    /* For cache_prefetch. */
    unsigned stream;   /* It is kept until this stream has passed it. */
    uint64_t position; /* Where it lies in the stream's file. The earliest are fetched first. */
    uint64_t saved;    /* How many more bytes of the file it may stand for, being compressed. */
    bool optional;     /* It is fetched only if that costs no seek. */

    /* Set by cache_hold. */
    struct buf *head; /* NULL if it comes with the first chunk instead. */
    struct chunk **chunks;
    size_t chunk_count;
};

/* With `inline_work` it starts no thread. *out is set even on failure, for cache_close. */
int cache_open(struct members *members, bool inline_work, struct cache **out);
void cache_close(struct cache *cache); /* Takes NULL. */

/* The most that can be held now for all readers together. */
uint64_t cache_limit(struct cache *cache);

/* Start fetching whatever of these is not there, and hold all of it until cache_release. */
void cache_hold(struct cache *cache, struct want *wants, size_t count);

/* The same for a decoder's helpers, which are no part of a read and come without their heads. They
 * are kept for a while afterwards. Returns false, and does nothing, if what is lacking neither fits
 * in the cache nor is at most `granted_bytes`. */
bool cache_hold_helpers(struct cache *cache, struct want *wants, size_t count,
                        uint64_t granted_bytes);

enum outcome {
    OUTCOME_READ, /* A program has the bytes, and is not expected to ask again. */
    OUTCOME_UNREAD,
    OUTCOME_BAD, /* They are wrong, or could not be had. Nobody else is to get them. */
};

void cache_release(struct cache *cache, struct want *want, enum outcome outcome);

/* Bytes of a shard's file, good until cache_release. */
struct held_bytes {
    const uint8_t *data;
    uint64_t len;
    bool decoded;
};

/* Wait for the bytes of a held want from `offset` in the shard's file on, as far as one request
 * brings them. -ENODEV if they had no source, and -EBADMSG if the file is too short. */
int cache_wait(struct cache *cache, const struct want *want, uint64_t offset,
               struct held_bytes *out);

/* Whether any of the held want is being decoded, or was. */
bool cache_is_decoded(const struct want *want);

/* Is given each new chunk for SOURCE_DECODER, with no lock held, and must get cache_end_decoding
 * called for it. */
struct decoder {
    void (*start)(void *arg, const struct segment *segment, unsigned index, struct chunk *chunk);
    void *arg;
};

/* Start fetching as many of these as there is room for, without evicting what any stream has yet to
 * read. Returns the first position that had no room, or UINT64_MAX. */
uint64_t cache_prefetch(struct cache *cache, const struct want *wants, size_t count,
                        struct decoder decoder);

/* Takes over `file`, which has been checked against the shard's sum, or is NULL after a failure. */
void cache_end_decoding(struct cache *cache, struct chunk *chunk, struct buf *file);

/* The stream has read its file up to there. UINT64_MAX ends it. One that is not heard of for
 * CACHE_STREAM_IDLE_MS has ended too. */
void cache_advance(struct cache *cache, unsigned stream, uint64_t position);

/* The set of a segment's data shards whose heads are at hand. */
uint64_t cache_heads_of(struct cache *cache, const struct segment *segment);

/* Drop what is held of a segment that is gone. */
void cache_forget(struct cache *cache, uint64_t segment);

void cache_notice_failures(struct cache *cache); /* See arrivals_notice_failures. */

#endif
