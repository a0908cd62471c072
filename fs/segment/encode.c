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
#include "fs/members/keys.h"
#include "fs/members/place.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/members/trust.h"
#include "fs/node/node.h"
#include "fs/segment/private.h"
#include "fs/segment/segment.h"

#include <assert.h>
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
    struct written written;
    struct member_ref refs[PB_MAX_SHARDS];
    struct node_io *ios[PB_MAX_SHARDS];
    bool may_exist[PB_MAX_SHARDS]; /* A put was made, and its member is there to remove it from. */
};

/* An attempt whose shards are written, and not known to be synced. */
struct staged {
    struct attempt attempt;
};

/* Make the heads and sums of shards whose payloads are ready, and start writing them. An absent
 * shard gets its sum too, so that it can be checked when repair makes it. */
static void start_shards(struct segment_io *segments, struct attempt *attempt,
                         const struct slice payloads[], uint64_t shards, enum put_kind kind)
{
    struct segment *segment = &attempt->written.segment;
    size_t head = shard_head_bytes(segment);
    char name[NODE_NAME_BYTES];

    FOR_EACH_BIT (i, shards) {
        assert(payloads[i].buf);
        struct slice parts[2] = {{buf_new(head), 0, head}, payloads[i]};

        segment->sum[i] = shard_make_head(members_volume(segments->members), segment, i,
                                          slice_data(parts[1]), slice_data(parts[0]));
        shard_name(shard_id_of(segment, i), name);
        attempt->refs[i] = member_get(segments->members, segment->slot[i]);
        attempt->ios[i] = NULL;
        if (attempt->refs[i].node && !(attempt->written.absent & BIT(i)))
            attempt->ios[i] = node_put_new(attempt->refs[i].node, name, parts, 2, kind);
        buf_unref(parts[0].buf);
    }
}

/* Encode the segment as it is placed, and start its puts, which alone then hold the parity. Unless
 * this fails, end_attempt must follow. */
static int start_attempt(struct segment_io *segments, struct attempt *attempt, struct buf *data,
                         enum put_kind kind)
{
    const struct segment *segment = &attempt->written.segment;
    uint64_t all = low_bits(segment_width(segment)), data_shards = low_bits(segment->shape.k);
    struct slice payloads[PB_MAX_SHARDS] = {0};
    uint8_t *bytes[PB_MAX_SHARDS];
    pb_code *code;

    int err = codes_get(segments->codes, &segment->shape, &code);
    if (err)
        return err;
    space_begin_write(segments->members, segment_slots(segment), shard_file_bytes(segment));
    FOR_EACH_BIT (i, all) {
        payloads[i] = payload_for(segment, i, data);
        bytes[i] = slice_data(payloads[i]);
    }
    /* The disks work while we encode. */
    start_shards(segments, attempt, payloads, data_shards, kind);
    if (pb_encode(code, bytes, shard_payload_bytes(segment)))
        die("out of memory while encoding");
    start_shards(segments, attempt, payloads, all & ~data_shards, kind);
    FOR_EACH_BIT (i, all)
        buf_unref(payloads[i].buf);
    return 0;
}

static uint64_t present_shards(const struct attempt *attempt)
{
    return low_bits(segment_width(&attempt->written.segment)) & ~attempt->written.absent;
}

/* A member that has been away since its put may have lost what was not synced, so it fails. */
static void start_syncs(struct segment_io *segments, struct attempt *attempt)
{
    const struct segment *segment = &attempt->written.segment;
    char name[NODE_NAME_BYTES];

    FOR_EACH_BIT (i, present_shards(attempt)) {
        struct member_ref now = member_get(segments->members, segment->slot[i]);

        shard_name(shard_id_of(segment, i), name);
        attempt->ios[i] = NULL;
        if (now.node && now.attached == attempt->refs[i].attached)
            attempt->ios[i] = node_sync(now.node, name);
    }
}

/* Wait for the puts or the syncs, and add the members that failed to *failed. Of several errors,
 * -ENOSPC wins. */
static int await_shards(struct segment_io *segments, struct attempt *attempt, enum member_op op,
                        uint64_t *failed)
{
    int err = 0;

    FOR_EACH_BIT (i, present_shards(attempt)) {
        int result = member_finish(segments->members, attempt->refs[i], attempt->ios[i], op);

        if (result)
            *failed |= BIT(attempt->written.segment.slot[i]);
        attempt->may_exist[i] = result != -ENODEV;
        if (result && err != -ENOSPC)
            err = result;
    }
    return err;
}

/* Shards of a failed attempt were never named by a row. A put that failed may have left its shard
 * too, and attempts go on for as long as the fault does. One that stays is found as a stray. */
static void discard_shards(struct segment_io *segments, const struct attempt *attempt)
{
    char name[NODE_NAME_BYTES];

    FOR_EACH_BIT (i, present_shards(attempt)) {
        if (!attempt->may_exist[i])
            continue;
        shard_name(shard_id_of(&attempt->written.segment, i), name);
        member_discard(segments->members, attempt->refs[i], name);
    }
}

/* `err` is the attempt's result. */
static void end_attempt(struct segment_io *segments, const struct attempt *attempt, int err)
{
    const struct segment *segment = &attempt->written.segment;
    uint64_t holders = 0;

    if (err) {
        discard_shards(segments, attempt);
    } else {
        FOR_EACH_BIT (i, present_shards(attempt))
            holders |= BIT(segment->slot[i]);
    }
    space_end_write(segments->members, segment_slots(segment), holders, shard_file_bytes(segment));
}

static int place_attempt(struct segment_io *segments, struct attempt *attempt, uint64_t id,
                         const struct packed *packed, enum placement how, uint64_t avoid)
{
    struct written *written = &attempt->written;

    /* Every segment's bytes pass here on their way to the nodes. */
    if (packed->framing.encrypted != (members_key(segments->members) != NULL))
        die("a segment was about to be written without its volume's encryption");
    *written = (struct written){
        .segment = {.id = id, .length = packed->length, .framing = packed->framing}};
    if (packed->framing.has_table)
        written->table = packed->table;
    written->segment.salt = (uint32_t)rng_u64();
    written->attaches = members_sets(segments->members).attaches;
    return place_segment(segments->members, how, avoid, &written->segment, &written->absent);
}

int encode_segment(struct segment_io *segments, uint64_t id, const struct packed *packed,
                   enum placement how, struct written *out)
{
    struct attempt *attempt = mem_zalloc(1, sizeof *attempt);
    uint64_t avoid = 0;
    int err = 0;

    for (unsigned tries = 0; tries < WRITE_ATTEMPTS; tries++) {
        if (members_too_many_silent(segments->members)) {
            err = -EIO;
            break;
        }
        int place_err = place_attempt(segments, attempt, id, packed, how, avoid);
        if (place_err && avoid && err != -ENOSPC) {
            /* Too few are left without those that failed. Their fault may pass: try them again. */
            avoid = 0;
            continue;
        }
        if (place_err) {
            err = place_err;
            break;
        }

        err = start_attempt(segments, attempt, packed->data, PUT_NEW);
        if (!err) {
            err = await_shards(segments, attempt, MEMBER_WRITE, &avoid);
            end_attempt(segments, attempt, err);
        }
        if (!err || err == -EUCLEAN) /* Other members would not help with an unknown code. */
            break;
        /* A roomy segment was asked for to be wide: going around a member would defeat that. */
        if (how == PLACE_ROOMY)
            break;
    }
    *out = attempt->written;
    free(attempt);
    if (err && err != -ENOSPC)
        return -EIO;
    return err;
}

int encode_stage(struct segment_io *segments, uint64_t id, const struct packed *packed,
                 struct staged **out)
{
    uint64_t failed = 0;

    if (members_too_many_silent(segments->members))
        return -EIO;

    struct staged *staged = mem_zalloc(1, sizeof *staged);
    int err = place_attempt(segments, &staged->attempt, id, packed, PLACE_ANYHOW, 0);
    /* The members that are lacking may be back by the time of the sync, and a segment that became
     * durable without them then would be less safe than status had said of the volume. */
    if (!err && staged->attempt.written.absent)
        err = -EAGAIN;
    if (!err)
        err = start_attempt(segments, &staged->attempt, packed->data, PUT_NEW_UNSYNCED);
    if (!err) {
        err = await_shards(segments, &staged->attempt, MEMBER_WRITE_UNSYNCED, &failed);
        if (err)
            end_attempt(segments, &staged->attempt, err);
    }
    if (err)
        free(staged);
    else
        *out = staged;
    return err;
}

int encode_sync(struct segment_io *segments, struct staged *staged, struct written *out)
{
    uint64_t failed = 0;

    start_syncs(segments, &staged->attempt);
    int err = await_shards(segments, &staged->attempt, MEMBER_WRITE, &failed);
    end_attempt(segments, &staged->attempt, err);
    *out = staged->attempt.written;
    free(staged);
    return err;
}

void encode_abandon(struct staged *staged)
{
    free(staged);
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
