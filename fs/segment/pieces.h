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
    struct want *wants; /* For those that are on their way. */
};

/* Add a run of the segment's stored bytes, to be read into `out`. This does no I/O. */
void pieces_add(struct pieces *pieces, const struct segment *segment, uint64_t start, uint64_t len,
                uint8_t *out);

struct pieces_failure {
    uint64_t segment;
    uint64_t worth_waiting_for; /* The members whose return could make it readable. */
};

/* Start reading them, many at once. pieces_finish must follow, and until then the caller keeps
 * their shards from being deleted. */
void pieces_start(struct segment_io *segments, struct pieces *pieces);

/* Wait for them, and verify them. -EIO, and *failure is set, if one cannot be rebuilt. */
int pieces_finish(struct segment_io *segments, struct pieces *pieces,
                  struct pieces_failure *failure);

void pieces_free(struct pieces *pieces);

#endif
