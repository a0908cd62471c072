/* Letting a change in: memory stays bounded, and no write is accepted that cannot be stored. */
#include "fs/base/clock.h"
#include "fs/base/util.h"
#include "fs/members/ballast_keep.h"
#include "fs/members/refresh.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/store/commit.h"
#include "fs/store/private.h"
#include "fs/store/rows.h"
#include "fs/store/save.h"
#include "fs/store/store.h"
#include "fs/store/unsealed.h"
#include "meta/changes.h"
#include "meta/meta.h"

#include <errno.h>

#define DIRTY_ROWS_MAX 30000
#define ROW_BYTES (4 * KIB) /* What a change is taken to need beside its data. */

static bool has_room(const struct store *store, size_t bytes)
{
    return space_limits(store->members).room >= unsealed_bytes(store->unsealed) + bytes + ROW_BYTES;
}

/* Ask the disks again, and have those that were full take their ballast if they now can. */
static bool finds_room(struct store *store, size_t bytes, enum ballast_occasion occasion)
{
    space_refresh(store->members);
    ballast_keep(store->members, occasion);

    store_lock(store);
    bool enough = has_room(store, bytes);
    store_unlock(store);
    return enough;
}

/* Locked, and unlocks. Returns 0 if it is worth looking again. */
static int make_room(struct store *store, size_t bytes)
{
    /* While a segment is being written, it counts both as unsealed and as used. */
    int err = unsealed_flush(store->unsealed, false);
    bool stuck = commit_state(store->committer).err != 0;
    store_unlock(store);
    if (err && err != -ENOSPC)
        return err;

    /* Files may have been deleted since it failed. If it fails again, there is no room below. */
    if (stuck)
        (void)store_commit(store);
    if (finds_room(store, bytes, BALLAST_ROUTINE))
        return 0;
    int freed = store->reclaim ? store->reclaim(store->reclaim_arg) : 0;
    if (freed > 0)
        return 0;

    /* The background work may have freed it just before, or a quota have been raised. */
    if (finds_room(store, bytes, BALLAST_WRITER_REFUSED))
        return 0;
    return members_sets(store->members).usable ? -ENOSPC : -EIO;
}

/* Locked, and unlocks. Returns 0 if it is worth looking again. */
static int commit_first(struct store *store, enum store_intent intent)
{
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

/* Locked. Returns 1 to admit the change; otherwise unlocks, and 0 means look again. */
static int admit(struct store *store, enum store_intent intent, size_t bytes)
{
    bool grows = intent == STORE_GROW;
    struct unsealed *slow;
    int err = 0;

    if (grows && members_writable(store->members)) {
        unsealed_close_if_uncovered(store->unsealed);
        if (!commit_state(store->committer).has_cut)
            (void)unsealed_shed(store->unsealed); /* A failure sticks, and is met below. */
    }
    if (!members_writable(store->members)) {
        err = -EROFS;
    } else if (meta_failed(rows_meta(store->rows))) {
        err = rows_result(store->rows, -EIO);
    } else if (grows && saver_disk_is_full(store->saver) && !saver_take_ballast(store->saver)) {
        err = -ENOSPC;
    } else if (grows && !has_room(store, bytes)) {
        return make_room(store, bytes);
    } else if (meta_dirty_rows(rows_meta(store->rows)) > DIRTY_ROWS_MAX ||
               (grows && commit_state(store->committer).err)) {
        return commit_first(store, intent);
    } else if (bytes && (slow = unsealed_backlog(store->unsealed))) {
        slow->refs++;
        unsealed_seal(store->unsealed, slow);
        err = unsealed_wait(store->unsealed, slow);
        unsealed_unref(slow);
    } else {
        return 1;
    }
    store_unlock(store);
    return err;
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
        admitted = admit(store, intent, bytes);
    }
    return admitted < 0 ? admitted : 0;
}
