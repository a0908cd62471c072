#include "fs/heal/mend.h"

#include "fs/base/log.h"
#include "fs/store/damage.h"
#include "fs/store/fetch.h"
#include "fs/store/place.h"
#include "fs/store/segments.h"
#include "fs/store/shape.h"
#include "fs/store/space.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

/* Returns the shards that were written. */
static uint64_t put_shards(struct store *store, const struct segment *target, uint64_t wanted,
                           const struct shards *shards, int *err)
{
    struct member_ref refs[PB_MAX_SHARDS];
    struct node_io *ios[PB_MAX_SHARDS];
    uint64_t bytes = shard_file_bytes(target), done = 0;

    FOR_EACH_BIT (i, wanted) {
        refs[i] = member_get(store, target->node[i]);
        space_begin_write(store, BIT(target->node[i]), bytes);
        ios[i] =
            segments_put_shard(target, i, refs[i], &(struct slice){shards->files[i], 0, bytes}, 1);
    }
    FOR_EACH_BIT (i, wanted) {
        int result = member_finish(store, refs[i], ios[i], MEMBER_WRITE);
        space_end_write(store, BIT(target->node[i]), result ? 0 : BIT(target->node[i]), bytes);
        if (result)
            *err = result;
        else
            done |= BIT(i);
    }
    return done;
}

/* A checkpoint's row can go at any time, since sweeping it takes no `mover`. */
static int install_moves(struct store *store, const struct segment *segment,
                         const struct written *written, uint64_t moved)
{
    struct segment now;

    store_lock(store);
    int err = segments_get(store, segment->id, &now);
    if (!err) {
        err = segments_install(store, written, META_SEGMENT_DATA);
    } else {
        FOR_EACH_BIT (i, moved)
            segments_bury(store, shard_id_of(&written->segment, i));
    }
    store_unlock(store);
    return err == -ENOENT ? 0 : err;
}

static void count_rebuilt(struct heal *heal, const struct segment *segment, uint64_t shards)
{
    uint64_t bytes = bit_count(shards) * shard_file_bytes(segment);

    heal->rebuilt_bytes += bytes;
    heal->rs_read_bytes += segment->shape.k * bytes;
}

int mend_shards(struct heal *heal, const struct segment *segment, const struct segment *target)
{
    struct store *store = heal->store;
    struct written written = {.segment = *segment, .attaches = members_sets(store).attaches};
    struct damage damage = damage_of(store, segment);
    struct shards copied = {0}, rebuilt = {0};
    uint64_t moving = 0;

    FOR_EACH_BIT (i, low_bits(segment_width(segment)))
        moving |= target->node[i] != segment->node[i] ? BIT(i) : 0;
    uint64_t copies = moving & ~damage_all(damage);
    copies &= ~fetch_whole(store, segment, copies, &copied);
    uint64_t lacking = (moving & ~copies) | damage.missing | damage.damaged;
    int err = lacking ? fetch_rebuild(store, segment, lacking, &rebuilt) : 0;
    err = err == -EDOM ? -EIO : err;
    heal->read_bytes += rebuilt.read_bytes;

    uint64_t done = err ? 0 : put_shards(store, target, lacking, &rebuilt, &err);
    count_rebuilt(heal, segment, done);
    done |= put_shards(store, target, copies, &copied, &err);
    heal->paced_bytes += bit_count(done) * shard_file_bytes(segment);
    shards_release(&copied);
    shards_release(&rebuilt);

    damage_clear(store, target, done);
    segments_note_unwritten(store, &written);
    FOR_EACH_BIT (i, done & moving)
        written.segment.node[i] = target->node[i];
    int installed = done & moving ? install_moves(store, segment, &written, done & moving) : 0;
    return err ? err : installed;
}

int mend_rewrite(struct heal *heal, const struct segment *segment, bool may_use_reserve)
{
    struct store *store = heal->store;
    struct buf *data = buf_new(segment->length);
    struct written written;

    int err = fetch_bytes_to_encode(store, segment, 0, segment->length, data->data);
    if (!err)
        err = segments_write(store, segment->id, data, segment->length,
                             may_use_reserve ? PLACE_SPARING : PLACE_ROOMY, &written);
    buf_unref(data);
    if (err)
        return err;
    heal->paced_bytes += segment_width(&written.segment) * shard_file_bytes(&written.segment);
    store_lock(store);
    err = segments_install(store, &written, META_SEGMENT_DATA);
    store_unlock(store);
    return err;
}

static int check_parity(struct store *store, const struct segment *segment,
                        const struct shards *shards)
{
    uint64_t bytes = shard_payload_bytes(segment), head = shard_head_bytes(segment);
    unsigned k = segment->shape.k, width = segment_width(segment);
    struct buf *parity = buf_new(segment->shape.r * bytes);
    uint8_t *payloads[PB_MAX_SHARDS];
    pb_code *code;

    for (unsigned i = 0; i < width; i++)
        payloads[i] = i < k ? shards->files[i]->data + head : parity->data + (i - k) * bytes;
    int err = shape_code(store, &segment->shape, &code);
    if (!err)
        err = pb_encode(code, payloads, bytes);
    for (unsigned i = k; i < width && !err; i++)
        if (memcmp(payloads[i], shards->files[i]->data + head, bytes) != 0)
            err = log_fail(-EDOM, "the parity of segment %" PRIx64 " does not match its data",
                           segment->id);
    buf_unref(parity);
    return err;
}

int mend_verify(struct heal *heal, const struct segment *segment, uint64_t members,
                struct verified *out)
{
    struct store *store = heal->store;
    uint64_t all = low_bits(segment_width(segment)), wanted = 0;
    struct damage before = damage_of(store, segment);
    struct shards shards = {.verifying = true};

    FOR_EACH_BIT (i, all)
        if (members & BIT(segment->node[i]))
            wanted |= BIT(i);
    uint64_t tried = wanted & ~damage_all(before);
    uint64_t failed = fetch_whole(store, segment, tried, &shards);

    /* A read also fails when its member goes away, or this machine is short of something. */
    struct damage after = damage_of(store, segment);
    uint64_t bad = failed & (after.missing | after.damaged);
    *out = (struct verified){.bad = bit_count(bad), .missing = bit_count(failed & after.missing)};
    FOR_EACH_BIT (i, (wanted & before.away) | (failed & ~bad))
        out->unread |= BIT(segment->node[i]);

    int err = tried == all && !failed ? check_parity(store, segment, &shards) : 0;
    shards_release(&shards);
    return err;
}
