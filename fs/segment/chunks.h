/* The table of what the cache holds. A chunk is a range of a shard's file, which one request reads.
 * It is listed before its bytes are there, so that all who want them share that request.
 *
 *   HELD    by reads, and by streams that will come to it. It is never evicted.
 *   LOOSE   Nobody holds it, but it was fetched ahead and has bytes that nobody has read. It goes
 *           when its room is wanted, or after a while.
 *
 * Any other chunk is freed with its last hold. The cache's lock guards all of this. */
#ifndef FS_SEGMENT_CHUNKS_H
#define FS_SEGMENT_CHUNKS_H

#include "fs/base/buf.h"
#include "fs/base/map.h"
#include "fs/format/layout.h"
#include "fs/members/table.h"
#include "fs/segment/heads.h"
#include "fs/segment/ranges.h"

#include <sys/queue.h>

struct chunk {
    /* Fixed from the start. */
    struct shard_id shard;
    uint64_t from, to;   /* In the shard's file. */
    uint64_t head_bytes; /* Of the shard. A chunk has all of the head, or none. */
    bool decoded;        /* It is the whole file, decoded from other shards and checked. */

    /* Set by whoever starts it, and fixed once `ready`. */
    struct buf *buf; /* NULL if it could not be decoded. */
    struct member_ref ref;
    struct node_io *io; /* NULL if it is decoded, or if the member was not up. */

    atomic_bool counted; /* The failure of its request has been held against the member. */

    atomic_bool ready; /* Its read has been started, or its decoding has ended. */
    bool listed;       /* It can be found. One that is dropped lives on while it is held. */
    bool ahead;        /* It was wanted before any read asked for it. */
    enum head_use head_use;
    uint64_t unread_bytes; /* Of the segment's data. Bytes that are read twice count twice. */
    unsigned holds;
    struct claim *claims; /* See claims.h. */
    uint64_t loose_ms;    /* When it last became loose. */
    TAILQ_ENTRY(chunk) loose_link;
};

struct chunks {
    struct heads *heads;       /* Gets the head of a chunk that is freed. */
    struct map by_segment;     /* From a segment's id to its chunks. */
    TAILQ_HEAD(, chunk) loose; /* The oldest first. */
    uint64_t bytes;
    size_t count;
};

void chunks_init(struct chunks *chunks, struct heads *heads);
void chunks_clear(struct chunks *chunks); /* None may be held. */

/* The first chunk of a shard that ends past `offset`, or NULL. *hole is the same for two offsets of
 * the shard if no chunk ends between them. */
struct chunk *chunks_next(struct chunks *chunks, struct shard_id shard, uint64_t offset,
                          size_t *hole);

/* List a new chunk, which overlaps no other, and hold it. */
struct chunk *chunks_add(struct chunks *chunks, const struct range *range);

void chunks_hold(struct chunks *chunks, struct chunk *chunk);
void chunks_put(struct chunks *chunks, struct chunk *chunk);

/* Let nobody find one chunk again, or any of a segment's. */
void chunks_drop(struct chunks *chunks, struct chunk *chunk);
void chunks_drop_segment(struct chunks *chunks, uint64_t segment);

/* Whether waiting for it would end at once. */
bool chunk_has_arrived(const struct chunk *chunk);

/* What would be left if all were evicted that can be. */
void chunks_count_fixed(const struct chunks *chunks, uint64_t *bytes, size_t *count);

/* Evict loose chunks that have arrived: the oldest until at most `bytes` and `count` are left, and
 * all that have been loose since before `stale_ms`. */
void chunks_trim(struct chunks *chunks, uint64_t bytes, size_t count, uint64_t stale_ms);

#endif
