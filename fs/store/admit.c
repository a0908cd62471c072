/* Letting a change in: memory stays bounded, and no write is accepted that cannot be stored. */
#include "fs/base/clock.h"
#include "fs/base/util.h"
#include "fs/members/ballast_keep.h"
#include "fs/members/refresh.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/store/backlog.h"
#include "fs/store/commit.h"
#include "fs/store/private.h"
#include "fs/store/rows.h"
#include "fs/store/save.h"
#include "fs/store/store.h"
#include "fs/store/unsealed.h"
#include "meta/changes.h"
#include "meta/meta.h"

#include <errno.h>

#define DIRTY_ROWS_MAX 30000 /* With more changed rows than this, a change waits for a commit. */
#define ROW_BYTES (4 * KIB)  /* What a change is taken to need beside its data. */

static bool has_room(struct store *store, size_t bytes)
{
    store_assert_locked(store);
    return space_limits(store->members).room >= unsealed_bytes(store->unsealed) + bytes + ROW_BYTES;
}

/* Ask the disks again, and have those that were full take their ballast if they now can. */
static bool probe_for_room(struct store *store, size_t bytes, enum ballast_occasion occasion)
{
    space_refresh(store->members);
    ballast_keep(store->members, occasion);

    store_lock(store);
    bool enough = has_room(store, bytes);
    store_unlock(store);
    return enough;
}

/* A change does not fit. Try what may free room, cheapest first. Gives up the lock, and returns
 * 0 if the change is worth another try. */
static int make_room(struct store *store, size_t bytes)
{
    store_assert_locked(store);

    /* While a segment is being written, it counts both as unsealed and as used. */
    int err = unsealed_flush(store->unsealed, false);
    bool stuck = commit_state(store->committer).err != 0;
    store_unlock(store);
    if (err && err != -ENOSPC)
        return err;

    /* Files may have been deleted since it failed. If it fails again, there is no room below. */
    if (stuck)
        (void)store_commit(store);
    if (probe_for_room(store, bytes, BALLAST_ROUTINE))
        return 0;
    int freed = store->reclaim ? store->reclaim(store->reclaim_arg) : 0;
    if (freed > 0)
        return 0;

    /* The background work may have freed it just before, or a quota have been raised. */
    if (probe_for_room(store, bytes, BALLAST_WRITER_REFUSED))
        return 0;
    return members_sets(store->members).usable ? -ENOSPC : -EIO;
}

/* Too many rows have changed, or the last commit has failed. Gives up the lock, commits, and
 * returns 0 if the change is worth another try. */
static int commit_first(struct store *store, enum store_intent intent)
{
    store_assert_locked(store);
    store_unlock(store);
    int err = store_commit(store);
    if (err != -ENOSPC || intent == STORE_GROW)
        return err;

    /* Only deleting can end this, so it goes on if the waiting record has taken in the rows. */
    if (meta_dirty_rows(store_lock(store)) <= DIRTY_ROWS_MAX)
        err = 0;
    store_unlock(store);
    return err;
}

/* Hold a writer back until a segment has been written, so that memory stays bounded. Gives up the
 * lock, and returns 0 if the change is worth another try. */
static int wait_for_seal(struct store *store, struct unsealed *unsealed)
{
    store_assert_locked(store);
    unsealed->refs++;
    int err = unsealed_await_change(store->unsealed, unsealed);
    unsealed_unref(unsealed);
    store_unlock(store);
    return err;
}

/* The reasons to refuse a change that no waiting would remove. */
static int check_can_change(struct store *store, enum store_intent intent)
{
    store_assert_locked(store);
    if (!members_writable(store->members))
        return -EROFS;
    if (meta_failed(rows_meta(store->rows)))
        return rows_result(store->rows, -EIO);
    if (intent == STORE_GROW && saver_disk_is_full(store->saver) &&
        !saver_take_ballast(store->saver))
        return -ENOSPC;
    return 0;
}

/* Returns 1, with the lock still held, if the change may go ahead. Otherwise it gives up the lock,
 * and returns an error, or 0 after work that makes the change worth another try. */
static int admit_change(struct store *store, enum store_intent intent, size_t bytes)
{
    bool grows = intent == STORE_GROW;

    store_assert_locked(store);
    if (grows && members_writable(store->members)) {
        unsealed_close_if_uncovered(store->unsealed);
        if (!commit_state(store->committer).has_cut)
            (void)unsealed_shed(store->unsealed); /* A failure sticks, and is met below. */
    }
    int err = check_can_change(store, intent);
    if (err) {
        store_unlock(store);
        return err;
    }
    if (saver_holds_changes_back(store->saver)) {
        rows_wait_for_progress(store->rows);
        store_unlock(store);
        return 0;
    }
    if (grows && !has_room(store, bytes))
        return make_room(store, bytes);
    if (meta_dirty_rows(rows_meta(store->rows)) > DIRTY_ROWS_MAX ||
        (grows && commit_state(store->committer).err))
        return commit_first(store, intent);

    struct unsealed *backlog = bytes ? backlog_obstacle(store->unsealed, bytes) : NULL;
    return backlog ? wait_for_seal(store, backlog) : 1;
}

bool store_try_begin(struct store *store)
{
    store_assert_locked(store);
    return members_writable(store->members) &&
           meta_dirty_rows(rows_meta(store->rows)) <= DIRTY_ROWS_MAX &&
           rows_try_upgrade(store->rows);
}

int store_begin(struct store *store, enum store_intent intent, size_t bytes, struct meta **meta)
{
    int admitted = 0;

    if (bytes && members_writable(store->members)) {
        store->foreground_ms = clock_ms();
        space_refresh_for(store->members, bytes);
    }
    while (!admitted) {
        *meta = store_lock(store);
        admitted = admit_change(store, intent, bytes);
    }
    return admitted < 0 ? admitted : 0;
}
