/* Deleting and trimming, in batches between which others get the lock. */
#include "fs/base/clock.h"
#include "fs/base/interrupt.h"
#include "fs/files/private.h"
#include "meta/extent.h"

#include <errno.h>
#include <stdlib.h>

#define INODES_PER_BATCH 64
#define RECHECK_MS 100

/* The kernel drops its hold a little after unlink or close has returned. */
#define WAIT_STEP_MS 5
#define WAIT_AFTER_UNLINK_MS 500
#define WAIT_AFTER_CLOSE_MS 25

/* Locked. Delete an inode, or only a batch of its extents if it has more. */
static int reap_some(struct files *files, struct meta *meta, uint64_t ino, bool *gone)
{
    struct meta_inode inode;
    uint64_t from = 0;

    int err = meta_inode_get(meta, ino, &inode);
    *gone = err == -ENOENT;
    if (err)
        return *gone ? 0 : err;
    uint64_t allocated = inode.allocated;
    err = meta_extents_clear(meta, &inode, &from, FILES_SIZE_MAX);
    if (err)
        return err;
    mutex_lock(&files->lock);
    files->reaped_bytes += allocated - inode.allocated;
    mutex_unlock(&files->lock);
    if (from < FILES_SIZE_MAX)
        return meta_inode_update(meta, &inode);

    *gone = true;
    map_set(&files->trimming, ino, 0);
    return meta_inode_delete(meta, &inode);
}

/* Only the holder of reap_lock takes inodes off the list, so *done stays an index into it. */
static bool next_doomed(struct files *files, size_t *done, uint64_t *ino)
{
    mutex_lock(&files->lock);
    bool any = *done < files->doomed_count;
    if (any) {
        *ino = files->doomed[*done];
    } else {
        free(files->doomed);
        files->doomed = NULL;
        files->doomed_count = *done = 0;
    }
    mutex_unlock(&files->lock);
    return any;
}

/* After a failure the list stays as it is: those already deleted are passed over next time. */
int files_reap(struct files *files)
{
    size_t done = 0;
    uint64_t ino;
    int err = 0;

    /* Whoever has the lock may be waiting for silent nodes, with more patience than our caller. */
    while (!mutex_lock_within(&files->reap_lock, RECHECK_MS))
        if (interrupt_requested())
            return -EINTR;
    for (bool more = next_doomed(files, &done, &ino); more && !err;) {
        struct meta *meta;
        bool gone = true;

        err = store_begin_patiently(files->store, STORE_SHRINK, 0, &meta);
        if (err)
            break;
        for (unsigned i = 0; i < INODES_PER_BATCH && more && gone && !err; i++) {
            err = reap_some(files, meta, ino, &gone);
            done += gone;
            more = next_doomed(files, &done, &ino);
        }
        err = change_end(files, meta, err);
        if (more && !err)
            change_pause();
    }
    mutex_unlock(&files->reap_lock);
    return err;
}

uint64_t reap_mark(struct files *files)
{
    mutex_lock(&files->lock);
    uint64_t mark = files->reaped_bytes;
    mutex_unlock(&files->lock);
    return mark;
}

int reap_make_room(struct files *files, uint64_t mark)
{
    for (unsigned waited_ms = 0;; waited_ms += WAIT_STEP_MS) {
        mutex_lock(&files->lock);
        bool recent = clock_ms() - files->unlinked_ms < WAIT_AFTER_UNLINK_MS;
        bool hope = files->unlinked_count &&
                    waited_ms < (recent ? WAIT_AFTER_UNLINK_MS : WAIT_AFTER_CLOSE_MS);
        mutex_unlock(&files->lock);

        int err = files_reap(files);
        if (err)
            return err == -EINTR ? err : -ENOSPC;
        if (reap_mark(files) != mark)
            return 0;
        if (!hope)
            return -ENOSPC;
        clock_sleep_ms(WAIT_STEP_MS);
    }
}
