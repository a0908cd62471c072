#include "fs/node/dir/file.h"

#include "fs/node/dir/check.h"
#include "fs/node/dir/ledger.h"
#include "fs/node/dir/tree.h"

#include <errno.h>

int file_stop_direct(struct open_file *file)
{
    int err = sys_direct(file->fd, false);

    if (!err)
        file->direct = false;
    return err;
}

int file_write_all(struct open_file *file, struct iovec *parts, unsigned count, uint64_t offset)
{
    while (count) {
        ssize_t len = sys_write(file->fd, parts, count, offset);

        /* Some filesystems take the flag for direct I/O, and then refuse the I/O. */
        if (len == -EINVAL && file->direct && !file_stop_direct(file))
            continue;
        if (len <= 0)
            return len ? (int)len : -EIO;
        offset += (size_t)len;

        /* The write may have been short. Step past what it took. */
        while (count && (size_t)len >= parts->iov_len) {
            len -= (ssize_t)parts->iov_len;
            parts++;
            count--;
        }
        if (count) {
            parts->iov_base = (uint8_t *)parts->iov_base + len;
            parts->iov_len -= (size_t)len;
        }
    }
    return 0;
}

int dir_create_object(struct dir *dir, const char *name, struct open_file **out)
{
    const char *leaf;

    int parent = dir_open_parent(dir, name, PARENTS_MADE, &leaf);
    if (parent < 0)
        return parent;

    struct ledger_change change = ledger_begin_change(dir->ledger, name, parent);
    int err = open_file_new(parent, leaf, NEW_FILE, out);
    if (err == -EEXIST) {
        err = sys_unlink(parent, leaf);
        if (!err)
            err = open_file_new(parent, leaf, NEW_FILE, out);
    }
    ledger_end_change(dir->ledger, change, err ? LEDGER_FAILED : LEDGER_MADE);
    dir_drop_cached_files(dir, name);
    if (err)
        dir_close_parent(dir, parent);
    return err ? err : parent;
}

int dir_find_file(struct dir *dir, const char *name, const struct open_file *file)
{
    struct sys_stat now;

    int err = sys_stat(dir->root, name, &now);
    if (err)
        return err;
    return same_file(&now, &file->opened) ? 0 : -ESTALE;
}

int dir_check_written(struct dir *dir, struct request *request, const struct open_file *file)
{
    int err = dir_find_file(dir, request->name, file);

    return err ? dir_fail(dir, request, err, "find what was written to")
               : dir_check_labelled(dir, request);
}

void dir_drop_cached_files(struct dir *dir, const char *name)
{
    fdcache_drop(&dir->readers, name);
    fdcache_drop(&dir->appenders, name);
}
