/* Turning the ranges of shards that the cache lacks into few, long requests. Pure: no I/O and no
 * locks. */
#ifndef FS_SEGMENT_RANGES_H
#define FS_SEGMENT_RANGES_H

#include "fs/format/layout.h"
#include "fs/segment/medium.h"

#define RANGE_OPTIONAL UINT64_MAX

/* Whole blocks of a shard's file. */
struct range {
    const struct segment *segment;
    unsigned index;
    uint64_t from, to;
    const struct medium *medium;
    bool decoded; /* It is the whole file, and is to be decoded from other shards. */

    /* Two ranges of a shard differ in this if cached bytes lie between them. */
    size_t hole;

    /* Where in its file the reader will need it, or RANGE_OPTIONAL if it is worth reading only
     * along with one that is needed. */
    uint64_t needed_at;
};

/* Starts zeroed. The caller frees `at`. */
struct ranges {
    struct range *at;
    size_t count;
};

/* Add a range, cut wherever a request must end. */
void ranges_add(struct ranges *ranges, struct range range);

/* Join those that are best read at once, and drop the optional ones that would cost a seek of their
 * own. None overlap afterwards, and they are in the order of the disks. */
void ranges_join(struct ranges *ranges);

/* Keep those that are needed first, up to `bytes` and `count` in all, in the order of the disks.
 * Returns the earliest `needed_at` that was left out, or RANGE_OPTIONAL if none was. */
uint64_t ranges_limit(struct ranges *ranges, uint64_t bytes, size_t count);

uint64_t ranges_bytes(const struct ranges *ranges);

#endif
