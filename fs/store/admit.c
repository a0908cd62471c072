/* Letting a change in: memory stays bounded, and no write is accepted that cannot be stored. */
#include "fs/base/clock.h"
#include "fs/store/ballast.h"
#include "fs/store/commit.h"
#include "fs/store/space.h"
#include "fs/store/unsealed.h"
#include "meta/changes.h"

#include <errno.h>

#define DIRTY_ROWS_MAX 30000
#define ROW_BYTES (4 * KIB) /* What a change is taken to need beside its data. */

/* Locked. The segment that a writer should wait for, if too many wait to be written. */
static struct unsealed *backlog(struct store *store)
{
    uint64_t sealing = store->unsealed_bytes - (store->open ? store->open->len : 0);
    /* On a disk that may fill up, no more is accepted than its ballast makes room for. */
    uint64_t segments = store->room < TIGHT_BYTES ? 1 : SEALING_SEGMENTS_MAX;
    uint64_t limit = min_u64(SEALING_BYTES_MAX, segments * store->segment_bytes);
    struct unsealed *unsealed;

    limit = min_u64(limit, store->sealing_limit);
    TAILQ_FOREACH (unsealed, &store->unsealed, link)
        if (unsealed != store->open && (unsealed->state == UNSEALED_FAILED || sealing > limit))
            return unsealed;
    return NULL;
}

static bool has_room(const struct store *store, size_t bytes)
{
    return store->room >= store->unsealed_bytes + bytes + ROW_BYTES;
}

/* Ask the disks again, and have those that were full take their ballast if they now can. */
static bool finds_room(struct store *store, size_t bytes, enum ballast_occasion occasion)
{
    space_refresh(store);
    ballast_keep(store, occasion);

    store_lock(store);
    bool enough = has_room(store, bytes);
    store_unlock(store);
    return enough;
}

/* Locked, and unlocks. Returns 0 if it is worth looking again. */
static int make_room(struct store *store, size_t bytes)
{
    /* While a segment is being written, it counts both as unsealed and as used. */
    int err = unsealed_flush(store, false);
    bool stuck = store->commit_err != 0;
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
    return members_sets(store).usable ? -ENOSPC : -EIO;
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

/* Locked. The open segment may be from before the ballasts got smaller, or the members fewer. */
static void close_if_uncovered(struct store *store)
{
    if (store->open && store->sealing_limit != UINT64_MAX &&
        store->open->len >= store->segment_bytes)
        unsealed_seal(store, store->open);
}

/* Locked. Returns 1 to admit the change; otherwise unlocks, and 0 means look again. */
static int admit(struct store *store, enum store_intent intent, size_t bytes)
{
    bool grows = intent == STORE_GROW;
    struct unsealed *slow;
    int err = 0;

    if (grows && store->writable) {
        close_if_uncovered(store);
        if (!store->cut)
            (void)unsealed_shed(store); /* A failure sticks, and is met below. */
    }
    if (!store->writable) {
        err = -EROFS;
    } else if (meta_failed(store->meta)) {
        err = volume_meta_result(store, -EIO);
    } else if (grows && store->volume_disk_full && !commit_take_ballast(store)) {
        err = -ENOSPC;
    } else if (grows && !has_room(store, bytes)) {
        return make_room(store, bytes);
    } else if (meta_dirty_rows(store->meta) > DIRTY_ROWS_MAX || (grows && store->commit_err)) {
        return commit_first(store, intent);
    } else if (bytes && (slow = backlog(store))) {
        slow->refs++;
        unsealed_seal(store, slow);
        err = unsealed_wait(store, slow);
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

    if (bytes && store->writable) {
        store->foreground_ms = clock_ms();
        space_refresh_for(store, bytes);
    }
    while (!admitted) {
        *meta = store_lock(store);
        admitted = admit(store, intent, bytes);
    }
    return admitted < 0 ? admitted : 0;
}
