/* The codec wants each shard in one piece, though a repair reads only half of it. But it treats
 * each byte column on its own. So a slice of columns at a time is copied into narrow shards, which
 * stay in the processor's cache, and the plan is run on those. */
#include "fs/segment/cells.h"

#include "fs/base/buf.h"
#include "fs/base/util.h"

#include <stdlib.h>
#include <string.h>

#define NARROW_CODEWORD_BYTES (512 * KIB)
#define SLICE_UNIT_BYTES KIB

static void add_cell(struct cells *cells, struct cell cell)
{
    cells->at = mem_grow(cells->at, cells->count, sizeof *cells->at);
    cells->at[cells->count++] = cell;
}

struct cells cells_read_by(const pb_plan *plan, const struct segment *segment)
{
    /* In shards whose sub-chunks are one byte long, an offset is a sub-chunk's number. */
    size_t count = pb_plan_ranges(plan, segment->shape.alpha, NULL, 0);
    struct pb_range *ranges = mem_zalloc(count, sizeof *ranges);
    struct cells cells = {0};

    pb_plan_ranges(plan, segment->shape.alpha, ranges, count);
    for (const struct pb_range *range = ranges; range < ranges + count; range++)
        for (size_t at = range->offset; at < range->offset + range->length; at++)
            add_cell(&cells, (struct cell){.shard = range->shard, .sub_chunk = (unsigned)at});
    free(ranges);
    return cells;
}

void cells_add_result(struct cells *cells, unsigned shard, unsigned sub_chunk, uint8_t *to)
{
    add_cell(cells, (struct cell){.shard = shard, .sub_chunk = sub_chunk, .to = to});
}

struct pb_range cell_range(const struct cell *cell, const struct segment *segment, size_t column,
                           size_t width)
{
    return (struct pb_range){cell->shard, (size_t)cell->sub_chunk * segment->sub_bytes + column,
                             width};
}

static int run_slice(const pb_plan *plan, const struct segment *segment, struct cells cells,
                     size_t column, size_t width, uint8_t *scratch)
{
    size_t narrow_bytes = width * segment->shape.alpha;
    uint8_t *narrow[PB_MAX_SHARDS];

    for (unsigned i = 0; i < segment_width(segment); i++)
        narrow[i] = scratch + i * narrow_bytes;
    for (const struct cell *cell = cells.at; cell < cells.at + cells.count; cell++)
        if (cell->from)
            memcpy(narrow[cell->shard] + cell->sub_chunk * width, cell->from + column, width);
    int err = pb_plan_run(plan, narrow, narrow_bytes);
    if (err)
        return err;
    for (const struct cell *cell = cells.at; cell < cells.at + cells.count; cell++)
        if (cell->to)
            memcpy(cell->to + column, narrow[cell->shard] + cell->sub_chunk * width, width);
    return 0;
}

int cells_run(const pb_plan *plan, const struct segment *segment, struct cells cells, size_t width)
{
    size_t sub_chunks = (size_t)segment_width(segment) * segment->shape.alpha;
    size_t slice =
        min_u64(round_up(div_up(NARROW_CODEWORD_BYTES, sub_chunks), SLICE_UNIT_BYTES), width);
    struct buf *scratch = buf_new(sub_chunks * slice);
    int err = 0;

    for (size_t column = 0; column < width && !err; column += slice)
        err =
            run_slice(plan, segment, cells, column, min_u64(slice, width - column), scratch->data);
    buf_unref(scratch);
    return err;
}
