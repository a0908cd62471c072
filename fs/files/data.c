/* Writing a file's bytes: they are appended to the store's open segment, and an extent is pointed
 * there. */
#include "fs/base/clock.h"
#include "fs/files/private.h"
#include "meta/append.h"

#include <errno.h>

/* Write as much as the open segment takes, at least a byte. The caller stores the inode. */
static int write_some(struct files *files, struct meta *meta, struct meta_inode *inode,
                      uint64_t offset, const void *data, size_t len, size_t *written)
{
    struct store_run run;

    store_assert_locked(files->store);
    int err = store_append(files->store, data, len, &run);
    if (err)
        return err;
    struct meta_extent extent = {
        .ino = inode->ino,
        .start = offset,
        .length = run.length,
        .segment = run.segment,
        .segment_start = run.start,
    };
    uint64_t had_bytes = inode->allocated;
    err = meta_write_extent(meta, inode, &extent);
    if (err)
        return err;
    store_note_write(files->store, &extent, had_bytes);
    *written = run.length;
    return 0;
}

int files_write(struct files *files, uint64_t ino, uint64_t offset, const void *data, size_t len,
                size_t *done)
{
    return files_write_with(files, ino, offset, data, len, 0, done);
}

int files_write_with(struct files *files, uint64_t ino, uint64_t offset, const void *data,
                     size_t len, unsigned flags, size_t *done)
{
    struct meta_inode inode;
    struct meta *meta;

    *done = 0;
    if (!len)
        return 0;
    if (offset >= FILES_SIZE_MAX)
        return -EFBIG;
    len = min_u64(len, FILES_SIZE_MAX - offset);
    int err = change_begin_inode(files, STORE_GROW, len, ino, &meta, &inode);
    if (err)
        return err;

    err = inode_check_regular(&inode);
    if (!err && (flags & FILES_WRITE_UNLESS_SETID) && files_setid_bits(inode.mode))
        err = -EPERM;
    while (!err && *done < len) {
        size_t written = 0;

        err = write_some(files, meta, &inode, offset + *done, (const char *)data + *done,
                         len - *done, &written);
        *done += written;
    }

    /* What was written before a failure has its extents, so the inode must cover it. The caller
     * then gets a short write, and not the error. */
    if (*done) {
        inode.size = max_u64(inode.size, offset + *done);
        if (!(flags & FILES_WRITE_KEEP_TIMES))
            inode.mtime = inode.ctime = clock_wall();
        err = meta_write_inode(meta, &inode);
    }
    return operation_end(files, meta, err);
}
