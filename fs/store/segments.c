#include "fs/store/segments.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/rng.h"
#include "fs/store/cache.h"
#include "fs/store/damage.h"
#include "fs/store/place.h"
#include "fs/store/shape.h"
#include "fs/store/space.h"
#include "fs/store/unsealed.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#define WRITE_ATTEMPTS 12
#define REAP_BATCH 256

uint64_t segments_new_id(struct store *store)
{
    if (store->last_segment == UINT32_MAX)
        die("this mount has used up its segment ids");
    return (uint64_t)store->epoch.counter << 32 | ++store->last_segment;
}

int segments_get(struct store *store, uint64_t id, struct segment *out)
{
    struct meta_segment row;

    int err = volume_meta_result(store, meta_segment_get(store->meta, id, &row));
    if (err)
        return err;
    if (row.kind == META_SEGMENT_UNSEALED)
        return -ENOENT;
    if (segment_from_row(&row, out))
        return log_fail(-EUCLEAN, "the layout of segment %" PRIx64 " is damaged: run piggyfs fsck",
                        id);
    return 0;
}

/* A data shard that is whole blocks of `data` is written from there; any other is padded in a copy.
 */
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

struct node_io *segments_put_shard(const struct segment *segment, unsigned index,
                                   struct member_ref ref, const struct slice *parts, unsigned count)
{
    char name[NODE_NAME_BYTES];

    shard_name(shard_id_of(segment, index), name);
    return ref.node ? node_put(ref.node, name, parts, count) : NULL;
}

struct attempt {
    struct slice parts[PB_MAX_SHARDS][2]; /* The head, then the payload. */
    struct member_ref refs[PB_MAX_SHARDS];
    struct node_io *ios[PB_MAX_SHARDS];
    bool may_exist[PB_MAX_SHARDS];
};

static void start_shards(struct store *store, struct written *out, struct attempt *attempt,
                         uint64_t shards)
{
    struct segment *segment = &out->segment;
    size_t head = shard_head_bytes(segment);

    FOR_EACH_BIT (i, shards) {
        struct slice *parts = attempt->parts[i];
        parts[0] = (struct slice){buf_new(head), 0, head};
        segment->sum[i] =
            shard_make_head(store->volume, segment, i, slice_data(parts[1]), slice_data(parts[0]));
        attempt->refs[i] = member_get(store, segment->node[i]);
        if (!(out->absent & BIT(i)))
            attempt->ios[i] = segments_put_shard(segment, i, attempt->refs[i], parts, 2);
    }
}

/* Shards of a failed attempt were never named by a row. A put that failed may have left its shard
 * too, and attempts go on for as long as the fault does. One that stays is found as a stray. */
static void take_back(struct store *store, const struct segment *segment,
                      const struct attempt *attempt)
{
    char name[NODE_NAME_BYTES];

    FOR_EACH_BIT (i, low_bits(segment_width(segment))) {
        if (!attempt->may_exist[i])
            continue;
        shard_name(shard_id_of(segment, i), name);
        member_discard(store, attempt->refs[i], name);
    }
}

/* Adds the members that failed to *failed. */
static int write_once(struct store *store, struct buf *data, struct written *out, uint64_t *failed)
{
    struct segment *segment = &out->segment;
    uint64_t all = low_bits(segment_width(segment)), data_shards = low_bits(segment->shape.k);
    uint64_t done = 0;
    uint8_t *payloads[PB_MAX_SHARDS];
    pb_code *code;

    int err = shape_code(store, &segment->shape, &code);
    if (err)
        return err;
    struct attempt *attempt = mem_zalloc(1, sizeof *attempt);
    space_begin_write(store, segment_nodes(segment), shard_file_bytes(segment));
    FOR_EACH_BIT (i, all) {
        attempt->parts[i][1] = payload_for(segment, i, data);
        payloads[i] = slice_data(attempt->parts[i][1]);
    }
    start_shards(store, out, attempt, data_shards); /* The disks work while we encode. */
    if (pb_encode(code, payloads, shard_payload_bytes(segment)))
        die("out of memory while encoding");
    start_shards(store, out, attempt, all & ~data_shards);

    FOR_EACH_BIT (i, all & ~out->absent) {
        int result = member_finish(store, attempt->refs[i], attempt->ios[i], MEMBER_WRITE);
        *(result ? failed : &done) |= BIT(segment->node[i]);
        attempt->may_exist[i] = result != -ENODEV;
        if (result && err != -ENOSPC)
            err = result;
    }
    if (err)
        take_back(store, segment, attempt);
    space_end_write(store, segment_nodes(segment), err ? 0 : done, shard_file_bytes(segment));
    FOR_EACH_BIT (i, all) {
        buf_unref(attempt->parts[i][0].buf);
        buf_unref(attempt->parts[i][1].buf);
    }
    free(attempt);
    return err;
}

static void mark_writing(struct store *store, uint64_t id, bool writing)
{
    mutex_lock(&store->lock);
    map_set(&store->writing, id, writing);
    mutex_unlock(&store->lock);
}

int segments_write(struct store *store, uint64_t id, struct buf *data, uint64_t length,
                   enum placement how, struct written *out)
{
    uint64_t avoid = 0;
    int err = 0;

    mark_writing(store, id, true);
    for (unsigned attempt = 0; attempt < WRITE_ATTEMPTS; attempt++) {
        if (members_too_many_silent(store)) {
            err = -EIO;
            break;
        }
        *out = (struct written){.segment = {.id = id, .length = length}};
        out->segment.salt = (uint32_t)rng_u64();
        out->attaches = members_sets(store).attaches;
        int placed = place_segment(store, how, avoid, &out->segment, &out->absent);
        if (placed && avoid && err != -ENOSPC) {
            avoid = 0; /* They are needed, and the fault may pass. */
            continue;
        }
        err = placed ? placed : write_once(store, data, out, &avoid);
        /* A roomy segment was asked for to be wide: going around a member would defeat that. */
        if (!err || placed || err == -EUCLEAN || how == PLACE_ROOMY)
            break;
    }
    if (err)
        mark_writing(store, id, false);
    return !err || err == -ENOSPC ? err : -EIO;
}

void segments_bury(struct store *store, struct shard_id shard)
{
    store->graves = mem_grow(store->graves, store->grave_count, sizeof shard);
    store->graves[store->grave_count++] = shard;
}

/* Count the shards of `segment` that `other` does not have; with sign -1, bury them too. */
static int account(struct store *store, const struct segment *segment, const struct segment *other,
                   int sign)
{
    int err = 0;

    for (unsigned i = 0; i < segment_width(segment) && !err; i++) {
        struct shard_id shard = shard_id_of(segment, i);
        if (other && segment_holds(other, shard))
            continue;
        err =
            meta_node_add_used(store->meta, shard.node, sign * (int64_t)shard_file_bytes(segment));
        if (sign < 0) {
            segments_bury(store, shard);
            damage_forget(store, shard);
        }
    }
    return err;
}

/* A member that was made again after its shard was written may have been scanned already. */
void segments_note_unwritten(struct store *store, const struct written *written)
{
    const struct segment *segment = &written->segment;

    mutex_lock(&store->state);
    uint64_t fresh = store->up & ~members_steady_locked(store, written->attaches);
    store->unscanned |= fresh & segment_nodes(segment);
    mutex_unlock(&store->state);
    store->changes += (fresh & segment_nodes(segment)) != 0;
    FOR_EACH_BIT (i, written->absent)
        damage_note_absent(store, segment, i);
}

int segments_install(struct store *store, const struct written *written,
                     enum meta_segment_kind kind)
{
    const struct segment *segment = &written->segment;
    struct meta_segment row = {0};
    struct segment old;

    map_set(&store->writing, segment->id, 0);
    int err = meta_segment_get(store->meta, segment->id, &row);
    bool fresh = err == -ENOENT;
    bool replaces = !err && row.kind != META_SEGMENT_UNSEALED && !segment_from_row(&row, &old);
    if (err && !fresh)
        return volume_meta_result(store, err);

    if (fresh || row.kind == META_SEGMENT_UNSEALED)
        row.kind = kind;
    if (row.kind == META_SEGMENT_CHECKPOINT)
        row.live = segment->length;
    segment_to_row(segment, &row);
    err = fresh ? meta_segment_insert(store->meta, &row) : meta_segment_update(store->meta, &row);
    if (!err && replaces)
        err = account(store, &old, segment, -1);
    if (!err)
        err = account(store, segment, replaces ? &old : NULL, 1);
    segments_note_unwritten(store, written);
    return volume_meta_result(store, err);
}

int segments_delete(struct store *store, uint64_t id)
{
    struct segment segment;

    int err = segments_get(store, id, &segment);
    if (!err)
        err = account(store, &segment, NULL, -1);
    if (!err || err == -ENOENT || err == -EUCLEAN)
        err = meta_segment_delete(store->meta, id);
    cache_forget(store->cache, id);
    return volume_meta_result(store, err);
}

unsigned segments_pin(struct store *store)
{
    store->readers[store->reader_side]++;
    return store->reader_side;
}

void segments_unpin(struct store *store, unsigned pin)
{
    store->readers[pin]--;
}

struct empties {
    struct store *store;
    uint64_t ids[REAP_BATCH];
    size_t count;
};

static int find_empty(void *arg, const struct meta_segment *row)
{
    struct empties *found = arg;

    if (row->live == 0)
        found->ids[found->count++] = row->id;
    return found->count == REAP_BATCH || row->live * 64 >= row->length;
}

/* An unsealed row with no bytes in memory is what a loss of the journal leaves. */
static int find_abandoned(void *arg, const struct meta_segment *row)
{
    struct empties *found = arg;

    if (row->live == 0 && found->count < REAP_BATCH && !unsealed_find(found->store, row->id))
        found->ids[found->count++] = row->id;
    return 0;
}

/* `live` is only a sum, so the extents have the last word. */
static int delete_if_unused(struct store *store, uint64_t id, bool *deleted)
{
    struct meta_extent extent = {0};
    size_t count;

    int err = meta_segment_extents(store->meta, id, &extent, &extent, 1, &count);
    if (err || count)
        return volume_meta_result(store, err);
    *deleted = true;
    return segments_delete(store, id);
}

static int delete_empties(struct store *store)
{
    struct empties found = {.store = store};
    bool deleted;
    int err;

    do {
        found.count = 0;
        deleted = false;
        err = meta_sparse_segments(store_lock(store), find_empty, &found);
        if (!err)
            err = meta_segments_of_kind(store->meta, META_SEGMENT_UNSEALED, find_abandoned, &found);
        err = volume_meta_result(store, err);
        for (size_t i = 0; i < found.count && !err; i++)
            err = delete_if_unused(store, found.ids[i], &deleted);
        store_unlock(store);
    } while (!err && deleted && found.count == REAP_BATCH);
    return err;
}

/* Locked. Keep only the graves of shards that nothing names. */
static int sift_graves(struct store *store, struct shard_id *graves, size_t *count)
{
    size_t kept = 0;

    for (size_t i = 0; i < *count; i++) {
        struct segment segment;
        int err = segments_get(store, graves[i].segment, &segment);
        if (err && err != -ENOENT && err != -EUCLEAN)
            return err;
        if (err != -EUCLEAN && !map_get(&store->writing, graves[i].segment) &&
            (err || !segment_holds(&segment, graves[i])))
            graves[kept++] = graves[i];
    }
    *count = kept;
    return 0;
}

/* A shard that stays behind is found as a stray by its member's next scan. */
static void remove_shards(struct store *store, const struct shard_id *shards, size_t count)
{
    struct member_ref refs[REAP_BATCH];
    struct node_io *ios[REAP_BATCH];
    char name[NODE_NAME_BYTES];

    for (size_t i = 0; i < count; i++) {
        damage_forget(store, shards[i]); /* A reader of the old layout may have noted it again. */
        shard_name(shards[i], name);
        refs[i] = member_get(store, shards[i].node);
        ios[i] = refs[i].node ? node_remove(refs[i].node, name) : NULL;
    }
    for (size_t i = 0; i < count; i++)
        (void)member_finish(store, refs[i], ios[i], MEMBER_READ);
}

int segments_reap(struct store *store)
{
    int err = delete_empties(store);
    if (err)
        return err;

    store_lock(store);
    struct shard_id *graves = store->graves;
    size_t count = store->grave_count;
    unsigned side = store->reader_side;
    store->graves = NULL;
    store->grave_count = 0;
    err = sift_graves(store, graves, &count);
    store->reader_side ^= count > 0 && !err;
    store_unlock(store);
    if (err || !count) {
        free(graves);
        return err;
    }

    while (store->readers[side])
        clock_sleep_ms(1);
    err = store_commit(store); /* Invariant 2. */
    if (err) {
        store_lock(store);
        for (size_t i = 0; i < count; i++)
            segments_bury(store, graves[i]);
        store_unlock(store);
    }
    for (size_t done = 0; done < count && !err; done += REAP_BATCH)
        remove_shards(store, graves + done, min_u64(count - done, REAP_BATCH));
    free(graves);
    store->reaped_shards += err ? 0 : count;
    space_refresh(store);
    return err ? err : 1;
}
