/* Modes, owners, times, sizes and the targets of symbolic links. */
#include "fs/base/clock.h"
#include "fs/files/private.h"

#include <errno.h>

#define DAY_S 86400

int files_getattr(struct files *files, uint64_t ino, struct stat *out)
{
    struct meta *meta = store_lock(files->store);
    struct meta_inode inode;

    int err = inode_load(meta, ino, &inode);
    if (!err)
        *out = inode_entry(&inode).st;
    return change_end(files, meta, err);
}

static int check_fields(const struct meta_inode *inode, unsigned fields, const struct stat *values)
{
    if ((fields & FILES_SET_MODE) && S_ISLNK(inode->mode))
        return -EOPNOTSUPP;
    if (!(fields & FILES_SET_SIZE))
        return 0;
    if (values->st_size < 0)
        return -EINVAL;
    return (uint64_t)values->st_size > FILES_SIZE_MAX ? -EFBIG : inode_check_regular(inode);
}

static int set_fields(struct files *files, struct meta *meta, struct meta_inode *inode,
                      unsigned fields, const struct stat *values)
{
    struct timespec now = inode->ctime = clock_wall();
    int err = 0;

    if (fields & FILES_SET_MODE) {
        inode->mode = (inode->mode & S_IFMT) | (values->st_mode & ALLPERMS);
        err = xattr_follow_mode(files, meta, inode);
    }
    if (!err && (fields & FILES_SET_SIZE)) {
        bool shrinks = (uint64_t)values->st_size < inode->size;
        inode->size = (uint64_t)values->st_size;
        inode->mtime = now;
        err = shrinks ? reap_trim(files, meta, inode) : 0;
    }
    if (fields & FILES_SET_UID)
        inode->uid = values->st_uid;
    if (fields & FILES_SET_GID)
        inode->gid = values->st_gid;
    if (fields & FILES_SET_ATIME)
        inode->atime = values->st_atim.tv_nsec == UTIME_NOW ? now : values->st_atim;
    if (fields & FILES_SET_MTIME)
        inode->mtime = values->st_mtim.tv_nsec == UTIME_NOW ? now : values->st_mtim;
    return err ? err : meta_inode_update(meta, inode);
}

int files_setattr(struct files *files, uint64_t ino, unsigned fields, const struct stat *values,
                  struct stat *out)
{
    struct meta_inode inode;
    struct meta *meta;

    int err = change_begin_inode(files, STORE_SHRINK, 0, ino, &meta, &inode);
    if (err)
        return err;
    err = check_fields(&inode, fields, values);
    if (!err)
        err = set_fields(files, meta, &inode, fields, values);
    bool trimming = map_get(&files->trimming, ino);
    err = change_end(files, meta, err);
    if (err)
        return err;

    /* The size has changed whether or not this works, and the cleanup row sees to the rest. */
    struct meta_inode trimmed;
    if (trimming && reap_finish_trim(files, ino, &trimmed) == 0)
        inode = trimmed;
    *out = inode_entry(&inode).st;
    return 0;
}

static bool not_after(struct timespec a, struct timespec b)
{
    return a.tv_sec != b.tv_sec ? a.tv_sec < b.tv_sec : a.tv_nsec <= b.tv_nsec;
}

int files_accessed(struct files *files, uint64_t ino)
{
    struct timespec now = clock_wall();
    struct meta *meta = store_lock(files->store);
    struct meta_inode inode;

    int err = change_end(files, meta, inode_load(meta, ino, &inode));
    if (err || !(not_after(inode.atime, inode.mtime) || not_after(inode.atime, inode.ctime) ||
                 inode.atime.tv_sec <= now.tv_sec - DAY_S))
        return err;
    err = change_begin_inode(files, STORE_SHRINK, 0, ino, &meta, &inode);
    if (err)
        return err;
    inode.atime = now;
    return change_end(files, meta, meta_inode_update(meta, &inode));
}

int files_readlink(struct files *files, uint64_t ino, char target[FILES_TARGET_MAX + 1])
{
    struct meta *meta = store_lock(files->store);
    struct meta_inode inode;

    int err = meta_symlink_get(meta, ino, target, FILES_TARGET_MAX + 1);
    if (err == -ENOENT && !(err = inode_load(meta, ino, &inode)))
        err = S_ISLNK(inode.mode) ? -EUCLEAN : -EINVAL;
    return change_end(files, meta, err);
}
