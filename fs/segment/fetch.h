/* Reading shards from their members, and rebuilding what cannot be read. Nothing here is cached.
 * The caller keeps the segment's shards from being deleted. */
#ifndef FS_SEGMENT_FETCH_H
#define FS_SEGMENT_FETCH_H

#include "codec/piggyback.h"
#include "fs/base/buf.h"
#include "fs/format/layout.h"
#include "fs/segment/segment.h"

/* Images of shard files, of which only the fetched or rebuilt parts are valid. Starts zeroed. */
struct shards {
    struct buf *files[PB_MAX_SHARDS];
    uint64_t read_bytes; /* All that was read from members. */
    uint64_t refused;    /* Shards that a remote node would not give: it gives no part of them. */
    bool verifying;      /* Set by the caller: see damage_note_verified. */
};

void shards_release(struct shards *shards);

/* Read and verify ranges of payloads, sorted by shard and offset, all at once. Returns the shards
 * that failed, whose damage has been noted. */
uint64_t fetch_ranges(struct segment_io *segments, const struct segment *segment,
                      const struct pb_range *ranges, size_t count, struct shards *into);

/* The same for whole shards, whose heads are checked too. */
uint64_t fetch_whole(struct segment_io *segments, const struct segment *segment, uint64_t wanted,
                     struct shards *into);

/* Run a plan on images, making one for each wanted shard, and check each against its sum. */
int fetch_decode(struct segment_io *segments, const struct segment *segment, const pb_plan *plan,
                 uint64_t wanted, struct shards *shards);

/* Rebuild whole shard files from the others, with the fewest reads. -EIO if too much is lost,
 * and -EDOM if no choice of helpers gives shards that match their sums. */
int fetch_rebuild(struct segment_io *segments, const struct segment *segment, uint64_t wanted,
                  struct shards *into);

/* Part of one shard's payload, when the shard itself has failed to give it. -EIO if any is lost. */
int fetch_around(struct segment_io *segments, const struct segment *segment, struct pb_range range,
                 uint8_t *out, uint64_t *read_bytes);

/* Bytes of the segment, from wherever they can be had. -EIO if any is lost. */
int fetch_bytes(struct segment_io *segments, const struct segment *segment, uint64_t start,
                uint64_t len, uint8_t *out);

/* The same, for bytes that will get fresh checksums: a shard is rebuilt whole wherever it can be,
 * however little of it is wanted, so that its sum vouches for the result. */
int fetch_bytes_to_encode(struct segment_io *segments, const struct segment *segment,
                          uint64_t start, uint64_t len, uint8_t *out);

/* The first part of a run of the segment's bytes that lies in one shard. */
struct pb_range fetch_first_range(const struct segment *segment, uint64_t start, uint64_t len);

#endif
