/* The volume as a whole. */
#include "fs/base/log.h"
#include "fs/files/private.h"

#include <errno.h>
#include <stdlib.h>

/* Roughly what an empty file's rows take. Inodes have no limit but space. */
#define INODE_BYTES 256

static int reap_leftovers(struct files *files)
{
    struct meta_inode inode = {0};
    struct map_entry entry;
    int err;

    struct meta *meta = store_lock(files->store);
    while (!(err = meta_cleanup_next(meta, inode.ino, &inode))) {
        if (inode.nlink)
            map_set(&files->trimming, inode.ino, true);
        else
            holds_unlinked(files, inode.ino);
    }
    err = change_end(files, meta, err == -ENOENT ? 0 : err);
    if (err)
        return err;

    for (size_t cursor = 0; !err && map_next(&files->trimming, &cursor, &entry); cursor = 0)
        err = reap_finish_trim(files, entry.key, &inode);
    if (!err)
        err = files_reap(files);
    if (err) /* The files can still be read, which matters more than the space. */
        log_warn("%s: the space of some deleted data comes back only once it can be written again",
                 store_path(files->store));
    return 0;
}

int files_open(struct store *store, struct files **out)
{
    struct files *files = mem_zalloc(1, sizeof *files);

    files->store = store;
    mutex_init(&files->reap_lock, LOCK_FILES_REAP);
    mutex_init(&files->lock, LOCK_FILES);
    int err = store_writable(store) ? reap_leftovers(files) : 0;
    if (err)
        files_abandon(files);
    else
        *out = files;
    return err;
}

int files_close(struct files *files)
{
    if (!files)
        return 0;
    holds_drop_all(files);
    int err = files_reap(files);
    files_abandon(files);
    return err;
}

void files_abandon(struct files *files)
{
    if (!files)
        return;
    map_clear(&files->held);
    map_clear(&files->trimming);
    free(files->doomed);
    free(files);
}

int files_sync(struct files *files)
{
    return store_commit_patiently(files->store);
}

int files_statfs(struct files *files, struct statvfs *out)
{
    struct store_space space;
    uint64_t inodes = 0;

    struct meta *meta = store_lock(files->store);
    int err = change_end(files, meta, meta_inode_count(meta, &inodes));
    if (!err)
        err = store_space(files->store, &space);
    if (err)
        return err;
    *out = (struct statvfs){
        .f_bsize = FILES_BLOCK_BYTES,
        .f_frsize = FILES_BLOCK_BYTES,
        .f_blocks = space.total / FILES_BLOCK_BYTES,
        .f_bfree = space.available / FILES_BLOCK_BYTES,
        .f_bavail = space.available / FILES_BLOCK_BYTES,
        .f_files = inodes + space.available / INODE_BYTES,
        .f_ffree = space.available / INODE_BYTES,
        .f_favail = space.available / INODE_BYTES,
        .f_namemax = FILES_NAME_MAX,
    };
    return 0;
}
