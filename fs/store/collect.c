/* A collection removes the rows of deleted snapshots and counts shared segments again, either of
 * which may empty a segment. It deletes the rows of empty segments, which makes garbage of their
 * shards, and then deletes garbage from the nodes. fs/heal runs it, and so does closing. */
#include "fs/store/collect.h"

#include "fs/base/clock.h"
#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/members/damage.h"
#include "fs/members/io.h"
#include "fs/members/refresh.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/node/node.h"
#include "fs/store/catalog.h"
#include "fs/store/census.h"
#include "fs/store/private.h"
#include "fs/store/recount.h"
#include "fs/store/rows.h"
#include "fs/store/store.h"
#include "fs/store/unsealed.h"
#include "meta/purge.h"
#include "meta/segment.h"
#include "meta/snapshot.h"

#include <errno.h>
#include <stdlib.h>

#define STEP_SEGMENTS 128
#define BATCH 256         /* Shards being deleted at once. */
#define ROWS_AT_ONCE 4096 /* Looked at in one hold of the lock. */
#define STEP_PURGES 32
#define QUIET_MS 1500 /* Users are taken to be away this long after their last read or write. */

struct empties {
    struct store *store;
    uint64_t ids[STEP_SEGMENTS];
    size_t count;
    size_t wanted;      /* The search ends with this many. */
    unsigned rows_left; /* In this hold of the lock. */
};

/* The empty segments are mixed with those under one 64th. Returning 1 ends the search. */
static int find_empty(void *arg, const struct meta_segment *row)
{
    struct empties *found = arg;

    if (row->live == 0)
        found->ids[found->count++] = row->id;
    found->rows_left--;
    return found->count == found->wanted || found->rows_left == 0 ? 1 : 0;
}

/* An unsealed row with no bytes in memory is what a loss of the journal leaves. */
static int find_abandoned(void *arg, const struct meta_segment *row)
{
    struct empties *found = arg;

    if (row->live == 0 && found->count < STEP_SEGMENTS &&
        !unsealed_find(found->store->unsealed, row->id))
        found->ids[found->count++] = row->id;
    return 0;
}

/* `live` is only a sum, so the extents have the last word. */
static int delete_if_unused(struct store *store, uint64_t id, bool *deleted)
{
    struct meta_extent extent = {0};
    size_t count;

    store_assert_locked(store);
    int err = meta_segment_extents(rows_meta(store->rows), id, &extent, &extent, 1, &count);
    if (err || count)
        return rows_result(store->rows, err);
    *deleted = true;
    return catalog_delete(store->catalog, id);
}

/* Sets *more if it has deleted all that one step may. */
static int delete_empties(struct store *store, bool *more)
{
    struct empties found = {.store = store};
    struct meta_sparse_cursor cursor = {0};
    bool deleted = false;
    int err = 0;

    store_assert_locked(store);
    found.wanted = min_u64(census_totals(store->census)->empty, STEP_SEGMENTS);
    while (!err && found.count < found.wanted && cursor.step == 0) {
        found.rows_left = ROWS_AT_ONCE;
        err = meta_sparse_segments(rows_meta(store->rows), &cursor, 0, find_empty, &found);
        if (found.rows_left == 0) {
            store_unlock(store);
            clock_sleep_ms(1); /* A mutex is not fair. */
            store_lock(store);
        }
    }
    if (!err)
        err = meta_segments_of_kind(rows_meta(store->rows), META_SEGMENT_UNSEALED, find_abandoned,
                                    &found);
    err = rows_result(store->rows, err);
    for (size_t i = 0; i < found.count && !err; i++)
        err = delete_if_unused(store, found.ids[i], &deleted);
    *more = deleted && found.count == STEP_SEGMENTS;
    return err;
}

/* A shard that stays behind is found as a stray by its member's next inventory. */
static void remove_shards(struct store *store, const struct shard_id *shards, size_t count)
{
    struct member_ref refs[BATCH];
    struct node_io *ios[BATCH];
    char name[NODE_NAME_BYTES];

    for (size_t i = 0; i < count; i++) {
        /* A reader of the old layout may have noted it as damaged again. */
        damage_forget_garbage(store->members, shards[i]);
        shard_name(shards[i], name);
        refs[i] = member_get(store->members, shards[i].slot);
        ios[i] = refs[i].node ? node_remove(refs[i].node, name) : NULL;
    }
    for (size_t i = 0; i < count; i++)
        (void)member_finish(store->members, refs[i], ios[i], MEMBER_READ);
}

bool collect_is_behind(struct store *store)
{
    return store->collection_behind;
}

/* Returns 1 if it has removed any rows, so that more may be left. */
static int purge_some(struct store *store)
{
    struct meta_snapshot_counts counts;
    struct meta *meta = store_lock_to_read(store);

    int did = rows_result(store->rows, meta_snapshot_counts(meta, &counts));
    store_unlock(store);
    if (did < 0 || counts.being_purged == 0)
        return did;

    for (unsigned i = 0; i < STEP_PURGES; i++) {
        did = store_begin(store, STORE_SHRINK, 0, &meta);
        if (did < 0)
            return did;
        did = meta_purge(meta);
        if (did < 0)
            did = rows_result(store->rows, did);
        store_unlock(store);
        if (did <= 0)
            return did < 0 ? did : 1;
        store_give_way(store);
    }
    return 1;
}

/* Returns 1 if it should be called again at once. Users who overwrite a clone make its segments
 * stale as fast as they can be counted, so while they are about, only a little is done. */
static int release_bytes(struct store *store)
{
    int purged = purge_some(store);
    if (purged)
        return purged;
    if (store->foreground_ms == 0 || clock_ms() >= store->foreground_ms + QUIET_MS)
        return recount_some(store, RECOUNT_MUCH);

    int counted = recount_some(store, RECOUNT_LITTLE);
    return counted < 0 ? counted : 0;
}

int collect_garbage(struct store *store)
{
    size_t step_shards = (size_t)STEP_SEGMENTS * bit_count(members_sets(store->members).all);
    struct garbage garbage = {0};
    bool more = true;
    int released = release_bytes(store);
    int err = released < 0 ? released : 0;

    /* Garbage is listed only in memory, so no more of it is made than is about to be deleted. */
    store_lock(store);
    if (!err && catalog_garbage_count(store->catalog) < step_shards)
        err = delete_empties(store, &more);
    if (!err)
        err = catalog_take_garbage(store->catalog, 2 * step_shards, &garbage);
    store->collection_behind =
        !err && (more || released || catalog_garbage_count(store->catalog) > 0);
    store_unlock(store);
    if (err || !garbage.count) {
        free(garbage.shards);
        if (err)
            return err;
        return collect_is_behind(store) ? 1 : 0;
    }

    /* A reader may have looked these shards up before they became garbage. And until the change
     * that freed them is durable, a crash would bring back rows that name them. */
    catalog_wait_for_readers(store->catalog, &garbage);
    err = store_commit(store); /* Invariant 2. */
    if (err) {
        store->collection_behind = false;
        store_lock(store);
        for (size_t i = 0; i < garbage.count; i++)
            catalog_add_garbage(store->catalog, garbage.shards[i]);
        store_unlock(store);
    } else {
        for (size_t done = 0; done < garbage.count; done += BATCH)
            remove_shards(store, garbage.shards + done, min_u64(garbage.count - done, BATCH));
        space_note_deleted(store->members, garbage.count);
    }
    free(garbage.shards);
    space_refresh(store->members);
    return err ? err : 1;
}
