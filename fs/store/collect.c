/* A collection first deletes the rows of empty segments, which makes garbage of their shards,
 * and then deletes all garbage from the nodes. fs/heal runs it, and so does closing. */
#include "fs/store/collect.h"

#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/members/damage.h"
#include "fs/members/io.h"
#include "fs/members/refresh.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/node/node.h"
#include "fs/store/catalog.h"
#include "fs/store/private.h"
#include "fs/store/rows.h"
#include "fs/store/store.h"
#include "fs/store/unsealed.h"
#include "meta/segment.h"

#include <errno.h>
#include <stdlib.h>

#define BATCH 256 /* Rows deleted in one hold of the lock, and shards being deleted at once. */

struct empties {
    struct store *store;
    uint64_t ids[BATCH];
    size_t count;
};

/* Rows come in the order of how many 64ths of them are live, so the empty ones are mixed with those
 * under one 64th. Returning 1 ends the search. */
static int find_empty(void *arg, const struct meta_segment *row)
{
    struct empties *found = arg;

    if (row->live == 0)
        found->ids[found->count++] = row->id;
    if (found->count == BATCH || row->live * 64 >= row->length)
        return 1;
    return 0;
}

/* An unsealed row with no bytes in memory is what a loss of the journal leaves. */
static int find_abandoned(void *arg, const struct meta_segment *row)
{
    struct empties *found = arg;

    if (row->live == 0 && found->count < BATCH && !unsealed_find(found->store->unsealed, row->id))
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
            err = meta_segments_of_kind(rows_meta(store->rows), META_SEGMENT_UNSEALED,
                                        find_abandoned, &found);
        err = rows_result(store->rows, err);
        for (size_t i = 0; i < found.count && !err; i++)
            err = delete_if_unused(store, found.ids[i], &deleted);
        store_unlock(store);
    } while (!err && deleted && found.count == BATCH);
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
        damage_forget(store->members, shards[i]);
        shard_name(shards[i], name);
        refs[i] = member_get(store->members, shards[i].slot);
        ios[i] = refs[i].node ? node_remove(refs[i].node, name) : NULL;
    }
    for (size_t i = 0; i < count; i++)
        (void)member_finish(store->members, refs[i], ios[i], MEMBER_READ);
}

int collect_garbage(struct store *store)
{
    struct garbage garbage;

    int err = delete_empties(store);
    if (err)
        return err;

    store_lock(store);
    err = catalog_take_garbage(store->catalog, &garbage);
    store_unlock(store);
    if (err || !garbage.count) {
        free(garbage.shards);
        return err;
    }

    /* A reader may have looked these shards up before they became garbage. And until the change
     * that freed them is durable, a crash would bring back rows that name them. */
    catalog_wait_for_readers(store->catalog, &garbage);
    err = store_commit(store); /* Invariant 2. */
    if (err) {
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
