/* There are three ways to a shard's bytes, each tried when the one before cannot work. They are
 * read from the shard itself. Or the whole shard is rebuilt from sound ones, and checked against
 * its sum. Or, for a short read or where too many shards are damaged, just the wanted columns are
 * decoded, from whichever shards have good blocks there. */
#include "fs/segment/fetch.h"

#include "codec/piggyback.h"
#include "fs/base/buf.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/codes.h"
#include "fs/format/layout.h"
#include "fs/members/damage.h"
#include "fs/members/io.h"
#include "fs/members/table.h"
#include "fs/node/node.h"
#include "fs/segment/private.h"
#include "fs/segment/segment.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

/* A range that cannot be decoded is cut in two and tried again, down to this length. */
#define PIECE_BYTES_MIN 64

/* Whether to try the shard that holds a range, before decoding it from the others. */
enum own_shard {
    OWN_SHARD_SKIP, /* It has just failed to give this very range. */
    OWN_SHARD_TRY,  /* It failed for a longer range, and its bad blocks may lie elsewhere. */
};

/* How to get bytes whose shard cannot be read. */
enum recovery {
    RECOVER_COLUMNS,      /* Decode only those bytes. */
    RECOVER_WHOLE_SHARDS, /* Rebuild the shard if that can be done, so that its sum is checked. */
};

/* A run of whole blocks of one shard's file, which is read with one request. */
struct span {
    unsigned shard;
    uint64_t offset, len;
    struct member_ref ref;
    struct node_io *io;
};

void shards_release(struct shards *shards)
{
    for (unsigned i = 0; i < PB_MAX_SHARDS; i++) {
        buf_unref(shards->files[i]);
        shards->files[i] = NULL;
    }
}

/* The shard's image, which is allocated, and left unfilled, if there is none yet. */
static uint8_t *ensure_image(const struct segment *segment, struct shards *shards, unsigned index)
{
    if (!shards->files[index])
        shards->files[index] = buf_new(shard_file_bytes(segment));
    return shards->files[index]->data;
}

/* Copy a range of a payload out of its image. */
static void copy_range(const struct segment *segment, const struct shards *shards,
                       struct pb_range range, uint8_t *out)
{
    memcpy(out, shards->files[range.shard]->data + shard_head_bytes(segment) + range.offset,
           range.length);
}

static void drop_images(struct shards *shards, uint64_t set)
{
    FOR_EACH_BIT (index, set) {
        buf_unref(shards->files[index]);
        shards->files[index] = NULL;
    }
}

/* Each shard's head, then its ranges widened to blocks, with those that touch merged. A range makes
 * at most two spans. Returns how many there are. */
static size_t make_spans(const struct segment *segment, const struct pb_range *ranges, size_t count,
                         struct span *spans)
{
    uint64_t head = shard_head_bytes(segment);
    size_t made = 0;

    for (size_t i = 0; i < count; i++) {
        uint64_t begin = head + ranges[i].offset / BLOCK_BYTES * BLOCK_BYTES;
        uint64_t end = head + round_up(ranges[i].offset + ranges[i].length, BLOCK_BYTES);
        if (!made || spans[made - 1].shard != ranges[i].shard)
            spans[made++] = (struct span){.shard = ranges[i].shard, .len = head};
        struct span *last = &spans[made - 1];
        if (begin <= last->offset + last->len)
            last->len = end - last->offset;
        else
            spans[made++] =
                (struct span){.shard = last->shard, .offset = begin, .len = end - begin};
    }
    return made;
}

/* Wait for a span, and verify its blocks. They are checked against the shard's head, which is in
 * the shard's first span, so spans are finished in order. */
static int finish_span(struct segment_io *segments, const struct segment *segment,
                       const struct span *span, struct shards *into)
{
    const uint8_t *image = into->files[span->shard]->data;
    uint64_t head = shard_head_bytes(segment), begin = max_u64(span->offset, head);

    int err = member_wait(segments->members, span->ref, span->io, MEMBER_READ);
    if (err == -EIO && node_traits(span->ref.node).remote)
        into->refused |= BIT(span->shard);
    if (err)
        return err;
    into->read_bytes += node_io_len(span->io);
    if (node_io_len(span->io) < span->len ||
        !shard_verify(members_volume(segments->members), segment, span->shard, image, begin - head,
                      image + begin, span->offset + span->len - begin))
        return -EBADMSG;
    return 0;
}

static void note_failure(struct segment_io *segments, const struct segment *segment, unsigned index,
                         int err, const struct shards *shards)
{
    if (shards->verifying)
        damage_note_verified(segments->members, segment, index, err);
    else
        damage_note(segments->members, segment, index, err);
}

uint64_t fetch_ranges(struct segment_io *segments, const struct segment *segment,
                      const struct pb_range *ranges, size_t count, struct shards *into)
{
    struct span *spans = mem_zalloc(2 * count, sizeof *spans);
    size_t span_count = make_spans(segment, ranges, count, spans);
    char name[NODE_NAME_BYTES];
    uint64_t failed = 0;

    for (struct span *span = spans; span < spans + span_count; span++) {
        ensure_image(segment, into, span->shard);
        shard_name(shard_id_of(segment, span->shard), name);
        span->ref = member_get(segments->members, segment->slot[span->shard]);
        if (span->ref.node)
            span->io = node_read(span->ref.node, name, span->offset,
                                 (struct slice){into->files[span->shard], span->offset, span->len});
    }
    for (struct span *span = spans; span < spans + span_count; span++) {
        int err = 0;
        if (!(failed & BIT(span->shard)))
            err = finish_span(segments, segment, span, into);
        if (err) {
            note_failure(segments, segment, span->shard, err, into);
            failed |= BIT(span->shard);
        }
        node_io_free(span->io);
    }
    drop_images(into, failed); /* A request may still be writing to them. */
    free(spans);
    return failed;
}

uint64_t fetch_whole(struct segment_io *segments, const struct segment *segment, uint64_t wanted,
                     struct shards *into)
{
    struct pb_range ranges[PB_MAX_SHARDS] = {{0}};
    size_t count = 0;

    FOR_EACH_BIT (index, wanted)
        ranges[count++] = (struct pb_range){index, 0, shard_payload_bytes(segment)};
    uint64_t failed = fetch_ranges(segments, segment, ranges, count, into);
    FOR_EACH_BIT (index, wanted & ~failed) {
        if (!shard_head_sound(members_volume(segments->members), segment, index,
                              into->files[index]->data)) {
            note_failure(segments, segment, index, -EBADMSG, into);
            failed |= BIT(index);
        }
    }
    return failed;
}

/* What the plan reads from shards of that length. The caller frees it. */
static struct pb_range *plan_ranges(const pb_plan *plan, size_t shard_bytes, size_t *count)
{
    *count = pb_plan_ranges(plan, shard_bytes, NULL, 0);
    struct pb_range *ranges = mem_zalloc(*count, sizeof *ranges);
    pb_plan_ranges(plan, shard_bytes, ranges, *count);
    return ranges;
}

/* Pad a rebuilt payload and give it its head. The new checksums would fit wrong bytes as well as
 * right ones, so their sum has to equal the one from encode time. */
static int finish_image(struct segment_io *segments, const struct segment *segment, unsigned index,
                        uint8_t *image)
{
    uint64_t head = shard_head_bytes(segment), end = head + shard_payload_bytes(segment);

    memset(image + end, 0, shard_file_bytes(segment) - end);
    if (shard_make_head(members_volume(segments->members), segment, index, image + head, image) ==
        segment->sum[index])
        return 0;
    return log_fail(-EDOM, "shard %u of segment %" PRIx64 " does not match its sum once rebuilt",
                    index, segment->id);
}

int fetch_decode(struct segment_io *segments, const struct segment *segment, const pb_plan *plan,
                 uint64_t wanted, struct shards *shards)
{
    uint8_t *payloads[PB_MAX_SHARDS] = {0};

    FOR_EACH_BIT (index, low_bits(segment_width(segment)))
        if (shards->files[index] || (wanted & BIT(index)))
            payloads[index] = ensure_image(segment, shards, index) + shard_head_bytes(segment);
    int err = pb_plan_run(plan, payloads, shard_payload_bytes(segment));
    FOR_EACH_BIT (index, wanted)
        if (!err)
            err = finish_image(segments, segment, index, shards->files[index]->data);
    return err;
}

/* Decode `range`, which lies in one sub-chunk. A code treats each byte position of the sub-chunks
 * on its own, so only the same columns of the helpers' sub-chunks are needed. These cells are
 * fetched and packed into narrow shards, whose sub-chunks are `width` long, and the plan is run on
 * those. If helpers fail, *failed gets them, and `out` is not filled. */
static int run_on_columns(struct segment_io *segments, const struct segment *segment,
                          const pb_plan *plan, struct pb_range range, uint8_t *out,
                          struct shards *shards, uint64_t *failed)
{
    size_t width = range.length;
    size_t narrow = width * segment->shape.alpha; /* The length of a narrow shard. */
    size_t count, cell_count = 0;
    size_t column = range.offset % segment->sub_bytes;
    struct pb_range *ranges = plan_ranges(plan, narrow, &count);
    struct pb_range *cells =
        mem_zalloc(segment_width(segment), segment->shape.alpha * sizeof *cells);
    struct buf *scratch = buf_new(narrow * segment_width(segment));
    uint8_t *payloads[PB_MAX_SHARDS];
    int err = 0;

    for (size_t i = 0; i < count; i++)
        for (size_t at = ranges[i].offset; at < ranges[i].offset + ranges[i].length; at += width)
            cells[cell_count++] =
                (struct pb_range){ranges[i].shard, at / width * segment->sub_bytes + column, width};
    *failed = fetch_ranges(segments, segment, cells, cell_count, shards);
    if (!*failed) {
        for (unsigned i = 0; i < segment_width(segment); i++)
            payloads[i] = scratch->data + i * narrow;
        for (const struct pb_range *cell = cells; cell < cells + cell_count; cell++)
            memcpy(payloads[cell->shard] + cell->offset / segment->sub_bytes * width,
                   shards->files[cell->shard]->data + shard_head_bytes(segment) + cell->offset,
                   width);
        err = pb_plan_run(plan, payloads, narrow);
        if (!err)
            memcpy(out,
                   scratch->data + range.shard * narrow + range.offset / segment->sub_bytes * width,
                   width);
    }
    buf_unref(scratch);
    free(cells);
    free(ranges);
    return err;
}

/* Decode `range`, which lies in one sub-chunk, planning again without each helper that fails.
 * Helpers that are known to be damaged are tried too: their bad blocks may lie elsewhere. */
static int decode_columns(struct segment_io *segments, const struct segment *segment,
                          struct pb_range range, uint8_t *out, struct shards *shards)
{
    struct damage damage = damage_of(segments->members, segment);
    uint64_t available = low_bits(segment_width(segment)) &
                         ~(damage.away | damage.missing | shards->refused | BIT(range.shard));
    uint64_t failed = 0;
    pb_code *code;
    pb_plan *plan;

    int err = codes_get(segments->codes, &segment->shape, &code);
    while (!err) {
        err = pb_plan_sub_chunk(code, range.shard, (unsigned)(range.offset / segment->sub_bytes),
                                available, &plan);
        if (err)
            break;
        err = run_on_columns(segments, segment, plan, range, out, shards, &failed);
        pb_plan_free(plan);
        if (!failed)
            break;
        available &= ~failed;
    }
    return err ? -EIO : 0;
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
static int recover_piece(struct segment_io *segments, const struct segment *segment,
                         struct pb_range range, uint8_t *out, struct shards *shards,
                         enum own_shard own)
{
    struct damage damage = damage_of(segments->members, segment);

    uint64_t unreadable = damage.away | damage.missing | shards->refused;

    if (own == OWN_SHARD_TRY && !(unreadable & BIT(range.shard)) &&
        !fetch_ranges(segments, segment, &range, 1, shards)) {
        copy_range(segment, shards, range, out);
        return 0;
    }
    if (!decode_columns(segments, segment, range, out, shards))
        return 0;

    /* Shorter ranges can help only if some shard is readable in part. */
    uint64_t partly_readable = damage_of(segments->members, segment).damaged & ~shards->refused;
    if (!partly_readable || range.length <= PIECE_BYTES_MIN)
        return -EIO;
    size_t first = front_length(range);
    struct pb_range front = {range.shard, range.offset, first};
    struct pb_range back = {range.shard, range.offset + first, range.length - first};
    int err = recover_piece(segments, segment, front, out, shards, OWN_SHARD_TRY);
    if (err)
        return err;
    return recover_piece(segments, segment, back, out + first, shards, OWN_SHARD_TRY);
}

int fetch_around(struct segment_io *segments, const struct segment *segment, struct pb_range range,
                 uint8_t *out, uint64_t *read_bytes)
{
    struct shards shards = {0};
    int err = 0;

    for (size_t done = 0; done < range.length && !err;) {
        size_t at = range.offset + done;
        size_t len = min_u64(range.length - done, segment->sub_bytes - at % segment->sub_bytes);
        enum own_shard own = len < range.length ? OWN_SHARD_TRY : OWN_SHARD_SKIP;
        err = recover_piece(segments, segment, (struct pb_range){range.shard, at, len}, out + done,
                            &shards, own);
        done += len;
    }
    shards_release(&shards);
    *read_bytes += shards.read_bytes;
    return err;
}

/* The slow way, for when too many shards are damaged to leave them all out. */
static int rebuild_by_columns(struct segment_io *segments, const struct segment *segment,
                              uint64_t wanted, struct shards *into)
{
    int err = 0;

    FOR_EACH_BIT (index, wanted) {
        uint8_t *image = ensure_image(segment, into, index);
        struct pb_range whole = {index, 0, shard_payload_bytes(segment)};
        if (!err)
            err = fetch_around(segments, segment, whole, image + shard_head_bytes(segment),
                               &into->read_bytes);
        if (!err)
            err = finish_image(segments, segment, index, image);
    }
    return err;
}

/* Rebuild from shards with no known damage, other than those `left_out`, planning again without
 * each helper that fails. -ENODATA if too few are whole, and -EDOM if the result does not match its
 * sum. */
static int rebuild_without(struct segment_io *segments, const struct segment *segment,
                           uint64_t wanted, uint64_t left_out, struct shards *into)
{
    uint64_t available = low_bits(segment_width(segment)) &
                         ~(damage_all(damage_of(segments->members, segment)) | wanted | left_out);
    pb_code *code;
    pb_plan *plan;
    size_t count;

    int err = codes_get(segments->codes, &segment->shape, &code);
    if (err)
        return err;
    for (;;) {
        err = pb_plan_repair(code, wanted, available, &plan);
        if (err)
            return err;
        struct pb_range *ranges = plan_ranges(plan, shard_payload_bytes(segment), &count);
        uint64_t failed = fetch_ranges(segments, segment, ranges, count, into);
        if (!failed)
            err = fetch_decode(segments, segment, plan, wanted, into);
        free(ranges);
        pb_plan_free(plan);
        if (!failed)
            return err;
        available &= ~failed;
    }
}

int fetch_rebuild(struct segment_io *segments, const struct segment *segment, uint64_t wanted,
                  struct shards *into)
{
    int err = rebuild_without(segments, segment, wanted, 0, into);

    if (err == -ENODATA)
        return rebuild_by_columns(segments, segment, wanted, into);
    if (err != -EDOM)
        return err;

    /* Every helper verified, and yet the result is wrong. A parity that was wrong before it got its
     * checksums shows only in this way, so leave out each in turn. */
    for (unsigned i = segment->shape.k; i < segment_width(segment); i++)
        if (rebuild_without(segments, segment, wanted, BIT(i), into) == 0)
            return 0;
    return -EDOM;
}

struct pb_range fetch_first_range(const struct segment *segment, uint64_t start, uint64_t len)
{
    uint64_t payload = shard_payload_bytes(segment), offset = start % payload;

    return (struct pb_range){(unsigned)(start / payload), offset, min_u64(len, payload - offset)};
}

/* Read a run of the segment's bytes from its data shards, and recover those that they fail to give.
 */
static int read_or_recover(struct segment_io *segments, const struct segment *segment,
                           uint64_t start, uint64_t len, uint8_t *out, enum recovery recovery)
{
    struct damage damage = damage_of(segments->members, segment);
    struct pb_range ranges[PB_MAX_SHARDS];         /* One for each shard that the run touches, */
    struct pb_range direct[PB_MAX_SHARDS] = {{0}}; /* and those of them that may be readable. */
    size_t count = 0, direct_count = 0;
    struct shards shards = {0};
    uint64_t bad = 0;
    int err = 0;

    if (start > segment->length || len > segment->length - start)
        return -EIO;
    for (uint64_t done = 0; done < len;) {
        struct pb_range range = fetch_first_range(segment, start + done, len - done);
        ranges[count++] = range;
        if ((damage.away | damage.missing) & BIT(range.shard))
            bad |= BIT(range.shard);
        else
            direct[direct_count++] = range;
        done += range.length;
    }
    bad |= fetch_ranges(segments, segment, direct, direct_count, &shards);

    /* A rebuild may drop a helper's image, so it gets a set of its own. */
    struct shards rebuilt = {0};
    bool have_rebuilt = false;
    if (bad && recovery == RECOVER_WHOLE_SHARDS) {
        int rebuild_err = fetch_rebuild(segments, segment, bad, &rebuilt);
        have_rebuilt = rebuild_err == 0;
        if (rebuild_err == -EDOM)
            err = -EIO; /* Decoding it in pieces would give the same wrong bytes, unchecked. */
    }
    for (size_t i = 0; i < count && !err; i++) {
        if (!(bad & BIT(ranges[i].shard)))
            copy_range(segment, &shards, ranges[i], out);
        else if (have_rebuilt)
            copy_range(segment, &rebuilt, ranges[i], out);
        else
            err = fetch_around(segments, segment, ranges[i], out, &shards.read_bytes);
        out += ranges[i].length;
    }
    shards_release(&rebuilt);
    shards_release(&shards);
    return err;
}

int fetch_bytes(struct segment_io *segments, const struct segment *segment, uint64_t start,
                uint64_t len, uint8_t *out)
{
    /* For less than a shard's worth, rebuilding whole shards would read far more than is wanted. */
    enum recovery recovery =
        len >= shard_payload_bytes(segment) ? RECOVER_WHOLE_SHARDS : RECOVER_COLUMNS;

    return read_or_recover(segments, segment, start, len, out, recovery);
}

int fetch_bytes_to_encode(struct segment_io *segments, const struct segment *segment,
                          uint64_t start, uint64_t len, uint8_t *out)
{
    return read_or_recover(segments, segment, start, len, out, RECOVER_WHOLE_SHARDS);
}
