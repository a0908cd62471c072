/* Taking the store's lock in order to change rows. Work that was put off may stand in the way:
 * deleted files that still take up room, or a truncated file's extents. It is done here first. */
#include "fs/files/private.h"

#include <errno.h>

int change_begin(struct files *files, enum store_intent intent, size_t bytes, struct meta **meta)
{
    /* Such a change is allowed on a full volume, so it never waits for reaping. */
    if (intent == STORE_SHRINK)
        return store_begin_patiently(files->store, intent, bytes, meta);
    for (;;) {
        uint64_t freed_before = reap_freed_bytes(files);
        int err = store_begin_patiently(files->store, intent, bytes, meta);
        if (err != -ENOSPC)
            return err;
        err = reap_make_room(files, freed_before);
        if (err)
            return err;
    }
}

int change_begin_inode(struct files *files, enum store_intent intent, size_t bytes, uint64_t ino,
                       struct meta **meta, struct meta_inode *inode)
{
    if (files_is_frozen(files, ino))
        return -EROFS;
    for (;;) {
        int err = change_begin(files, intent, bytes, meta);
        if (err)
            return err;
        err = inode_load(*meta, ino, inode);
        if (err)
            return operation_end(files, *meta, err);
        if (!map_get(&files->trimming, ino))
            return 0;

        /* A truncation is unfinished: another thread is at it, or it failed. Do a batch, and start
         * again, since anything may change while the lock is given up. */
        err = trim_batch(files, *meta, inode);
        if (err)
            return operation_end(files, *meta, err);
        store_unlock(files->store);
        operation_sleep();
    }
}

/* Beginning a change does the trimming, and there is nothing else to change. */
int change_finish_trim(struct files *files, uint64_t ino, struct meta_inode *out)
{
    struct meta *meta;

    int err = change_begin_inode(files, STORE_SHRINK, 0, ino, &meta, out);
    return err ? err : operation_end(files, meta, 0);
}
