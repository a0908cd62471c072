/* A program's read of plain bytes in sealed segments. Those that are stored as they are become
 * pieces at once. For the others, whole frames are read as pieces, and then unpacked. */
#ifndef FS_SEGMENT_PLAIN_READ_H
#define FS_SEGMENT_PLAIN_READ_H

#include "fs/format/layout.h"
#include "fs/segment/pieces.h"
#include "fs/segment/plain.h"
#include "fs/segment/segment.h"

/* Starts zeroed. */
struct plain_read {
    struct pieces pieces; /* Those that are to be started next, or are on their way. */
    struct frame_part *parts;
    size_t count;
    size_t first, end;  /* The parts whose frames are among those pieces. */
    struct buf *stored; /* Room for those frames. */
    struct frame_key key;
};

/* Add a run that lies within the segment's plain bytes. This does no I/O, and keeps no pointer to
 * `segment` or `table`. */
void plain_read_add(struct plain_read *reading, const struct segment *segment,
                    const struct frame_table *table, struct plain_run run);

/* As pieces_start and pieces_finish. A frame that cannot be unpacked gives -EBADMSG. */
void plain_read_start(struct segment_io *segments, struct plain_read *reading);
int plain_read_finish(struct segment_io *segments, struct plain_read *reading,
                      struct pieces_failure *failure);

void plain_read_free(struct plain_read *reading);

#endif
