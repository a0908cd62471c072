/* Reading shards from their members, and rebuilding what cannot be read. Nothing here is cached.
 * The caller keeps the segment's shards from being deleted. */
#ifndef FS_SEGMENT_FETCH_H
#define FS_SEGMENT_FETCH_H

#include "codec/piggyback.h"
#include "fs/base/buf.h"
#include "fs/format/layout.h"
#include "fs/segment/rebuild.h"
#include "fs/segment/segment.h"

/* Read and verify whole shards and their heads, all at once. Returns those that failed, whose
 * damage has been noted. */
uint64_t fetch_whole(struct segment_io *segments, const struct segment *segment, uint64_t wanted,
                     struct shards *into);

/* One of the three functions below. */
typedef int fetcher(struct segment_io *segments, const struct segment *segment, uint64_t start,
                    uint64_t len, uint8_t *out);

/* Stored bytes of the segment, from wherever they can be had. -EIO if any is lost. */
int fetch_bytes(struct segment_io *segments, const struct segment *segment, uint64_t start,
                uint64_t len, uint8_t *out);

/* The same, for bytes that will get fresh checksums: a shard is rebuilt whole wherever it can be,
 * however little of it is wanted, so that its sum vouches for the result. */
int fetch_bytes_to_encode(struct segment_io *segments, const struct segment *segment,
                          uint64_t start, uint64_t len, uint8_t *out);

/* About how much those two hold beside `out`, when they read all of the segment. */
uint64_t fetch_memory(struct segment_io *segments, const struct segment *segment);

/* Only from the shards that hold them, which takes no memory for decoding. -EIO if one fails. */
int fetch_bytes_as_stored(struct segment_io *segments, const struct segment *segment,
                          uint64_t start, uint64_t len, uint8_t *out);

/* The first part of a run of the segment's bytes that lies in one shard. */
struct pb_range fetch_first_range(const struct segment *segment, uint64_t start, uint64_t len);

#endif
