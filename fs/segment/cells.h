/* Running a plan on sub-chunks that lie anywhere in memory. A cell is a range of byte columns of
 * one sub-chunk, or all of it. */
#ifndef FS_SEGMENT_CELLS_H
#define FS_SEGMENT_CELLS_H

#include "codec/piggyback.h"
#include "fs/format/layout.h"

struct cell {
    unsigned shard, sub_chunk;
    const uint8_t *from; /* The bytes of one that the plan reads. */
    uint8_t *to;         /* Or where those of one that it makes are to go. */
};

struct cells {
    struct cell *at;
    size_t count;
};

/* The cells that the plan reads, in order of shard and sub-chunk. The caller sets each `from`, and
 * frees `at`. */
struct cells cells_read_by(const pb_plan *plan, const struct segment *segment);

/* Have cells_run store a cell that the plan makes. */
void cells_add_result(struct cells *cells, unsigned shard, unsigned sub_chunk, uint8_t *to);

/* Where the cell lies in its shard, if it has `width` columns from `column` on. */
struct pb_range cell_range(const struct cell *cell, const struct segment *segment, size_t column,
                           size_t width);

/* Each cell is `width` long. */
int cells_run(const pb_plan *plan, const struct segment *segment, struct cells cells, size_t width);

#endif
