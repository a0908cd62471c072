/* What keeps a chunk for a stream that has yet to read it. Several streams may claim one chunk.
 * The cache's lock guards all of this. */
#ifndef FS_SEGMENT_CLAIMS_H
#define FS_SEGMENT_CLAIMS_H

#include "fs/segment/chunks.h"

/* Those of one stream. Starts zeroed. */
struct claims {
    struct claim *first;
    uint64_t earliest; /* No claim ends before this place in the stream's file. */
    uint64_t used_ms;  /* When the stream last read, or had something on its way. */
};

/* Hold the chunk until the stream has read its file up to `until`. */
void claims_add(struct claims *claims, struct chunks *chunks, struct chunk *chunk, uint64_t until);

/* Give up those that end by `position`. */
void claims_release(struct claims *claims, struct chunks *chunks, uint64_t position);

/* Whether any of the chunks has yet to arrive. */
bool claims_are_awaited(const struct claims *claims);

#endif
