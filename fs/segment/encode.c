/* Turning a segment's bytes into shards on the members. An attempt writes all of its shards or is
 * undone. The next one is placed and encoded afresh, without the members that failed, and under a
 * new salt, so that a late write of the old attempt cannot be taken for one of the new. */
#include "fs/segment/encode.h"

#include "codec/piggyback.h"
#include "fs/base/buf.h"
#include "fs/base/rng.h"
#include "fs/base/util.h"
#include "fs/format/codes.h"
#include "fs/format/layout.h"
#include "fs/members/damage.h"
#include "fs/members/io.h"
#include "fs/members/place.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/members/trust.h"
#include "fs/node/node.h"
#include "fs/segment/private.h"
#include "fs/segment/segment.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define WRITE_ATTEMPTS 12 /* For one segment, before the caller is told that it failed. */

/* The buffer for a shard's payload. A data shard that is whole blocks of `data` is written from
 * there. Any other gets a padded buffer of its own, which for a parity the encoder fills. */
static struct slice payload_for(const struct segment *segment, unsigned index, struct buf *data)
{
    uint64_t bytes = shard_payload_bytes(segment), padded = round_up(bytes, BLOCK_BYTES);
    uint64_t start = index * bytes, filled = min_u64(bytes, sub_or_0(segment->length, start));

    if (filled == padded)
        return (struct slice){buf_ref(data), start, padded};
    struct slice copy = {buf_new(padded), 0, padded};
    if (filled)
        memcpy(copy.buf->data, data->data + start, filled);
    if (index >= segment->shape.k)
        filled = bytes; /* The encoder writes these. */
    memset(copy.buf->data + filled, 0, padded - filled);
    return copy;
}

struct node_io *encode_put_shard(const struct segment *segment, unsigned index,
                                 struct member_ref ref, const struct slice *parts, unsigned count)
{
    char name[NODE_NAME_BYTES];

    shard_name(shard_id_of(segment, index), name);
    return ref.node ? node_put(ref.node, name, parts, count) : NULL;
}

/* One try at writing a segment. Each array goes by the shard's index. */
struct attempt {
    struct slice parts[PB_MAX_SHARDS][2]; /* The head, then the payload. */
    struct member_ref refs[PB_MAX_SHARDS];
    struct node_io *ios[PB_MAX_SHARDS];
    bool may_exist[PB_MAX_SHARDS]; /* A put was made, and its member is there to remove it from. */
};

/* Make the heads and sums of shards whose payloads are ready, and start writing them. An absent
 * shard gets its sum too, so that it can be checked when repair makes it. */
static void start_shards(struct segment_io *segments, struct written *out, struct attempt *attempt,
                         uint64_t shards)
{
    struct segment *segment = &out->segment;
    size_t head = shard_head_bytes(segment);

    FOR_EACH_BIT (i, shards) {
        struct slice *parts = attempt->parts[i];
        parts[0] = (struct slice){buf_new(head), 0, head};
        segment->sum[i] = shard_make_head(members_volume(segments->members), segment, i,
                                          slice_data(parts[1]), slice_data(parts[0]));
        attempt->refs[i] = member_get(segments->members, segment->slot[i]);
        if (!(out->absent & BIT(i)))
            attempt->ios[i] = encode_put_shard(segment, i, attempt->refs[i], parts, 2);
    }
}

/* Shards of a failed attempt were never named by a row. A put that failed may have left its shard
 * too, and attempts go on for as long as the fault does. One that stays is found as a stray. */
static void discard_shards(struct segment_io *segments, const struct segment *segment,
                           const struct attempt *attempt)
{
    char name[NODE_NAME_BYTES];

    FOR_EACH_BIT (i, low_bits(segment_width(segment))) {
        if (!attempt->may_exist[i])
            continue;
        shard_name(shard_id_of(segment, i), name);
        member_discard(segments->members, attempt->refs[i], name);
    }
}

/* Encode and write the segment as it is placed in *out. Adds the members that failed to *failed. Of
 * several errors, -ENOSPC wins. */
static int write_once(struct segment_io *segments, struct buf *data, struct written *out,
                      uint64_t *failed)
{
    struct segment *segment = &out->segment;
    uint64_t all = low_bits(segment_width(segment)), data_shards = low_bits(segment->shape.k);
    uint64_t done = 0;
    uint8_t *payloads[PB_MAX_SHARDS];
    pb_code *code;

    int err = codes_get(segments->codes, &segment->shape, &code);
    if (err)
        return err;
    struct attempt *attempt = mem_zalloc(1, sizeof *attempt);
    space_begin_write(segments->members, segment_slots(segment), shard_file_bytes(segment));
    FOR_EACH_BIT (i, all) {
        attempt->parts[i][1] = payload_for(segment, i, data);
        payloads[i] = slice_data(attempt->parts[i][1]);
    }
    start_shards(segments, out, attempt, data_shards); /* The disks work while we encode. */
    if (pb_encode(code, payloads, shard_payload_bytes(segment)))
        die("out of memory while encoding");
    start_shards(segments, out, attempt, all & ~data_shards);

    FOR_EACH_BIT (i, all & ~out->absent) {
        int result =
            member_finish(segments->members, attempt->refs[i], attempt->ios[i], MEMBER_WRITE);
        if (result)
            *failed |= BIT(segment->slot[i]);
        else
            done |= BIT(segment->slot[i]);
        attempt->may_exist[i] = result != -ENODEV;
        if (result && err != -ENOSPC)
            err = result;
    }
    if (err)
        discard_shards(segments, segment, attempt);
    space_end_write(segments->members, segment_slots(segment), err ? 0 : done,
                    shard_file_bytes(segment));
    FOR_EACH_BIT (i, all) {
        buf_unref(attempt->parts[i][0].buf);
        buf_unref(attempt->parts[i][1].buf);
    }
    free(attempt);
    return err;
}

int encode_segment(struct segment_io *segments, uint64_t id, struct buf *data, uint64_t length,
                   enum placement how, struct written *out)
{
    uint64_t avoid = 0;
    int err = 0;

    for (unsigned attempt = 0; attempt < WRITE_ATTEMPTS; attempt++) {
        if (members_too_many_silent(segments->members)) {
            err = -EIO;
            break;
        }
        *out = (struct written){.segment = {.id = id, .length = length}};
        out->segment.salt = (uint32_t)rng_u64();
        out->attaches = members_sets(segments->members).attaches;
        int place_err = place_segment(segments->members, how, avoid, &out->segment, &out->absent);
        if (place_err && avoid && err != -ENOSPC) {
            /* Too few are left without those that failed. Their fault may pass: try them again. */
            avoid = 0;
            continue;
        }
        if (place_err) {
            err = place_err;
            break;
        }

        err = write_once(segments, data, out, &avoid);
        if (!err || err == -EUCLEAN) /* Other members would not help with an unknown code. */
            break;
        /* A roomy segment was asked for to be wide: going around a member would defeat that. */
        if (how == PLACE_ROOMY)
            break;
    }
    if (err && err != -ENOSPC)
        return -EIO;
    return err;
}

/* A member that was made again after its shard was written has lost that shard. Its inventory may
 * have been taken before any row named the shard, and so would not have missed it. */
void encode_note_unwritten(struct segment_io *segments, const struct written *written)
{
    const struct segment *segment = &written->segment;

    members_note_written_since(segments->members, segment_slots(segment), written->attaches);
    FOR_EACH_BIT (i, written->absent)
        damage_note_absent(segments->members, segment, i);
}
