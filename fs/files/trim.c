/* Removing the extents past the size of a file that was truncated. There may be too many for one
 * hold of the lock, so the size changes at once and the extents go in batches. */
#include "fs/files/private.h"
#include "meta/extent.h"

int reap_trim(struct files *files, struct meta *meta, struct meta_inode *inode)
{
    bool listed = map_get(&files->trimming, inode->ino);
    uint64_t from = inode->size;

    int err = meta_extents_clear(meta, inode, &from, FILES_SIZE_MAX);
    bool more = from < FILES_SIZE_MAX;
    if (err || more == listed)
        return err;
    map_set(&files->trimming, inode->ino, more);
    if (more)
        return meta_cleanup_add(meta, inode->ino);
    return inode->nlink ? meta_cleanup_remove(meta, inode->ino) : 0;
}
