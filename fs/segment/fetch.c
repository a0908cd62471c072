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

/* A run of whole blocks of one shard's file. */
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

static uint8_t *image_of(const struct segment *segment, struct shards *shards, unsigned index)
{
    if (!shards->files[index])
        shards->files[index] = buf_new(shard_file_bytes(segment));
    return shards->files[index]->data;
}

static void drop_images(struct shards *shards, uint64_t set)
{
    FOR_EACH_BIT (index, set) {
        buf_unref(shards->files[index]);
        shards->files[index] = NULL;
    }
}

/* Each shard's head, then its ranges widened to blocks, with those that touch merged. */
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
        image_of(segment, into, span->shard);
        shard_name(shard_id_of(segment, span->shard), name);
        span->ref = member_get(segments->members, segment->slot[span->shard]);
        if (span->ref.node)
            span->io = node_read(span->ref.node, name, span->offset,
                                 (struct slice){into->files[span->shard], span->offset, span->len});
    }
    for (struct span *span = spans; span < spans + span_count; span++) {
        int err = failed & BIT(span->shard) ? 0 : finish_span(segments, segment, span, into);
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

static struct pb_range *plan_ranges(const pb_plan *plan, size_t shard_bytes, size_t *count)
{
    *count = pb_plan_ranges(plan, shard_bytes, NULL, 0);
    struct pb_range *ranges = mem_zalloc(*count, sizeof *ranges);
    pb_plan_ranges(plan, shard_bytes, ranges, *count);
    return ranges;
}

/* Pad a rebuilt payload and give it its head. A fresh checksum never goes on wrong bytes. */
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
            payloads[index] = image_of(segment, shards, index) + shard_head_bytes(segment);
    int err = pb_plan_run(plan, payloads, shard_payload_bytes(segment));
    FOR_EACH_BIT (index, wanted)
        if (!err)
            err = finish_image(segments, segment, index, shards->files[index]->data);
    return err;
}

/* The plan's ranges are for sub-chunks `width` long; fetch that column of each and line them up. */
static int run_on_columns(struct segment_io *segments, const struct segment *segment,
                          const pb_plan *plan, struct pb_range range, uint8_t *out,
                          struct shards *shards, uint64_t *failed)
{
    size_t width = range.length, narrow = width * segment->shape.alpha, count, cell_count = 0;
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

/* `range` lies in one sub-chunk. Damaged helpers are tried: their bad blocks may lie elsewhere. */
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

/* Each shard may be bad in other places, so what fails whole can still work in pieces. */
static int recover_piece(struct segment_io *segments, const struct segment *segment,
                         struct pb_range range, uint8_t *out, struct shards *shards,
                         bool try_itself)
{
    struct damage damage = damage_of(segments->members, segment);

    if (try_itself && !((damage.away | damage.missing | shards->refused) & BIT(range.shard)) &&
        !fetch_ranges(segments, segment, &range, 1, shards)) {
        memcpy(out, shards->files[range.shard]->data + shard_head_bytes(segment) + range.offset,
               range.length);
        return 0;
    }
    if (!decode_columns(segments, segment, range, out, shards))
        return 0;

    size_t first = round_up(range.offset + range.length / 2, BLOCK_BYTES) - range.offset;
    if (first >= range.length)
        first = BLOCK_BYTES - range.offset % BLOCK_BYTES;
    if (first >= range.length)
        first = range.length / 2; /* The helpers' blocks may end elsewhere than this shard's. */
    if (!(damage_of(segments->members, segment).damaged & ~shards->refused) || range.length <= 64)
        return -EIO;
    struct pb_range front = {range.shard, range.offset, first};
    struct pb_range back = {range.shard, range.offset + first, range.length - first};
    int err = recover_piece(segments, segment, front, out, shards, true);
    return err ? err : recover_piece(segments, segment, back, out + first, shards, true);
}

int fetch_around(struct segment_io *segments, const struct segment *segment, struct pb_range range,
                 uint8_t *out, uint64_t *read_bytes)
{
    struct shards shards = {0};
    int err = 0;

    for (size_t done = 0; done < range.length && !err;) {
        size_t at = range.offset + done;
        size_t len = min_u64(range.length - done, segment->sub_bytes - at % segment->sub_bytes);
        err = recover_piece(segments, segment, (struct pb_range){range.shard, at, len}, out + done,
                            &shards, len < range.length);
        done += len;
    }
    shards_release(&shards);
    *read_bytes += shards.read_bytes;
    return err;
}

/* The slow way, for when too many shards are damaged to leave them all out. */
static int salvage(struct segment_io *segments, const struct segment *segment, uint64_t wanted,
                   struct shards *into)
{
    int err = 0;

    FOR_EACH_BIT (index, wanted) {
        uint8_t *image = image_of(segment, into, index);
        struct pb_range whole = {index, 0, shard_payload_bytes(segment)};
        if (!err)
            err = fetch_around(segments, segment, whole, image + shard_head_bytes(segment),
                               &into->read_bytes);
        if (!err)
            err = finish_image(segments, segment, index, image);
    }
    return err;
}

/* -ENODATA if too few of the others are whole, and -EDOM if the result does not match its sum. */
static int rebuild_without(struct segment_io *segments, const struct segment *segment,
                           uint64_t wanted, uint64_t left_out, struct shards *into)
{
    uint64_t available = low_bits(segment_width(segment)) &
                         ~(damage_all(damage_of(segments->members, segment)) | wanted | left_out);
    pb_code *code;
    pb_plan *plan;
    size_t count;

    int err = codes_get(segments->codes, &segment->shape, &code);
    while (!err && !(err = pb_plan_repair(code, wanted, available, &plan))) {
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
    return err;
}

int fetch_rebuild(struct segment_io *segments, const struct segment *segment, uint64_t wanted,
                  struct shards *into)
{
    int err = rebuild_without(segments, segment, wanted, 0, into);

    if (err == -ENODATA)
        return salvage(segments, segment, wanted, into);
    /* A parity that was wrong before it got its checksums shows only here. */
    for (unsigned i = segment->shape.k; err == -EDOM && i < segment_width(segment); i++)
        err = rebuild_without(segments, segment, wanted, BIT(i), into) ? err : 0;
    return err;
}

struct pb_range fetch_first_range(const struct segment *segment, uint64_t start, uint64_t len)
{
    uint64_t payload = shard_payload_bytes(segment), offset = start % payload;

    return (struct pb_range){(unsigned)(start / payload), offset, min_u64(len, payload - offset)};
}

static int fetch(struct segment_io *segments, const struct segment *segment, uint64_t start,
                 uint64_t len, uint8_t *out, bool whole_shards)
{
    struct damage damage = damage_of(segments->members, segment);
    struct pb_range ranges[PB_MAX_SHARDS], direct[PB_MAX_SHARDS] = {{0}};
    size_t count = 0, direct_count = 0;
    struct shards shards = {0};
    uint64_t bad = 0;
    int err = 0;

    if (start > segment->length || len > segment->length - start)
        return -EIO;
    for (uint64_t done = 0; done < len; done += ranges[count++].length) {
        ranges[count] = fetch_first_range(segment, start + done, len - done);
        if ((damage.away | damage.missing) & BIT(ranges[count].shard))
            bad |= BIT(ranges[count].shard);
        else
            direct[direct_count++] = ranges[count];
    }
    bad |= fetch_ranges(segments, segment, direct, direct_count, &shards);

    /* A rebuild may drop a helper's image, so it gets a set of its own. */
    struct shards rebuilt = {0};
    int rebuilding =
        bad && whole_shards ? fetch_rebuild(segments, segment, bad, &rebuilt) : -ENODATA;
    bool whole = !rebuilding;
    if (rebuilding == -EDOM)
        err = -EIO; /* Decoding it in pieces would give the same wrong bytes, unchecked. */
    for (size_t i = 0; i < count && !err; out += ranges[i++].length) {
        bool lacking = bad & BIT(ranges[i].shard);
        const struct buf *file = (lacking ? &rebuilt : &shards)->files[ranges[i].shard];
        if (lacking && !whole)
            err = fetch_around(segments, segment, ranges[i], out, &shards.read_bytes);
        else
            memcpy(out, file->data + shard_head_bytes(segment) + ranges[i].offset,
                   ranges[i].length);
    }
    shards_release(&rebuilt);
    shards_release(&shards);
    return err;
}

int fetch_bytes(struct segment_io *segments, const struct segment *segment, uint64_t start,
                uint64_t len, uint8_t *out)
{
    return fetch(segments, segment, start, len, out, len >= shard_payload_bytes(segment));
}

int fetch_bytes_to_encode(struct segment_io *segments, const struct segment *segment,
                          uint64_t start, uint64_t len, uint8_t *out)
{
    return fetch(segments, segment, start, len, out, true);
}
