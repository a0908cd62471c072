/* How large the volume is and how much is free, as df shows it, and what its files hold. */
#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/format/shape.h"
#include "fs/members/refresh.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/store/census.h"
#include "fs/store/private.h"
#include "fs/store/rows.h"
#include "fs/store/store.h"
#include "fs/store/unsealed.h"
#include "meta/meta.h"
#include "meta/segment.h"
#include "meta/shared.h"
#include "meta/snapshot.h"

#include <errno.h>

/* Adds to *used the bytes of all shards, parities included. *dead gets the bytes that compaction
 * could free, and *unsealed those that are still in memory. */
static int count_bytes(struct store *store, uint64_t *dead, uint64_t *used, uint64_t *unsealed)
{
    uint64_t slots = members_sets(store->members).all;
    struct meta *meta = store_lock_to_read(store);
    int err = 0;

    *dead = census_totals(store->census)->dead_bytes;
    FOR_EACH_BIT (slot, slots) {
        uint64_t bytes = 0;
        if (!err)
            err = meta_node_used(meta, slot, &bytes);
        *used += bytes;
    }
    *unsealed = unsealed_bytes(store->unsealed);
    err = rows_result(store->rows, err);
    store_unlock(store);
    return err;
}

int store_space(struct store *store, struct store_space *out)
{
    struct store_shape shape = members_shape(store->members);
    uint64_t dead = 0, used = 0, unsealed = 0;

    space_refresh_for(store->members, 0);
    int err = count_bytes(store, &dead, &used, &unsealed);
    if (err)
        return err;
    uint64_t whole = space_whole_capacity(store->members);
    uint64_t room = space_limits(store->members).room;

    /* With fewer than k + r members, what is stored is narrower than the shape says. */
    uint64_t nodes_for_data = sub_or_0(bit_count(members_sets(store->members).data), shape.r);
    shape.k = (unsigned)min_u64(shape.k, max_u64(nodes_for_data, 1));

    /* What other programs keep on the disks is not part of the volume's size. */
    out->available = sub_or_0(room + dead, unsealed);
    out->total = room + used / (shape.k + shape.r) * shape.k;
    out->total = max_u64(min_u64(out->total, whole), out->available);
    return 0;
}

static int add_checkpoint(void *arg, const struct meta_segment *row)
{
    struct store_data_usage *sum = arg;
    struct segment segment;

    sum->data_bytes += row->live;
    sum->stored_bytes +=
        segment_from_row(row, &segment) ? row->live : segment_live_stored_bytes(row, &segment);
    return 0;
}

int store_data_usage(struct store *store, struct store_data_usage *out)
{
    struct meta *meta = store_lock_to_read(store);
    struct meta_snapshot_counts counts = {0};
    struct meta_stale stale;
    struct store_data_usage checkpoints = {0};

    *out = (struct store_data_usage){0};
    int err = meta_segments_of_kind(meta, META_SEGMENT_CHECKPOINT, add_checkpoint, &checkpoints);
    if (!err)
        err = meta_snapshots_bytes(meta, &out->snapshot_bytes);
    if (!err)
        err = meta_snapshot_counts(meta, &counts);
    if (!err)
        err = meta_shared_next_stale(meta, 0, &stale);
    out->pending = err == 0 || counts.being_purged > 0;
    out->data_bytes = sub_or_0(census_totals(store->census)->live_bytes, checkpoints.data_bytes);
    out->stored_bytes =
        sub_or_0(census_totals(store->census)->stored_bytes, checkpoints.stored_bytes);
    out->snapshot_bytes = min_u64(out->snapshot_bytes, out->data_bytes);
    err = rows_result(store->rows, err == -ENOENT ? 0 : err);
    store_unlock(store);
    return err;
}
