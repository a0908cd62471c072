/* Writing and reading the shards of segments. What names a segment, and keeps it, lies above. */
#ifndef FS_SEGMENT_SEGMENT_H
#define FS_SEGMENT_SEGMENT_H

#include "fs/format/codes.h"
#include "fs/members/table.h"

struct segment_io;

/* With `inline_work` it starts no threads. *out is set even on failure, for segment_io_close. */
int segment_io_open(struct members *members, struct codes *codes, bool inline_work,
                    struct segment_io **out);
void segment_io_close(struct segment_io *segments);

/* Drop what is cached of a segment that is gone. */
void segment_io_forget(struct segment_io *segments, uint64_t segment);

/* Hold failed reads ahead against their members. Call it before judging those. */
void segment_io_notice_failures(struct segment_io *segments);

#endif
