/* Loading an inode, and showing it as stat(2) does. */
#include "fs/files/private.h"

#include <errno.h>

#define STAT_BLOCK_BYTES 512 /* The unit of st_blocks, whatever st_blksize says. */

/* The number came from an earlier look-up, so if it has no row, the caller's handle is stale. */
int inode_load(struct meta *meta, uint64_t ino, struct meta_inode *out)
{
    if (snapshots_is_dir(meta, ino))
        return snapshots_load_dir(meta, out);

    int err = meta_inode_get(meta, ino, out);
    if (!err && meta_view_of(meta, ino) != META_LIVE_VIEW && meta_live_ino(ino) == META_ROOT_INO)
        out->parent = FILES_SNAPSHOTS_INO; /* It is the root of a snapshot. */
    return err == -ENOENT ? -ESTALE : err;
}

int inode_check_regular(const struct meta_inode *inode)
{
    if (S_ISREG(inode->mode))
        return 0;
    return S_ISDIR(inode->mode) ? -EISDIR : -EINVAL;
}

/* Setgid means something else on a directory, and on a file that the group may not run. */
mode_t files_setid_bits(mode_t mode)
{
    if (S_ISDIR(mode))
        return 0;
    return mode & (mode & S_IXGRP ? S_ISUID | S_ISGID : S_ISUID);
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
