/* A clone is only new extents, which point where the source's do. Each batch is read and stored in
 * one hold of the lock, with the holes between its extents. So no write to the source, and no move
 * of its bytes, can come between. */
#include "fs/base/clock.h"
#include "fs/files/private.h"
#include "meta/extent.h"

#include <errno.h>

struct batch {
    struct meta_extent extents[META_EXTENT_BATCH];
    size_t count;
    uint64_t len; /* Of the source's range that they cover. */
};

static int read_batch(struct meta *meta, const struct copy_range *range, struct batch *out)
{
    uint64_t from = range->from_offset, reached = 0;
    struct meta_inode source;

    int err = inode_load(meta, range->from, &source);
    if (err)
        return err;
    out->len = min_u64(range->left, sub_or_0(source.size, from));
    if (out->len == 0)
        return 0;

    err = meta_extents(meta, range->from, from, from + out->len, out->extents, META_EXTENT_BATCH,
                       &out->count);
    for (size_t i = 0; i < out->count && !err; i++) {
        const struct meta_extent *extent = &out->extents[i];

        if (extent->length == 0 || extent->segment == 0 || extent->start < reached)
            err = -EUCLEAN;
        reached = extent->start + extent->length;
    }
    if (out->count == META_EXTENT_BATCH)
        out->len = min_u64(out->len, reached - from);
    return err;
}

/* Lowers batch->len if the target has more extents there than one hold of the lock may remove. */
static int store_batch(struct files *files, struct meta *meta, const struct copy_range *range,
                       struct batch *batch, struct meta_inode *target)
{
    uint64_t cleared = range->to_offset;

    int err = meta_extents_clear(meta, target, &cleared, range->to_offset + batch->len);
    batch->len = cleared - range->to_offset;

    uint64_t from = range->from_offset, to = from + batch->len;
    for (size_t i = 0; i < batch->count && !err && batch->extents[i].start < to; i++) {
        struct meta_extent part = meta_extent_part(&batch->extents[i], from, to);

        part.start = range->to_offset + (part.start - from);
        store_pin_segment(files->store, part.segment);
        err = meta_extent_share(meta, target, &part);
    }
    target->size = max_u64(target->size, cleared);
    target->mtime = target->ctime = clock_wall();
    return err ? err : meta_inode_update(meta, target);
}

int clone_step(struct files *files, const struct copy_range *range, uint64_t *step)
{
    struct batch batch = {.count = 0};
    struct meta_inode target;
    struct meta *meta;

    *step = 0;
    int err = change_begin_inode(files, STORE_GROW, 0, range->to, &meta, &target);
    if (err)
        return err;
    err = inode_check_regular(&target);
    if (!err)
        err = read_batch(meta, range, &batch);
    if (!err && batch.len > 0)
        err = store_batch(files, meta, range, &batch, &target);
    if (!err)
        *step = batch.len;
    err = operation_end(files, meta, err);
    if (!err && batch.len < range->left)
        operation_sleep();
    return err;
}
