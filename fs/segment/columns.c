/* A code treats each byte position of the sub-chunks on its own. So a short range needs only the
 * same columns of the helpers' sub-chunks, and each helper may be bad elsewhere. No sum covers the
 * result, so every block that is read is verified. */
#include "fs/segment/columns.h"

#include "fs/base/util.h"
#include "fs/format/codes.h"
#include "fs/members/damage.h"
#include "fs/segment/cells.h"
#include "fs/segment/gather.h"
#include "fs/segment/private.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* A range that cannot be decoded is cut in two and tried again, down to this length. */
#define PIECE_BYTES_MIN 64

/* The most that is held of each helper at once. */
#define HELPER_BYTES_MAX (4 * MIB)

/* Whether to try the shard that holds a range, before decoding it from the others. */
enum own_shard {
    OWN_SHARD_SKIP, /* It has just failed to give this very range. */
    OWN_SHARD_TRY,  /* It failed for a longer range, and its bad blocks may lie elsewhere. */
};

/* Run a plan for `range`, which lies in one sub-chunk. If helpers fail, *failed gets them, and
 * `out` is not filled. */
static int run_on_columns(struct gather *gather, const pb_plan *plan, struct pb_range range,
                          uint8_t *out, uint64_t *failed)
{
    const struct segment *segment = gather->segment;
    size_t column = range.offset % segment->sub_bytes;
    struct cells cells = cells_read_by(plan, segment);
    int err = 0;

    for (const struct cell *cell = cells.at; cell < cells.at + cells.count; cell++) {
        gather_want_head(gather, cell->shard);
        gather_want(gather, cell_range(cell, segment, column, range.length));
    }
    *failed = gather_finish(gather);
    if (!*failed) {
        for (struct cell *cell = cells.at; cell < cells.at + cells.count; cell++)
            cell->from = gather_range(gather, cell_range(cell, segment, column, range.length));
        cells_add_result(&cells, range.shard, (unsigned)(range.offset / segment->sub_bytes), out);
        err = cells_run(plan, segment, cells, range.length);
    }
    free(cells.at);
    return err;
}

/* Decode `range`, which lies in one sub-chunk, planning again without each helper that fails.
 * Helpers that are known to be damaged are tried too: their bad blocks may lie elsewhere. */
static int decode_columns(struct gather *gather, struct pb_range range, uint8_t *out)
{
    const struct segment *segment = gather->segment;
    struct damage damage = damage_of(gather->segments->members, segment);
    uint64_t available = low_bits(segment_width(segment)) &
                         ~(damage.away | damage.missing | gather->refused | BIT(range.shard));
    uint64_t failed = 0;
    pb_code *code;
    pb_plan *plan;

    int err = codes_get(gather->segments->codes, &segment->shape, &code);
    while (!err) {
        err = pb_plan_sub_chunk(code, range.shard, (unsigned)(range.offset / segment->sub_bytes),
                                available, &plan);
        if (err)
            break;
        err = run_on_columns(gather, plan, range, out, &failed);
        pb_plan_free(plan);
        if (!failed)
            break;
        available &= ~failed;
    }
    gather_release(gather);
    return err ? -EIO : 0;
}

static int read_own_shard(struct gather *gather, struct pb_range range, uint8_t *out)
{
    gather_want_head(gather, range.shard);
    gather_want(gather, range);
    uint64_t failed = gather_finish(gather);
    if (!failed)
        memcpy(out, gather_range(gather, range), range.length);
    gather_release(gather);
    return failed ? -EIO : 0;
}

/* The length of the front part when a range is cut in two. Damage comes in blocks, so the cut is at
 * the end of a block if one lies within the range. */
static size_t front_length(struct pb_range range)
{
    size_t front = round_up(range.offset + range.length / 2, BLOCK_BYTES) - range.offset;

    if (front >= range.length)
        front = BLOCK_BYTES - range.offset % BLOCK_BYTES;
    if (front >= range.length)
        front = range.length / 2; /* The helpers' blocks may end elsewhere than this shard's. */
    return front;
}

/* Get a range that lies in one sub-chunk. Each shard may be bad in other places, so a range that
 * fails as a whole is cut in two, and each part may then find enough good helpers. */
static int recover_piece(struct gather *gather, struct pb_range range, uint8_t *out,
                         enum own_shard own)
{
    struct members *members = gather->segments->members;
    struct damage damage = damage_of(members, gather->segment);
    uint64_t unreadable = damage.away | damage.missing | gather->refused;

    if (own == OWN_SHARD_TRY && !(unreadable & BIT(range.shard)) &&
        read_own_shard(gather, range, out) == 0)
        return 0;
    if (decode_columns(gather, range, out) == 0)
        return 0;

    /* Shorter ranges can help only if some shard is readable in part. */
    uint64_t partly_readable = damage_of(members, gather->segment).damaged & ~gather->refused;
    if (!partly_readable || range.length <= PIECE_BYTES_MIN)
        return -EIO;
    size_t first = front_length(range);
    struct pb_range front = {range.shard, range.offset, first};
    struct pb_range back = {range.shard, range.offset + first, range.length - first};
    int err = recover_piece(gather, front, out, OWN_SHARD_TRY);
    if (err)
        return err;
    return recover_piece(gather, back, out + first, OWN_SHARD_TRY);
}

/* `if_whole` is for a range that is not cut into pieces. */
static int recover_range(struct gather *gather, struct pb_range range, uint8_t *out,
                         enum own_shard if_whole)
{
    const struct segment *segment = gather->segment;
    uint64_t widest = round_up(HELPER_BYTES_MAX / segment->shape.alpha, BLOCK_BYTES);
    int err = 0;

    for (size_t done = 0; done < range.length && !err;) {
        size_t at = range.offset + done;
        size_t len = min_u64(range.length - done, segment->sub_bytes - at % segment->sub_bytes);
        len = min_u64(len, widest);
        enum own_shard own = len < range.length ? OWN_SHARD_TRY : if_whole;
        err = recover_piece(gather, (struct pb_range){range.shard, at, len}, out + done, own);
        done += len;
    }
    return err;
}

int columns_recover(struct segment_io *segments, const struct segment *segment,
                    struct pb_range range, uint8_t *out, uint64_t *read_bytes)
{
    struct gather gather = {.segments = segments, .segment = segment};

    int err = recover_range(&gather, range, out, OWN_SHARD_SKIP);
    *read_bytes += gather.read_bytes;
    return err;
}

int columns_read_without(struct segment_io *segments, const struct segment *segment,
                         struct pb_range range, uint64_t left_out, uint8_t *out)
{
    struct gather gather = {.segments = segments, .segment = segment, .refused = left_out};

    return recover_range(&gather, range, out, OWN_SHARD_TRY);
}
