/* A restore undoes the diff, one inode after another, and copies no data.
 *
 * 1. Its aim is recorded before its first change, and is cleared after its last. Every opening that
 *    finds an aim goes through the diff again, so a tree that is half restored is never seen.
 * 2. It may run on a full volume, like deleting, since it is how the files that filled it go. */
#include "fs/store/restore.h"

#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/store/checkpoint.h"
#include "fs/store/private.h"
#include "fs/store/rewrite.h"
#include "fs/store/rows.h"
#include "fs/store/versions.h"
#include "meta/compare.h"
#include "meta/receiving.h"
#include "meta/snapshot.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

struct restore {
    struct store *store;
    uint64_t view;
    struct meta_differences differences;
};

/* The journal must not outgrow its reserve, however fast the changes come. */
int restore_lock(struct store *store, enum store_intent intent, size_t bytes, struct meta **meta)
{
    if (!store_writable(store)) {
        *meta = store_lock(store);
        return 0;
    }
    if (checkpoint_due(store->checkpointer))
        (void)checkpoint_take(store->checkpointer); /* It logs, and is tried again. */
    return store_begin(store, intent, bytes, meta);
}

int restore_unlock(struct store *store, int err)
{
    err = rows_result(store->rows, err);
    store_unlock(store);
    return err;
}

static int put_range(struct meta *meta, struct meta_inode *inode, const struct meta_extent *range)
{
    uint64_t from = range->start, to = range->start + range->length;
    int err = 0;

    if (range->segment)
        return meta_extent_share(meta, inode, range);
    while (!err && from < to)
        err = meta_extents_clear(meta, inode, &from, to);
    return err;
}

/* The live file may have extents anywhere, also past its size. */
static int restore_extents(struct restore *restore, const struct meta_inode *wanted,
                           struct meta_inode *inode)
{
    const struct meta_inode present = {.ino = inode->ino, .size = INT64_MAX};
    struct meta_differences *differences = &restore->differences;
    struct meta *meta;
    int err = 0;

    for (uint64_t from = 0; from < present.size && !err;) {
        err = restore_lock(restore->store, STORE_SHRINK, 0, &meta);
        if (err)
            break;
        err = meta_compare_extents(meta, &present, wanted, &from, differences);
        for (size_t i = 0; i < differences->count && !err; i++)
            err = put_range(meta, inode, &differences->ranges[i]);
        if (!err && differences->count)
            err = meta_inode_update(meta, inode);
        err = restore_unlock(restore->store, err);
    }
    return err;
}

/* Sets *done unless it has to be called again. */
static int restore_inode(struct restore *restore, uint64_t ino, bool *done)
{
    struct meta_inode inode;
    struct version wanted;
    struct meta *meta;
    bool removes = true, gone = false;

    int err = restore_lock(restore->store, STORE_SHRINK, 0, &meta);
    if (err)
        return err;
    err = version_load(meta, restore->view, ino, &wanted);
    if (!err && wanted.exists)
        err = rewrite_must_remove(meta, &wanted, &removes);
    if (!err && removes)
        err = rewrite_remove(meta, ino, &gone);
    else if (!err)
        err = rewrite_inode(meta, &wanted, REWRITE_NAMES | REWRITE_XATTRS, &inode);
    err = restore_unlock(restore->store, err);

    *done = wanted.exists ? !removes : gone;
    if (!err && !removes && S_ISREG(wanted.inode.mode))
        err = restore_extents(restore, &wanted.inode, &inode);
    version_free(&wanted);
    return err;
}

static int undo_changes(struct store *store, uint64_t view)
{
    struct restore *restore = mem_zalloc(1, sizeof *restore);
    struct id_set changed = {0};
    struct meta *meta;
    uint64_t ino;

    restore->store = store;
    restore->view = view;
    int err = versions_find_changed(store, view, META_LIVE_VIEW, &changed);
    struct id_cursor cursor = id_cursor_open(&changed);
    while (!err && id_cursor_next(&cursor, &ino))
        for (bool done = false; !done && !err;)
            err = restore_inode(restore, ino, &done);
    id_cursor_close(&cursor);
    id_set_clear(&changed);
    free(restore);

    /* In memory the aim stays, and so does an unfinished receive, whose token status can show. */
    if (!store_writable(store))
        return err;
    if (!err)
        err = restore_lock(store, STORE_SHRINK, 0, &meta);
    if (!err)
        err = restore_unlock(store, meta_restore_end(meta, view));
    return err ? err : store_commit(store);
}

int restore_run(struct store *store, uint64_t view)
{
    struct meta *meta;

    int err = store_begin(store, STORE_SHRINK, 0, &meta);
    if (!err)
        err = restore_unlock(store, meta_restore_begin(meta, view));
    return err ? err : undo_changes(store, view);
}

/* Sets *view to what has to be restored first, or to 0. */
static int find_aim(struct store *store, struct meta *meta, uint64_t *view)
{
    struct meta_receiving receiving = {0};

    int err = meta_restore_aim(meta, view);
    if (!err && store->options.undo_receive)
        err = meta_receiving_get(meta, &receiving);
    if (receiving.undo_view)
        *view = receiving.undo_view;
    if (!err && *view && !store_writable(store))
        err = meta_make_private(meta);
    if (!err && receiving.undo_view)
        err = meta_restore_begin(meta, *view);
    if (!err && *view && store_writable(store))
        log_info("%s: %s", store->path,
                 receiving.undo_view ? "undoing a receive that was not finished"
                                     : "finishing the restore of a snapshot");
    return err;
}

int restore_resume(struct store *store)
{
    uint64_t view = 0;

    int err = restore_unlock(store, find_aim(store, store_lock(store), &view));
    if (err || !view)
        return err;

    err = undo_changes(store, view);
    if (err)
        log_error("cannot bring the tree of %s back to a snapshot: %s%s", store->path,
                  strerror(-err),
                  store_writable(store) ? ". It can still be mounted with -o ro" : "");
    return err;
}
