/* The start and the end of an operation. */
#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/files/private.h"

#include <errno.h>

#define STAT_BLOCK_BYTES 512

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

int change_end(struct files *files, struct meta *meta, int err)
{
    bool ours = err == -EUCLEAN || err == -EMEDIUMTYPE;

    if (ours || ((err == -EIO || err == -ENOMEM || err == -ENOSPC) && meta_failed(meta))) {
        if (!files->failure_logged)
            log_error("%s: %s; unmount it and run piggyfs fsck -y", store_path(files->store),
                      meta_failed(meta) ? meta_error(meta) : "its tree is damaged");
        files->failure_logged = true;
        err = -EIO;
    }
    store_unlock(files->store);
    return err;
}

/* A mutex is not fair: whoever unlocks and at once locks again keeps it. */
void change_pause(void)
{
    clock_sleep_ms(1);
}

int inode_load(struct meta *meta, uint64_t ino, struct meta_inode *out)
{
    int err = meta_inode_get(meta, ino, out);
    return err == -ENOENT ? -ESTALE : err;
}

int inode_check_regular(const struct meta_inode *inode)
{
    return S_ISREG(inode->mode) ? 0 : S_ISDIR(inode->mode) ? -EISDIR : -EINVAL;
}

struct files_entry inode_entry(const struct meta_inode *inode)
{
    return (struct files_entry){
        .st.st_ino = inode->ino,
        .st.st_mode = inode->mode,
        .st.st_nlink = inode->nlink,
        .st.st_uid = inode->uid,
        .st.st_gid = inode->gid,
        .st.st_rdev = inode->rdev,
        .st.st_size = (off_t)(S_ISDIR(inode->mode) ? FILES_BLOCK_BYTES : inode->size),
        .st.st_blksize = FILES_BLOCK_BYTES,
        .st.st_blocks = (blkcnt_t)div_up(inode->allocated, STAT_BLOCK_BYTES),
        .st.st_atim = inode->atime,
        .st.st_mtim = inode->mtime,
        .st.st_ctim = inode->ctime,
        .generation = inode->generation,
    };
}
