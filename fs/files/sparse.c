/* Holes, the parts of a file that no extent covers: finding them for lseek(2), making them for
 * fallocate(2), and keeping them in copy_file_range(2). */
#include "fs/base/buf.h"
#include "fs/base/clock.h"
#include "fs/files/private.h"
#include "meta/extent.h"

#include <errno.h>
#include <linux/falloc.h>
#include <unistd.h>

#define COPY_STEP_BYTES MIB /* Read and then written at a time. */

/* Only a wait can be interrupted, so a long copy returns short after this much data. */
#define COPY_BYTES_MAX (256 * MIB)

static uint64_t block_start(uint64_t offset)
{
    return offset - offset % FILES_BLOCK_BYTES;
}

/* Move *at, the start of a block, to the first block from there on that holds data. -ENXIO if there
 * is none. */
static int find_data(struct meta *meta, const struct meta_inode *inode, uint64_t *at)
{
    struct meta_extent extent;
    size_t count;

    int err = meta_extents(meta, inode->ino, *at, inode->size, &extent, 1, &count);
    if (err)
        return err;
    if (!count)
        return -ENXIO;
    *at = max_u64(*at, block_start(extent.start));
    return 0;
}

/* Move *at past the blocks that hold data. If a whole batch of extents has no hole between them,
 * stop there and set *more. */
static int find_hole(struct meta *meta, const struct meta_inode *inode, uint64_t *at, bool *more)
{
    struct meta_extent list[META_EXTENT_BATCH];
    size_t count, i = 0;

    int err = meta_extents(meta, inode->ino, *at, inode->size, list, META_EXTENT_BATCH, &count);
    while (!err && i < count) {
        if (block_start(list[i].start) > *at)
            break; /* At least one whole block before this extent is empty. */
        *at = round_up(list[i].start + list[i].length, FILES_BLOCK_BYTES);
        i++;
    }
    *more = i == META_EXTENT_BATCH && *at < inode->size;
    *at = min_u64(*at, inode->size);
    return err;
}

/* Find the next data or hole, as if the file ended at `limit`, if it is longer. With -ENXIO, *out
 * is that end, or `offset` if the end lies before it. */
static int seek(struct files *files, uint64_t ino, uint64_t offset, uint64_t limit, int whence,
                uint64_t *out)
{
    uint64_t at = block_start(offset);

    for (;;) {
        struct meta *meta = store_lock_to_read(files->store);
        struct meta_inode inode;
        bool more = false;

        int err = inode_load(meta, ino, &inode);
        if (!err)
            err = inode_check_regular(&inode);
        if (err)
            return operation_end(files, meta, err);

        /* If the extents add up to the size, and none lies past it, there is no hole, and they need
         * not be read. */
        bool no_holes = inode.allocated == inode.size && !map_get(&files->trimming, ino);
        inode.size = min_u64(inode.size, limit);
        if (offset >= inode.size)
            err = -ENXIO;
        else if (no_holes)
            at = whence == SEEK_DATA ? at : inode.size;
        else if (whence == SEEK_DATA)
            err = find_data(meta, &inode, &at);
        else
            err = find_hole(meta, &inode, &at, &more);
        err = operation_end(files, meta, err);
        *out = max_u64(err == -ENXIO ? inode.size : at, offset);
        if (err || !more)
            return err;
        operation_sleep();
    }
}

int files_seek(struct files *files, uint64_t ino, uint64_t offset, int whence, uint64_t *out)
{
    if (whence != SEEK_DATA && whence != SEEK_HOLE)
        return -EINVAL;
    return seek(files, ino, offset, FILES_SIZE_MAX, whence, out);
}

/* Make [from, to) a hole, and the file at least `size` long. *done is how much of the range has
 * become one, which after a failure may be a part. */
static int punch_and_grow(struct files *files, uint64_t ino, uint64_t from, uint64_t to,
                          uint64_t size, uint64_t *done)
{
    const uint64_t start = from;

    *done = 0;
    for (;;) {
        struct meta_inode inode;
        struct meta *meta;

        int err = change_begin_inode(files, STORE_SHRINK, 0, ino, &meta, &inode);
        if (err)
            return err;
        err = inode_check_regular(&inode);
        if (!err)
            err = meta_extents_clear(meta, &inode, &from, to);
        /* The file grows only with the last batch. */
        if (from == to)
            inode.size = max_u64(inode.size, size);
        inode.mtime = inode.ctime = clock_wall();
        if (!err)
            err = meta_inode_update(meta, &inode);
        err = operation_end(files, meta, err);
        if (err)
            return err;
        *done = from - start;
        if (from == to)
            return 0;
        operation_sleep();
    }
}

/* Whether the volume has room to fill a range of a file. Nothing is reserved: every write goes to a
 * new place, so no room can be set aside for a range. What the file already holds is counted as if
 * it all lay in the range. */
static int check_room(struct files *files, uint64_t ino, uint64_t offset, uint64_t len)
{
    struct meta *meta = store_lock(files->store);
    struct meta_inode inode;

    int err = operation_end(files, meta, inode_load(meta, ino, &inode));
    if (err)
        return err;
    uint64_t present = min_u64(inode.allocated, sub_or_0(inode.size, offset));
    uint64_t needed = sub_or_0(len, present);
    for (;;) {
        uint64_t freed_before = reap_freed_bytes(files);
        struct store_space space;
        err = store_space(files->store, &space);
        if (err || needed <= space.available)
            return err;
        err = reap_make_room(files, freed_before);
        if (err)
            return err;
    }
}

int files_fallocate(struct files *files, uint64_t ino, int mode, uint64_t offset, uint64_t len)
{
    bool keep_size = mode & FALLOC_FL_KEEP_SIZE;
    int action = mode & ~FALLOC_FL_KEEP_SIZE;

    if (!len)
        return -EINVAL;
    bool supported = action == 0 || action == FALLOC_FL_ZERO_RANGE ||
                     (action == FALLOC_FL_PUNCH_HOLE && keep_size);
    if (!supported)
        return -EOPNOTSUPP;
    if (files_is_frozen(files, ino))
        return -EROFS;

    /* Past the largest size there is nothing to punch, so only a punch may reach beyond it. */
    uint64_t from = min_u64(offset, FILES_SIZE_MAX);
    uint64_t to = from + min_u64(len, FILES_SIZE_MAX - from);
    if (to - from < len && action != FALLOC_FL_PUNCH_HOLE)
        return -EFBIG;

    if (action == 0) {
        /* Plain allocation keeps the bytes that are there, so the range to punch is empty. */
        int err = check_room(files, ino, offset, len);
        if (err)
            return err;
        from = to;
    }
    uint64_t size = keep_size ? 0 : to, done;
    return punch_and_grow(files, ino, from, to, size, &done);
}

struct copy {
    struct files *files;
    struct copy_range range;
    uint64_t data_bytes; /* Copied so far, not counting holes. */
    struct buf *buf;
};

/* Copy the hole or the data that comes next. *step is how much was copied, even after a failure.
 * It is 0 if the source has shrunk. */
static int copy_step(struct copy *copy, uint64_t *step)
{
    const struct copy_range *range = &copy->range;
    uint64_t at = range->from_offset, end = at + range->left, edge = end;
    size_t got = 0, put = 0;

    int err = seek(copy->files, range->from, at, end, SEEK_DATA, &edge);
    if ((!err || err == -ENXIO) && edge > at) {
        /* A hole comes first, up to `edge`. The target may have data there, so it is punched. */
        uint64_t to_end = range->to_offset + (edge - at);
        return punch_and_grow(copy->files, range->to, range->to_offset, to_end, to_end, step);
    }

    /* Data comes first. The source is not locked between these calls, and a hole may have been
     * punched at `at`: reading at least one byte still makes progress. */
    if (!err)
        err = seek(copy->files, range->from, at, min_u64(end, at + COPY_STEP_BYTES), SEEK_HOLE,
                   &edge);
    if (!err)
        err =
            files_read(copy->files, range->from, at, copy->buf->data, max_u64(edge - at, 1), &got);
    if (!err)
        err = files_write(copy->files, range->to, range->to_offset, copy->buf->data, got, &put);
    if (err)
        put = 0;
    copy->data_bytes += put;
    *step = put;
    return err == -ENXIO ? 0 : err;
}

int files_copy(struct files *files, uint64_t from, uint64_t from_offset, uint64_t to,
               uint64_t to_offset, uint64_t len, uint64_t *done)
{
    struct meta *meta = store_lock(files->store);
    struct meta_inode source;

    *done = 0;
    int err = inode_load(meta, from, &source);
    if (!err)
        err = inode_check_regular(&source);
    err = operation_end(files, meta, err);
    if (err)
        return err;
    len = min_u64(len, sub_or_0(source.size, from_offset));
    if (!len)
        return 0;
    if (to_offset >= FILES_SIZE_MAX)
        return -EFBIG;
    len = min_u64(len, FILES_SIZE_MAX - to_offset);
    /* Within one file, the two ranges may not overlap. */
    if (from == to && from_offset < to_offset + len && to_offset < from_offset + len)
        return -EINVAL;

    struct copy copy = {.files = files, .range = {from, to, from_offset, to_offset, len}};
    struct copy_range *range = &copy.range;
    bool clones = files->has_format2 && len >= FILES_BLOCK_BYTES;
    if (!clones)
        copy.buf = buf_new(min_u64(len, COPY_STEP_BYTES));
    while (range->left && copy.data_bytes < COPY_BYTES_MAX) {
        uint64_t step;
        err = clones ? clone_step(files, range, &step) : copy_step(&copy, &step);
        range->from_offset += step;
        range->to_offset += step;
        range->left -= step;
        if (err || !step)
            break;
    }
    buf_unref(copy.buf);
    *done = len - range->left;
    return *done ? 0 : err;
}
