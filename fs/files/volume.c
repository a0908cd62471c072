/* The calls on the volume as a whole: opening, closing, syncing, and how full it is. */
#include "fs/base/log.h"
#include "fs/files/private.h"

#include <errno.h>
#include <stdlib.h>

/* Roughly what an empty file's rows take. Inodes have no limit but space. */
#define INODE_BYTES 256

/* Sort the inodes that have a cleanup row into those to trim and those to reap. */
static int load_cleanup_rows(struct files *files)
{
    struct meta *meta = store_lock(files->store);
    struct meta_inode inode;

    int err = meta_cleanup_next(meta, 0, &inode);
    while (!err) {
        if (inode.nlink)
            map_set(&files->trimming, inode.ino, 1);
        else
            holds_note_unlinked(files, inode.ino);
        err = meta_cleanup_next(meta, inode.ino, &inode);
    }
    return operation_end(files, meta, err == -ENOENT ? 0 : err);
}

/* Do one batch for some file that has extents past its size. *any is false if there is none. */
static int trim_some(struct files *files, bool *any)
{
    struct meta_inode inode;
    struct map_entry entry;
    struct meta *meta;
    size_t cursor = 0;

    int err = change_begin(files, STORE_SHRINK, 0, &meta);
    if (err)
        return err;
    *any = map_next(&files->trimming, &cursor, &entry);
    if (*any)
        err = inode_load(meta, entry.key, &inode);
    if (*any && !err)
        err = trim_batch(files, meta, &inode);
    return operation_end(files, meta, err);
}

int files_resume(struct files *files)
{
    int err = 0;

    if (!store_writable(files->store))
        return 0;
    store_lock(files->store);
    bool any = files->trimming.count > 0;
    store_unlock(files->store);
    while (any && !err && reap_may_go_on(files)) {
        err = trim_some(files, &any);
        operation_sleep();
    }
    return err ? err : files_reap(files);
}

/* The volume may last have stopped in the middle of a delete or a truncate, or while a deleted file
 * was open. */
static int resume_for_a_moment(struct files *files)
{
    int err = load_cleanup_rows(files);
    if (err)
        return err;

    files->hurried = true;
    err = files_resume(files);
    files->hurried = false;
    files->hurried_batches = 0;
    /* Opening goes on: the files can still be read, which matters more than the space. */
    if (err)
        log_warn("%s: the space of some deleted data comes back only once it can be written again",
                 store_path(files->store));
    return 0;
}

int files_open(struct store *store, struct files **out)
{
    struct files *files = mem_zalloc(1, sizeof *files);

    files->store = store;
    files->has_format2 = meta_format(store_lock_to_read(store)) >= 2;
    store_unlock(store);
    mutex_init(&files->reap_lock, LOCK_FILES_REAP);
    mutex_init(&files->lock, LOCK_FILES);
    int err = store_writable(store) ? resume_for_a_moment(files) : 0;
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
    files_wind_down(files);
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
    free(files->reapable);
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

    struct meta *meta = store_lock_to_read(files->store);
    int err = operation_end(files, meta, meta_inode_count(meta, &inodes));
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
