/* Reading and setting what an inode says of itself: its mode, owners, times and size, and the
 * target of a symbolic link. Truncation is here, as the setting of a size. */
#include "fs/base/clock.h"
#include "fs/files/private.h"

#include <errno.h>

#define DAY_S 86400

int files_getattr(struct files *files, uint64_t ino, struct stat *out)
{
    struct meta *meta = store_lock_to_read(files->store);
    struct meta_inode inode;

    int err = inode_load(meta, ino, &inode);
    if (!err)
        *out = inode_entry(&inode).st;
    return operation_end(files, meta, err);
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

/* Change the inode and store it. A file that shrinks loses only its first batch of extents here. */
static int set_fields(struct files *files, struct meta *meta, struct meta_inode *inode,
                      unsigned fields, const struct stat *values)
{
    struct timespec now = clock_wall();
    uint64_t former_size = inode->size;
    int err = 0;

    store_assert_locked(files->store);
    inode->ctime = fields & FILES_SET_CTIME ? values->st_ctim : now;
    if (fields & FILES_CLEAR_SETID)
        inode->mode &= ~files_setid_bits(inode->mode);
    if (fields & FILES_SET_MODE) {
        inode->mode = (inode->mode & S_IFMT) | (values->st_mode & ALLPERMS);
        err = xattr_follow_mode(files, meta, inode);
    }
    if (fields & FILES_SET_SIZE) {
        inode->size = (uint64_t)values->st_size;
        inode->mtime = now;
    }
    if (fields & FILES_SET_UID)
        inode->uid = values->st_uid;
    if (fields & FILES_SET_GID)
        inode->gid = values->st_gid;
    if (fields & FILES_SET_ATIME)
        inode->atime = values->st_atim.tv_nsec == UTIME_NOW ? now : values->st_atim;
    if (fields & FILES_SET_MTIME)
        inode->mtime = values->st_mtim.tv_nsec == UTIME_NOW ? now : values->st_mtim;
    if (!err)
        err = meta_inode_update(meta, inode);
    return !err && inode->size < former_size ? trim_batch(files, meta, inode) : err;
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
    bool trimming = map_get(&files->trimming, ino) != 0;
    err = operation_end(files, meta, err);
    if (err)
        return err;

    /* The file had more extents than one batch removes. Its size has changed whether or not
     * removing the rest works, so a failure is not returned: the next change of the file, or the
     * next opening, tries again. */
    struct meta_inode trimmed;
    if (trimming && change_finish_trim(files, ino, &trimmed) == 0)
        inode = trimmed;
    *out = inode_entry(&inode).st;
    return 0;
}

static bool not_after(struct timespec a, struct timespec b)
{
    if (a.tv_sec != b.tv_sec)
        return a.tv_sec < b.tv_sec;
    return a.tv_nsec <= b.tv_nsec;
}

/* The rule of relatime: note the first read after a change, and otherwise one a day. */
static bool atime_is_due(const struct meta_inode *inode, struct timespec now)
{
    return not_after(inode->atime, inode->mtime) || not_after(inode->atime, inode->ctime) ||
           inode->atime.tv_sec <= now.tv_sec - DAY_S;
}

int files_try_accessed(struct files *files, uint64_t ino)
{
    struct timespec now = clock_wall();
    struct meta_inode inode;

    if (files_is_frozen(files, ino))
        return 0;
    struct meta *meta = store_lock_to_read(files->store);
    int err = inode_load(meta, ino, &inode);
    if (!err && atime_is_due(&inode, now)) {
        inode.atime = now;
        err = store_try_begin(files->store) ? meta_inode_update_quietly(meta, &inode) : -EAGAIN;
    }
    return operation_end(files, meta, err);
}

int files_accessed(struct files *files, uint64_t ino)
{
    struct meta_inode inode;
    struct meta *meta;

    int err = files_try_accessed(files, ino);
    if (err != -EAGAIN)
        return err;
    err = change_begin_inode(files, STORE_SHRINK, 0, ino, &meta, &inode);
    if (err)
        return err;
    inode.atime = clock_wall();
    return operation_end(files, meta, meta_inode_update_quietly(meta, &inode));
}

int files_readlink(struct files *files, uint64_t ino, char target[FILES_TARGET_MAX + 1])
{
    struct meta *meta = store_lock_to_read(files->store);
    struct meta_inode inode;

    int err = meta_symlink_get(meta, ino, target, FILES_TARGET_MAX + 1);
    if (err == -ENOENT) {
        /* There is no target. The inode tells why: it is gone, is no link, or is a damaged one. */
        err = inode_load(meta, ino, &inode);
        if (!err)
            err = S_ISLNK(inode.mode) ? -EUCLEAN : -EINVAL;
    }
    return operation_end(files, meta, err);
}
