/* The volume as a whole. */
#include "fs/files/private.h"

#include <stdlib.h>

/* Roughly what an empty file's rows take. Inodes have no limit but space. */
#define INODE_BYTES 256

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
