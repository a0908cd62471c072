/* What it costs to read from a member, and so how its reads are best cut and joined. */
#ifndef FS_SEGMENT_MEDIUM_H
#define FS_SEGMENT_MEDIUM_H

#include "fs/members/table.h"

struct medium {
    bool seeks;
    bool slow_to_start;     /* A request costs far more than reading a few more blocks does. */
    uint64_t request_bytes; /* No request crosses a multiple of this in a shard's payload. */
    uint64_t gap_bytes;     /* Reading through a gap of up to this is quicker than a new request, */
    unsigned waste_percent; /* but a request's gaps add at most this to what is wanted of it. */
    uint64_t window_bytes;  /* The furthest that it pays to fetch ahead of one reader. */
};

/* A member that is not up passes for an SSD. */
const struct medium *medium_of(struct members *members, unsigned slot);

#endif
