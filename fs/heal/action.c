/* Rebuilding, rewriting and verifying one segment. A pass runs these on worker threads, once plan.c
 * has decided what the segment needs. */
#include "fs/heal/action.h"

#include "codec/piggyback.h"
#include "fs/base/buf.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/codes.h"
#include "fs/format/layout.h"
#include "fs/heal/engine.h"
#include "fs/heal/heal.h"
#include "fs/heal/private.h"
#include "fs/members/damage.h"
#include "fs/members/io.h"
#include "fs/members/place.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/node/node.h"
#include "fs/segment/encode.h"
#include "fs/segment/fetch.h"
#include "fs/store/catalog.h"
#include "fs/store/store.h"
#include "meta/segment.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

/* Write the `wanted` shards, all at once, where `target` puts them. Returns those that were
 * written, and sets *err only if one was not. */
static uint64_t put_shards(struct heal *heal, const struct segment *target, uint64_t wanted,
                           const struct shards *shards, int *err)
{
    struct member_ref refs[PB_MAX_SHARDS];
    struct node_io *ios[PB_MAX_SHARDS];
    uint64_t bytes = shard_file_bytes(target), done = 0;

    FOR_EACH_BIT (i, wanted) {
        refs[i] = member_get(heal->members, target->slot[i]);
        space_begin_write(heal->members, BIT(target->slot[i]), bytes);
        ios[i] =
            encode_put_shard(target, i, refs[i], &(struct slice){shards->files[i], 0, bytes}, 1);
    }
    FOR_EACH_BIT (i, wanted) {
        int result = member_finish(heal->members, refs[i], ios[i], MEMBER_WRITE);
        uint64_t member = BIT(target->slot[i]);
        space_end_write(heal->members, member, result ? 0 : member, bytes);
        if (result)
            *err = result;
        else
            done |= BIT(i);
    }
    return done;
}

/* Make the row name the members that the `moved` shards were written to. A checkpoint's row can go
 * at any time, since sweeping it takes no `mover`. The new shards are then garbage. */
static int install_moves(struct heal *heal, const struct segment *segment,
                         const struct written *written, uint64_t moved)
{
    struct segment now;

    store_lock(heal->store);
    int err = catalog_get(heal->catalog, segment->id, &now);
    if (!err) {
        err = catalog_install(heal->catalog, written, META_SEGMENT_DATA);
    } else {
        FOR_EACH_BIT (i, moved)
            catalog_add_garbage(heal->catalog, shard_id_of(&written->segment, i));
    }
    store_unlock(heal->store);
    return err == -ENOENT ? 0 : err;
}

/* Reed-Solomon reads k whole shards to rebuild one, which status shows for comparison. */
static void count_rebuilt(struct heal *heal, const struct segment *segment, uint64_t shards)
{
    uint64_t bytes = bit_count(shards) * shard_file_bytes(segment);

    heal->rebuilt_bytes += bytes;
    heal->rs_read_bytes += segment->shape.k * bytes;
}

/* A disk that has damaged a shard may damage its replacement too, and a verification has passed
 * that by. So what is written to such a member is read back. What fails is noted as damage. */
static void read_back_from_suspects(struct heal *heal, const struct segment *segment,
                                    uint64_t written)
{
    uint64_t suspect = members_sets(heal->members).suspect, wanted = 0;
    struct shards shards = {.verifying = true};

    FOR_EACH_BIT (index, written)
        if (suspect & BIT(segment->slot[index]))
            wanted |= BIT(index);
    if (!wanted)
        return;
    (void)fetch_whole(heal->segments, segment, wanted, &shards);
    shards_release(&shards);
}

int action_rebuild(struct heal *heal, const struct segment *segment, const struct segment *target)
{
    struct written written = {.segment = *segment,
                              .attaches = members_sets(heal->members).attaches};
    struct damage damage = damage_of(heal->members, segment);
    struct shards copied = {0}, rebuilt = {0};
    uint64_t moving = 0, done = 0;
    int err = 0;

    engine_assert_mover(heal);
    FOR_EACH_BIT (i, low_bits(segment_width(segment)))
        if (target->slot[i] != segment->slot[i])
            moving |= BIT(i);

    /* Copying reads less than rebuilding, so it is tried first for the shards that move. */
    uint64_t copies = moving & ~damage_all(damage);
    uint64_t unreadable = fetch_whole(heal->segments, segment, copies, &copied);
    copies &= ~unreadable;
    uint64_t lacking = (moving & ~copies) | damage.missing | damage.damaged;
    if (lacking)
        err = fetch_rebuild(heal->segments, segment, lacking, &rebuilt);
    if (err == -EDOM)
        err = -EIO; /* To a pass, -EDOM means wrong parity that verifying has found. */
    heal->read_bytes += rebuilt.read_bytes;

    /* The copies are written even if the rebuilding has failed. */
    if (!err)
        done = put_shards(heal, target, lacking, &rebuilt, &err);
    count_rebuilt(heal, segment, done);
    done |= put_shards(heal, target, copies, &copied, &err);
    heal->paced_bytes += bit_count(done) * shard_file_bytes(segment);
    shards_release(&copied);
    shards_release(&rebuilt);

    damage_clear(heal->members, target, done);
    read_back_from_suspects(heal, target, done);
    encode_note_unwritten(heal->segments, &written);

    /* A shard that was rebuilt in place has its old name, so only a move changes the row. */
    uint64_t moved = done & moving;
    if (!moved)
        return err;
    FOR_EACH_BIT (i, moved)
        written.segment.slot[i] = target->slot[i];
    int install_err = install_moves(heal, segment, &written, moved);
    return err ? err : install_err;
}

int action_rewrite(struct heal *heal, const struct segment *segment, enum placement placing)
{
    struct buf *data = buf_new(segment->length);
    struct written written;

    engine_assert_mover(heal);
    int err = fetch_bytes_to_encode(heal->segments, segment, 0, segment->length, data->data);
    if (!err)
        err = catalog_write(heal->catalog, segment->id, data, segment->length, placing, &written);
    buf_unref(data);
    if (err)
        return err;
    heal->paced_bytes += segment_width(&written.segment) * shard_file_bytes(&written.segment);
    store_lock(heal->store);
    err = catalog_install(heal->catalog, &written, META_SEGMENT_DATA);
    store_unlock(heal->store);
    return err;
}

/* Sums show only that a shard is as it was written. If the parity was computed wrongly, as bad
 * memory can do, only encoding the data again shows it. */
static int verify_parity(struct heal *heal, const struct segment *segment,
                         const struct shards *shards)
{
    uint64_t bytes = shard_payload_bytes(segment), head = shard_head_bytes(segment);
    unsigned k = segment->shape.k, width = segment_width(segment);
    struct buf *parity = buf_new(segment->shape.r * bytes);
    uint8_t *payloads[PB_MAX_SHARDS];
    pb_code *code;

    for (unsigned i = 0; i < k; i++)
        payloads[i] = shards->files[i]->data + head;
    for (unsigned i = k; i < width; i++)
        payloads[i] = parity->data + (i - k) * bytes;
    int err = codes_get(heal->codes, &segment->shape, &code);
    if (!err)
        err = pb_encode(code, payloads, bytes);
    for (unsigned i = k; i < width && !err; i++)
        if (memcmp(payloads[i], shards->files[i]->data + head, bytes) != 0)
            err = log_fail(-EDOM, "the parity of segment %" PRIx64 " does not match its data",
                           segment->id);
    buf_unref(parity);
    return err;
}

int action_verify(struct heal *heal, const struct segment *segment, uint64_t slots,
                  struct verified *out)
{
    uint64_t all = low_bits(segment_width(segment)), wanted = 0;
    struct damage before = damage_of(heal->members, segment);
    struct shards shards = {.verifying = true};

    engine_assert_mover(heal);
    FOR_EACH_BIT (i, all)
        if (slots & BIT(segment->slot[i]))
            wanted |= BIT(i);
    uint64_t tried = wanted & ~damage_all(before);
    uint64_t failed = fetch_whole(heal->segments, segment, tried, &shards);

    /* A read also fails when its member goes away, or this machine is short of something. */
    struct damage after = damage_of(heal->members, segment);
    uint64_t bad = failed & (after.missing | after.damaged);
    *out = (struct verified){.bad = bit_count(bad), .missing = bit_count(failed & after.missing)};
    FOR_EACH_BIT (i, (wanted & before.away) | (failed & ~bad))
        out->unread |= BIT(segment->slot[i]);

    int err = 0;
    if (tried == all && !failed)
        err = verify_parity(heal, segment, &shards);
    shards_release(&shards);
    return err;
}
