/* Deleting the inodes that have neither a name nor a hold. That follows an unlink or the kernel's
 * last forget, and is also what a writer tries before it reports a full volume. The work is done in
 * batches, between which others get the store's lock. */
#include "fs/base/clock.h"
#include "fs/base/interrupt.h"
#include "fs/files/private.h"
#include "meta/extent.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define INODES_PER_BATCH 64
#define HURRIED_BATCHES_MAX 200 /* About half a second. */
#define RECHECK_MS 100          /* How often a wait for reap_lock looks for an interrupt. */

/* The kernel drops its hold a little after unlink or close has returned, so a program that deletes
 * a file to make room may write before the file can be reaped. It waits this long for that. If the
 * unlink was not recent, the file is probably still open, and the wait is short. */
#define WAIT_STEP_MS 5
#define WAIT_AFTER_UNLINK_MS 500
#define WAIT_AFTER_CLOSE_MS 25

/* Delete an inode, or only a batch of its extents if it has more. *gone says which. */
static int reap_some(struct files *files, struct meta *meta, uint64_t ino, bool *gone)
{
    struct meta_inode inode;
    uint64_t from = 0;

    store_assert_locked(files->store);
    int err = meta_inode_get(meta, ino, &inode);
    *gone = err == -ENOENT;
    if (*gone)
        return 0; /* An earlier call deleted it, and then failed on another. */
    if (err)
        return err;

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

/* Get entry *done of the list. At its end, empty the list and return false. Other threads may
 * append to it meanwhile, but only the holder of reap_lock removes anything, so *done stays an
 * index into it. */
static bool next_reapable(struct files *files, size_t *done, uint64_t *ino)
{
    assert_held(&files->reap_lock);
    mutex_lock(&files->lock);
    bool any = *done < files->reapable_count;
    if (any) {
        *ino = files->reapable[*done];
    } else {
        free(files->reapable);
        files->reapable = NULL;
        files->reapable_count = 0;
        *done = 0;
    }
    mutex_unlock(&files->lock);
    return any;
}

bool reap_may_go_on(struct files *files)
{
    return !files->hurried || files->hurried_batches++ < HURRIED_BATCHES_MAX;
}

void files_wind_down(struct files *files)
{
    if (files)
        files->hurried = true;
}

/* The first `done` of the list have been deleted. */
static void drop_reaped(struct files *files, size_t done)
{
    assert_held(&files->reap_lock);
    if (done == 0)
        return;
    mutex_lock(&files->lock);
    files->reapable_count -= done;
    memmove(files->reapable, files->reapable + done,
            files->reapable_count * sizeof *files->reapable);
    mutex_unlock(&files->lock);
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

    bool more = next_reapable(files, &done, &ino);
    while (more && !err && reap_may_go_on(files)) {
        struct meta *meta;

        err = store_begin_patiently(files->store, STORE_SHRINK, 0, &meta);
        if (err)
            break;
        for (unsigned i = 0; i < INODES_PER_BATCH && more; i++) {
            bool gone;

            err = reap_some(files, meta, ino, &gone);
            if (gone)
                done++;
            more = next_reapable(files, &done, &ino);
            /* An inode that is not gone has had a full batch of its extents removed. */
            if (err || !gone)
                break;
        }
        err = operation_end(files, meta, err);
        if (more && !err)
            operation_sleep();
    }
    if (!err)
        drop_reaped(files, done);
    mutex_unlock(&files->reap_lock);
    return err;
}

uint64_t reap_freed_bytes(struct files *files)
{
    mutex_lock(&files->lock);
    uint64_t bytes = files->reaped_bytes;
    mutex_unlock(&files->lock);
    return bytes;
}

/* Whether some inode without a name is still held, and we have not yet waited long enough for it.
 */
static bool hold_may_go_soon(struct files *files, unsigned waited_ms)
{
    mutex_lock(&files->lock);
    bool recent = clock_ms() - files->unlinked_ms < WAIT_AFTER_UNLINK_MS;
    bool any_held = files->unlinked_count > 0;
    mutex_unlock(&files->lock);

    unsigned limit_ms = recent ? WAIT_AFTER_UNLINK_MS : WAIT_AFTER_CLOSE_MS;
    return any_held && waited_ms < limit_ms;
}

int reap_make_room(struct files *files, uint64_t freed_before)
{
    for (unsigned waited_ms = 0;; waited_ms += WAIT_STEP_MS) {
        /* Asked before reaping: a hold that goes just after the reaping must earn another round. */
        bool wait = hold_may_go_soon(files, waited_ms);

        int err = files_reap(files);
        if (err)
            return err == -EINTR ? err : -ENOSPC;
        if (reap_freed_bytes(files) != freed_before)
            return 0;
        if (!wait)
            return -ENOSPC;
        clock_sleep_ms(WAIT_STEP_MS);
    }
}
