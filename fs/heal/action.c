#include "fs/heal/action.h"

#include "codec/piggyback.h"
#include "fs/base/buf.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/codes.h"
#include "fs/format/layout.h"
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

/* Returns the shards that were written. */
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
        space_end_write(heal->members, BIT(target->slot[i]), result ? 0 : BIT(target->slot[i]),
                        bytes);
        if (result)
            *err = result;
        else
            done |= BIT(i);
    }
    return done;
}

/* A checkpoint's row can go at any time, since sweeping it takes no `mover`. */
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

static void count_rebuilt(struct heal *heal, const struct segment *segment, uint64_t shards)
{
    uint64_t bytes = bit_count(shards) * shard_file_bytes(segment);

    heal->rebuilt_bytes += bytes;
    heal->rs_read_bytes += segment->shape.k * bytes;
}

int action_rebuild(struct heal *heal, const struct segment *segment, const struct segment *target)
{
    struct written written = {.segment = *segment,
                              .attaches = members_sets(heal->members).attaches};
    struct damage damage = damage_of(heal->members, segment);
    struct shards copied = {0}, rebuilt = {0};
    uint64_t moving = 0;

    FOR_EACH_BIT (i, low_bits(segment_width(segment)))
        moving |= target->slot[i] != segment->slot[i] ? BIT(i) : 0;
    uint64_t copies = moving & ~damage_all(damage);
    copies &= ~fetch_whole(heal->segments, segment, copies, &copied);
    uint64_t lacking = (moving & ~copies) | damage.missing | damage.damaged;
    int err = lacking ? fetch_rebuild(heal->segments, segment, lacking, &rebuilt) : 0;
    err = err == -EDOM ? -EIO : err;
    heal->read_bytes += rebuilt.read_bytes;

    uint64_t done = err ? 0 : put_shards(heal, target, lacking, &rebuilt, &err);
    count_rebuilt(heal, segment, done);
    done |= put_shards(heal, target, copies, &copied, &err);
    heal->paced_bytes += bit_count(done) * shard_file_bytes(segment);
    shards_release(&copied);
    shards_release(&rebuilt);

    damage_clear(heal->members, target, done);
    encode_note_unwritten(heal->segments, &written);
    FOR_EACH_BIT (i, done & moving)
        written.segment.slot[i] = target->slot[i];
    int installed = done & moving ? install_moves(heal, segment, &written, done & moving) : 0;
    return err ? err : installed;
}

int action_rewrite(struct heal *heal, const struct segment *segment, bool may_use_reserve)
{
    struct buf *data = buf_new(segment->length);
    struct written written;

    int err = fetch_bytes_to_encode(heal->segments, segment, 0, segment->length, data->data);
    if (!err)
        err = catalog_write(heal->catalog, segment->id, data, segment->length,
                            may_use_reserve ? PLACE_SPARING : PLACE_ROOMY, &written);
    buf_unref(data);
    if (err)
        return err;
    heal->paced_bytes += segment_width(&written.segment) * shard_file_bytes(&written.segment);
    store_lock(heal->store);
    err = catalog_install(heal->catalog, &written, META_SEGMENT_DATA);
    store_unlock(heal->store);
    return err;
}

static int check_parity(struct heal *heal, const struct segment *segment,
                        const struct shards *shards)
{
    uint64_t bytes = shard_payload_bytes(segment), head = shard_head_bytes(segment);
    unsigned k = segment->shape.k, width = segment_width(segment);
    struct buf *parity = buf_new(segment->shape.r * bytes);
    uint8_t *payloads[PB_MAX_SHARDS];
    pb_code *code;

    for (unsigned i = 0; i < width; i++)
        payloads[i] = i < k ? shards->files[i]->data + head : parity->data + (i - k) * bytes;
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

    int err = tried == all && !failed ? check_parity(heal, segment, &shards) : 0;
    shards_release(&shards);
    return err;
}
