/* Segments in which several extents may point at the same bytes, as after a clone or a restore.
 *
 * Repair passes over a segment whose `live` is 0, and compaction goes by it. So it is never below
 * the count of distinct bytes that extents use, in the live tree or in snapshots. In most segments
 * it is just the sum of their lengths. A *shared* one gains nothing from a clone, and loses nothing
 * when an extent goes: it becomes *stale*, until its bytes have been counted again. */
#ifndef META_SHARED_H
#define META_SHARED_H

#include "meta/meta.h"

int meta_shared_is(struct meta *meta, uint64_t segment, bool *shared);

/* One more extent points at bytes that are in use. This needs format 2. */
int meta_shared_mark(struct meta *meta, uint64_t segment);

/* An extent no longer points at so many of the segment's bytes. */
int meta_shared_release(struct meta *meta, uint64_t segment, uint64_t bytes);

/* An extent points at so many bytes of a new copy, and they may be counted already. */
int meta_shared_add_copied(struct meta *meta, uint64_t segment, uint64_t bytes);

/* The segment is being deleted. */
int meta_shared_forget(struct meta *meta, uint64_t segment);

/* If two of these are equal, no extent of the segment came or went between them. */
struct meta_stale {
    uint64_t segment, changes, live;
};

/* The first stale segment above `after`, or -ENOENT. */
int meta_shared_next_stale(struct meta *meta, uint64_t after, struct meta_stale *out);

struct meta_recount {
    uint64_t distinct_bytes;
    bool overlaps; /* Otherwise it is shared no longer. */
};

/* Store a count that began at `before`. -EAGAIN, and nothing changes, if that is out of date. */
int meta_shared_store_count(struct meta *meta, const struct meta_stale *before,
                            struct meta_recount count);

#endif
