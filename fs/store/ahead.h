/* Fetching ahead of a read, in two steps: the segments are looked up under the rows' lock, and the
 * requests are made without it. */
#ifndef FS_STORE_AHEAD_H
#define FS_STORE_AHEAD_H

#include "fs/base/map.h"
#include "fs/segment/prefetch.h"
#include "fs/store/store.h"

/* A copy of what a sealed segment's row says. */
struct ahead_segment {
    struct segment segment;
    struct frame_table *table; /* NULL if it has none. */
};

/* Starts zeroed. */
struct lookahead {
    struct map segments; /* From an id to its struct ahead_segment. */
    struct prefetch_run *runs;
    size_t count;

    /* The segments in which the neighbours lie, from the first on. */
    struct ahead_segment *neighbourhood;
    size_t neighbourhood_count;
};

/* Locked. Runs that are not in sealed segments, or that the rows contradict, are left out. */
void lookahead_resolve(struct store *store, const struct store_ahead *ahead, struct lookahead *out);

/* Start the requests, fill in the results of `ahead`, and free what `lookahead` holds. */
void lookahead_start(struct store *store, struct store_ahead *ahead, struct lookahead *lookahead);

#endif
