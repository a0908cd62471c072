/* Fetching runs of sealed segments that readers are about to want. Nothing here waits, and the
 * segments may be stale: that costs only a request that fails. */
#ifndef FS_SEGMENT_PREFETCH_H
#define FS_SEGMENT_PREFETCH_H

#include "fs/format/layout.h"
#include "fs/segment/cache.h"
#include "fs/segment/segment.h"

struct prefetch_run {
    const struct segment *segment; /* The same pointer for all runs of a segment. */
    const struct frame_table *table;
    uint64_t start, length; /* In plain bytes. */
    unsigned stream;        /* These three are as in struct want. */
    uint64_t position;
    bool optional;
};

/* Returns the first position for which there was no room, or UINT64_MAX. */
uint64_t prefetch_start(struct segment_io *segments, const struct prefetch_run *runs, size_t count);

/* A small read has had to fetch a shard's head. If it is not the first to do so in that segment,
 * more are likely to follow: fetch the other heads that lie on spinning disks, while those idle. */
void prefetch_heads(struct segment_io *segments, const struct segment *segment);

/* How best to fetch ahead of a reader, in a segment like this one. */
struct prefetch_advice {
    uint64_t window_bytes;  /* Going further gains nothing. */
    uint64_t decoder_bytes; /* The room that decoding takes, beyond the window. */
    bool slow_to_start;     /* As in struct medium. */
};

struct prefetch_advice prefetch_advise(struct segment_io *segments, const struct segment *segment);

/* See cache_limit and cache_advance. */
uint64_t prefetch_limit(struct segment_io *segments);
void prefetch_advance(struct segment_io *segments, unsigned stream, uint64_t position);

#endif
