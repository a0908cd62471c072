/* Decoding part of a shard, from whichever others have good blocks in the same columns. */
#ifndef FS_SEGMENT_COLUMNS_H
#define FS_SEGMENT_COLUMNS_H

#include "codec/piggyback.h"
#include "fs/format/layout.h"
#include "fs/segment/segment.h"

/* Part of one shard's payload, when the shard itself has failed to give it. -EIO if any is lost.
 * Adds what it reads to *read_bytes. */
int columns_recover(struct segment_io *segments, const struct segment *segment,
                    struct pb_range range, uint8_t *out, uint64_t *read_bytes);

/* The same from the shard itself where that can be read, and never with the help of `left_out`. */
int columns_read_without(struct segment_io *segments, const struct segment *segment,
                         struct pb_range range, uint64_t left_out, uint8_t *out);

#endif
