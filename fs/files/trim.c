/* Removing the extents past the size of a file that was truncated. There may be too many for one
 * hold of the lock, so the size changes at once and the extents go in batches. */
#include "fs/files/private.h"
#include "meta/extent.h"

int trim_batch(struct files *files, struct meta *meta, struct meta_inode *inode)
{
    store_assert_locked(files->store);
    bool was_trimming = map_get(&files->trimming, inode->ino) != 0;
    uint64_t from = inode->size;

    int err = meta_extents_trim(meta, inode, &from, FILES_SIZE_MAX);
    if (err)
        return err;
    bool more = from < FILES_SIZE_MAX;
    if (more && !was_trimming) {
        /* The new size may be committed before the last batch, so leave word for after a crash. */
        map_set(&files->trimming, inode->ino, 1);
        return meta_cleanup_add(meta, inode->ino);
    }
    if (!more && was_trimming) {
        map_set(&files->trimming, inode->ino, 0);
        /* A file without a name still needs its cleanup row, in order to be reaped. */
        if (inode->nlink)
            return meta_cleanup_remove(meta, inode->ino);
    }
    return 0;
}
