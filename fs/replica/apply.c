/* The receive's place changes in the same hold of the lock as the rows, and never runs ahead of
 * them. Applying an item a second time does no harm, so a stream can be resumed from any earlier
 * place. */
#include "fs/replica/apply.h"

#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/store/restore.h"
#include "fs/store/rewrite.h"
#include "meta/check.h"
#include "meta/extent.h"

#include <errno.h>
#include <inttypes.h>
#include <sys/stat.h>

struct applier {
    struct store *store;
    struct item_reader *reader;
    struct meta_inode inode; /* The last that has come, as it is stored. */
};

static int remove_inode(struct store *store, uint64_t ino)
{
    struct meta *meta;
    int err = 0;

    for (bool gone = false; !gone && !err;) {
        err = restore_lock(store, STORE_SHRINK, 0, &meta);
        if (err)
            break;
        err = meta_receiving_advance(meta, ino, 0);
        if (!err)
            err = rewrite_remove(meta, ino, &gone);
        err = restore_unlock(store, err);
    }
    return err;
}

static int clear_range(struct applier *applier, uint64_t from, uint64_t to)
{
    struct meta *meta;
    int err = 0;

    while (from < to && !err) {
        err = restore_lock(applier->store, STORE_SHRINK, 0, &meta);
        if (err)
            break;
        err = meta_extents_clear(meta, &applier->inode, &from, to);
        if (!err)
            err = meta_inode_update(meta, &applier->inode);
        err = restore_unlock(applier->store, err);
    }
    return err;
}

/* A crash may have cut a truncation short, and only a mount goes on with it. The file is about to
 * get another size, and the bytes past its present one must not show again. */
static int finish_truncation(struct store *store, uint64_t ino)
{
    struct meta_inode inode = {0};
    struct meta *meta;
    uint64_t from = 0;
    int err = 0;

    while (from < INT64_MAX && !err) {
        err = restore_lock(store, STORE_SHRINK, 0, &meta);
        if (err)
            break;
        err = meta_inode_get(meta, ino, &inode);
        from = max_u64(from, inode.size);
        if (!err)
            err = meta_extents_trim(meta, &inode, &from, INT64_MAX);
        err = restore_unlock(store, err);
    }
    return err == -ENOENT ? 0 : err;
}

static int apply_inode(struct applier *applier, const struct item *item)
{
    uint64_t offset = applier->reader->offset; /* Above 0 if its first bytes have come before. */
    struct stream_in *in = &applier->reader->in;
    bool other_kind = false;
    struct meta *meta;

    bool replaces = (item->flags & ITEM_FRESH) && offset == 0;
    int err = replaces ? remove_inode(applier->store, item->ino)
                       : finish_truncation(applier->store, item->ino);
    if (!err)
        err = restore_lock(applier->store, STORE_GROW, 0, &meta);
    if (err)
        return err;
    err = rewrite_must_remove(meta, &item->version, &other_kind);
    stream_require(in, !other_kind, "it changes the type of an inode");
    if (!err && !other_kind)
        err = meta_receiving_advance(meta, item->ino, offset);
    if (!err && !other_kind)
        err = rewrite_inode(meta, &item->version, item->flags, &applier->inode);
    err = restore_unlock(applier->store, err);

    if (err || other_kind || applier->inode.allocated == 0)
        return err;
    return clear_range(applier, applier->inode.size, INT64_MAX);
}

static int write_bytes_at(struct applier *applier, uint64_t offset, const uint8_t *bytes,
                          size_t len)
{
    struct meta_inode *inode = &applier->inode;
    struct meta *meta;
    size_t done = 0;

    int err = restore_lock(applier->store, STORE_GROW, len, &meta);
    if (err)
        return err;
    while (done < len && !err) {
        uint64_t had_bytes = inode->allocated;
        struct store_run run;

        err = store_append(applier->store, bytes + done, len - done, &run);
        if (err)
            break;
        struct meta_extent extent = {.ino = inode->ino,
                                     .start = offset + done,
                                     .length = run.length,
                                     .segment = run.segment,
                                     .segment_start = run.start};
        err = meta_extent_put(meta, inode, &extent);
        if (!err)
            store_note_write(applier->store, &extent, had_bytes);
        done += run.length;
    }
    if (!err)
        err = meta_inode_update(meta, inode);
    if (!err)
        err = meta_receiving_advance(meta, inode->ino, offset + len);
    return restore_unlock(applier->store, err);
}

static int apply_data(struct applier *applier, const struct item *item)
{
    struct stream_in *in = &applier->reader->in;
    int err = 0;

    for (uint64_t done = 0; done < item->length && !err && !in->err;) {
        size_t len = min_u64(item->length - done, STREAM_PIECE_MAX);
        const void *bytes = stream_take(in, &len);

        if (len > 0)
            err = write_bytes_at(applier, item->start + done, bytes, len);
        done += len;
    }
    return err;
}

static int apply_item(struct applier *applier, const struct item *item)
{
    switch (item->kind) {
    case ITEM_REMOVE:
        return remove_inode(applier->store, item->ino);
    case ITEM_INODE:
        return apply_inode(applier, item);
    case ITEM_DATA:
        return apply_data(applier, item);
    case ITEM_HOLE:
        return clear_range(applier, item->start, item->start + item->length);
    default:
        return 0;
    }
}

int apply_items(struct store *store, struct item_reader *reader)
{
    struct applier applier = {.store = store, .reader = reader};
    struct item item;
    int err;

    do {
        item_get(reader, &item);
        err = apply_item(&applier, &item);
        version_free(&item.version);
    } while (!err && item.kind != ITEM_END);
    return err ? err : reader->in.err;
}

struct climb {
    const struct id_set *rooted;
    struct id_set passed;
};

/* Returning 1 ends the climb. */
static int pass_directory(void *arg, uint64_t ino, const char *name)
{
    struct climb *climb = arg;

    (void)name;
    if (id_set_has(climb->rooted, ino))
        return 1;
    id_set_add(&climb->passed, ino);
    return 0;
}

/* `rooted` has the directories that the root is known to lead to. Without it a deep tree would take
 * the square of its depth. */
static int check_inode(struct meta *meta, uint64_t ino, struct id_set *rooted, const char **problem)
{
    struct climb climb = {.rooted = rooted};
    struct meta_inode inode;
    uint64_t top;

    int err = meta_check_inode(meta, ino, problem);
    if (!err && !*problem)
        err = meta_inode_get(meta, ino, &inode);
    if (err || *problem || !S_ISDIR(inode.mode) || inode.nlink == 0)
        return err == -ENOENT ? 0 : err;

    int result = meta_climb(meta, ino, pass_directory, &climb, &top);
    if (result == -ELOOP || (result == 0 && top != META_ROOT_INO))
        *problem = "it is a directory that the root does not lead to";
    struct id_cursor cursor = id_cursor_open(&climb.passed);
    while (id_cursor_next(&cursor, &ino))
        id_set_add(rooted, ino);
    id_cursor_close(&cursor);
    id_set_clear(&climb.passed);
    return result > 0 || *problem ? 0 : result;
}

int apply_check_tree(struct store *store, uint64_t undo_view)
{
    struct id_set changed = {0}, rooted = {0};
    const char *problem = NULL;
    uint64_t ino = 0;

    int err = versions_find_changed(store, undo_view, META_LIVE_VIEW, &changed);
    struct id_cursor cursor = id_cursor_open(&changed);
    while (!err && !problem && id_cursor_next(&cursor, &ino))
        err = restore_unlock(store, check_inode(store_lock_to_read(store), ino, &rooted, &problem));
    id_cursor_close(&cursor);
    id_set_clear(&changed);
    id_set_clear(&rooted);
    if (problem)
        return log_fail(STREAM_INVALID, "inode %" PRIu64 " of the stream: %s", ino, problem);
    return err;
}
