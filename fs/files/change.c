/* The start and the end of an operation. */
#include "fs/files/private.h"

#include <errno.h>

int change_begin(struct files *files, enum store_intent intent, size_t bytes, struct meta **meta)
{
    if (intent == STORE_SHRINK)
        return store_begin_patiently(files->store, intent, bytes, meta);
    for (;;) {
        uint64_t mark = reap_mark(files);
        int err = store_begin_patiently(files->store, intent, bytes, meta);
        if (err != -ENOSPC)
            return err;
        err = reap_make_room(files, mark);
        if (err)
            return err;
    }
}

int change_begin_inode(struct files *files, enum store_intent intent, size_t bytes, uint64_t ino,
                       struct meta **meta, struct meta_inode *inode)
{
    for (;;) {
        int err = change_begin(files, intent, bytes, meta);
        if (err)
            return err;
        err = inode_load(*meta, ino, inode);
        if (!err && !map_get(&files->trimming, ino))
            return 0;
        if (!err)
            err = reap_trim(files, *meta, inode);
        if (!err)
            err = meta_inode_update(*meta, inode);
        if (err)
            return change_end(files, *meta, err);
        store_unlock(files->store);
        change_pause();
    }
}

int reap_finish_trim(struct files *files, uint64_t ino, struct meta_inode *out)
{
    struct meta *meta;

    int err = change_begin_inode(files, STORE_SHRINK, 0, ino, &meta, out);
    return err ? err : change_end(files, meta, 0);
}
