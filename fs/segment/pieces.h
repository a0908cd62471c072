/* A program's reads of sealed segments. The bytes come from the cache, else from their data shard,
 * else by decoding them from the other shards. */
#ifndef FS_SEGMENT_PIECES_H
#define FS_SEGMENT_PIECES_H

#include "fs/format/layout.h"
#include "fs/segment/segment.h"

/* The parts of one read that each lie in one shard. Starts zeroed. */
struct pieces {
    struct piece *at;
    size_t count;
};

/* Add a run of the segment's bytes, to be read into `out`. This does no I/O. */
void pieces_add(struct pieces *pieces, const struct segment *segment, uint64_t start, uint64_t len,
                uint8_t *out);

struct pieces_failure {
    uint64_t segment;
    uint64_t worth_waiting_for; /* The members whose return could make it readable. */
};

/* Read and verify them, many at once. -EIO, and *failure is set, if one cannot be rebuilt. The
 * caller keeps their shards from being deleted. */
int pieces_read(struct segment_io *segments, const struct pieces *pieces,
                struct pieces_failure *failure);

void pieces_free(struct pieces *pieces);

/* Start fetching the whole shards that hold a run, for as long as *budget, in bytes, lasts. */
void pieces_prefetch(struct segment_io *segments, const struct segment *segment, uint64_t start,
                     uint64_t len, uint64_t *budget);

/* Whether fetching more would push out shards that have not even arrived. */
bool pieces_prefetch_is_backlogged(struct segment_io *segments);

#endif
