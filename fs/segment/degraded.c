/* A shard is decoded from k others rather than from its repair set: a sequential reader wants the
 * data shards anyway, and they come through the cache, so this reads no more than a healthy volume
 * would. It is decoded whole, because only then can it be checked against its sum, which vouches
 * for the helpers too.
 *
 * A code treats each column of the sub-chunks on its own. So where k shards do not fit in the
 * cache, they are fetched in bands of columns. A band is decoded in strips, which are copied into
 * narrow shards that fit the processor's cache. */
#include "fs/segment/degraded.h"

#include "codec/piggyback.h"
#include "fs/base/buf.h"
#include "fs/base/pool.h"
#include "fs/base/util.h"
#include "fs/format/codes.h"
#include "fs/format/layout.h"
#include "fs/members/damage.h"
#include "fs/segment/private.h"
#include "fs/segment/rebuild.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define BAND_BYTES_MIN (8 * MIB) /* This much of the helpers is fetched even with no room. */
#define STRIP_BYTES (768 * KIB)  /* Of all the narrow shards together, */
#define STRIP_COLUMNS_MIN 1024   /* unless that leaves too little to each sub-chunk. */

struct decoding {
    struct segment_io *segments;
    struct segment segment;
    unsigned index;
    struct chunk *chunk;

    pb_plan *plan;
    struct buf *file;
    struct want *cells; /* The present band of each sub-chunk that the plan reads. */
    size_t cell_count;
    struct buf *narrow; /* Room for a strip of every shard. */
    size_t strip_columns;
};

/* Plan with the first k sound shards, or with all of them if the code needs more. */
static int make_plan(struct decoding *job)
{
    const struct segment *segment = &job->segment;
    uint64_t bad = damage_all(damage_of(job->segments->members, segment)) | BIT(job->index);
    uint64_t sound = low_bits(segment_width(segment)) & ~bad, first = 0;
    pb_code *code;

    FOR_EACH_BIT (index, sound)
        if (bit_count(first) < segment->shape.k)
            first |= BIT(index);
    int err = codes_get(job->segments->codes, &segment->shape, &code);
    if (err)
        return err;
    err = pb_plan_repair(code, BIT(job->index), first, &job->plan);
    if (err == -ENODATA)
        err = pb_plan_repair(code, BIT(job->index), sound, &job->plan);
    return err;
}

/* Set the cells to `columns` of each sub-chunk that the plan reads, from `first` on. */
static void choose_cells(struct decoding *job, size_t first, size_t columns)
{
    const struct segment *segment = &job->segment;

    /* In shards whose sub-chunks are one byte long, an offset is the number of a sub-chunk. */
    size_t count = pb_plan_ranges(job->plan, segment->shape.alpha, NULL, 0);
    struct pb_range *reads = mem_zalloc(count, sizeof *reads);
    pb_plan_ranges(job->plan, segment->shape.alpha, reads, count);

    job->cell_count = 0;
    for (const struct pb_range *read = reads; read < reads + count; read++)
        for (size_t sub = read->offset; sub < read->offset + read->length; sub++)
            job->cells[job->cell_count++] = (struct want){
                .segment = segment,
                .range = {read->shard, sub * segment->sub_bytes + first, columns},
                .source = SOURCE_MEMBER,
            };
    free(reads);
}

/* Hold the widest band from column `first` on that there is room for, and return its width. */
static size_t hold_band(struct decoding *job, size_t first)
{
    for (size_t columns = job->segment.sub_bytes - first;;
         columns = round_up(columns / 2, BLOCK_BYTES)) {
        uint64_t granted = columns <= 2 * BLOCK_BYTES ? UINT64_MAX : BAND_BYTES_MIN;

        choose_cells(job, first, columns);
        if (cache_hold_helpers(job->segments->cache, job->cells, job->cell_count, granted))
            return columns;
    }
}

/* Copy `len` bytes of a cell, from `skip` on. */
static int copy_from_cell(struct decoding *job, const struct want *cell, size_t skip, size_t len,
                          uint8_t *out)
{
    uint64_t from = shard_head_bytes(&job->segment) + cell->range.offset + skip;

    /* The helper was lost a moment ago. Waiting for its decoding could leave every decoder
     * waiting. */
    if (cache_is_decoded(cell))
        return -ENODEV;
    for (size_t done = 0; done < len;) {
        struct held_bytes bytes;

        int err = cache_wait(job->segments->cache, cell, from + done, &bytes);
        if (err)
            return err;
        size_t part = min_u64(bytes.len, len - done);
        memcpy(out + done, bytes.data, part);
        done += part;
    }
    return 0;
}

/* Decode `columns` of the band that starts at column `first`, from `skip` on. */
static int decode_strip(struct decoding *job, size_t first, size_t skip, size_t columns)
{
    const struct segment *segment = &job->segment;
    size_t narrow_bytes = columns * segment->shape.alpha;
    uint8_t *payload = job->file->data + shard_head_bytes(segment), *narrow[PB_MAX_SHARDS];

    for (unsigned index = 0; index < PB_MAX_SHARDS; index++)
        narrow[index] =
            index < segment_width(segment) ? job->narrow->data + index * narrow_bytes : NULL;
    for (const struct want *cell = job->cells; cell < job->cells + job->cell_count; cell++) {
        size_t sub = cell->range.offset / segment->sub_bytes;

        int err =
            copy_from_cell(job, cell, skip, columns,
                           job->narrow->data + cell->range.shard * narrow_bytes + sub * columns);
        if (err)
            return err;
    }
    int err = pb_plan_run(job->plan, narrow, narrow_bytes);
    for (size_t sub = 0; sub < segment->shape.alpha && !err; sub++)
        memcpy(payload + sub * segment->sub_bytes + first + skip,
               job->narrow->data + job->index * narrow_bytes + sub * columns, columns);
    return err;
}

static int decode_bands(struct decoding *job)
{
    int err = 0;

    for (size_t first = 0; first < job->segment.sub_bytes && !err;) {
        size_t columns = hold_band(job, first);

        for (size_t skip = 0; skip < columns && !err; skip += job->strip_columns)
            err = decode_strip(job, first, skip, min_u64(job->strip_columns, columns - skip));
        for (size_t i = 0; i < job->cell_count; i++)
            cache_release(job->segments->cache, &job->cells[i], OUTCOME_UNREAD);
        first += columns;
    }
    return err;
}

static int decode(struct decoding *job)
{
    const struct segment *segment = &job->segment;
    size_t sub_chunks = (size_t)segment_width(segment) * segment->shape.alpha;

    int err = make_plan(job);
    if (err)
        return err;
    job->file = buf_new(shard_file_bytes(segment));
    job->cells = mem_zalloc(sub_chunks, sizeof *job->cells);
    job->strip_columns =
        min_u64(round_up(STRIP_BYTES / sub_chunks, STRIP_COLUMNS_MIN), segment->sub_bytes);
    job->narrow = buf_new(sub_chunks * job->strip_columns);
    err = decode_bands(job);
    buf_unref(job->narrow);
    free(job->cells);
    pb_plan_free(job->plan);

    /* A helper with a bad block leads here too. The reader's slower way then finds that block. */
    if (!err && !shard_finish_file(job->segments, segment, job->index, job->file->data))
        err = shard_fail_sum(segment, job->index);
    return err;
}

/* After a failure the shard reads as that of a member that is away, and its reader takes the slower
 * way of fetch.c. */
static void run_decoding(void *arg)
{
    struct decoding *job = arg;

    if (decode(job) != 0) {
        buf_unref(job->file);
        job->file = NULL;
    }
    cache_end_decoding(job->segments->cache, job->chunk, job->file);
    free(job);
}

static void start_decoding(void *arg, const struct segment *segment, unsigned index,
                           struct chunk *chunk)
{
    struct decoding *job = mem_zalloc(1, sizeof *job);

    *job = (struct decoding){.segments = arg, .segment = *segment, .index = index, .chunk = chunk};
    pool_run(job->segments->decoders, run_decoding, job);
}

struct decoder degraded_decoder(struct segment_io *segments)
{
    return (struct decoder){start_decoding, segments};
}
