/* Letting a change in: memory stays bounded, and no write is accepted that cannot be stored. */
#include "fs/base/clock.h"
#include "fs/store/commit.h"
#include "fs/store/space.h"
#include "fs/store/unsealed.h"
#include "meta/changes.h"

#include <errno.h>

#define DIRTY_ROWS_MAX 30000
#define SEALING_BYTES_MAX (48 * MIB)
#define SEALING_SEGMENTS_MAX 32
#define ROW_BYTES (4 * KIB) /* What a change is taken to need beside its data. */

/* Locked. The segment that a writer should wait for, if too many wait to be written. */
static struct unsealed *backlog(struct store *store)
{
    uint64_t sealing = store->unsealed_bytes - (store->open ? store->open->len : 0);
    /* On a disk that may fill up, no more is accepted than its ballast makes room for. */
    uint64_t segments = store->room < TIGHT_BYTES ? 1 : SEALING_SEGMENTS_MAX;
    uint64_t limit = min_u64(SEALING_BYTES_MAX, segments * store->segment_bytes);
    struct unsealed *unsealed;

    TAILQ_FOREACH (unsealed, &store->unsealed, link)
        if (unsealed != store->open && (unsealed->state == UNSEALED_FAILED || sealing > limit))
            return unsealed;
    return NULL;
}

static bool has_room(const struct store *store, size_t bytes)
{
    return store->room >= store->unsealed_bytes + bytes + ROW_BYTES;
}

/* Locked, and unlocks. Returns 0 if it is worth looking again. */
static int make_room(struct store *store, size_t bytes)
{
    /* While a segment is being written, it counts both as unsealed and as used. */
    int err = unsealed_flush(store, false);
    store_unlock(store);
    if (err && err != -ENOSPC)
        return err;
    space_refresh(store);

    store_lock(store);
    bool enough = has_room(store, bytes);
    store_unlock(store);
    if (enough)
        return 0;
    int freed = store->reclaim ? store->reclaim(store->reclaim_arg) : 0;
    if (freed > 0)
        return 0;

    /* The background work may have freed it just before. */
    store_lock(store);
    enough = has_room(store, bytes);
    store_unlock(store);
    return enough ? 0 : members_sets(store).usable ? -ENOSPC : -EIO;
}

/* Locked. Returns 1 to admit the change; otherwise unlocks, and 0 means look again. */
static int admit(struct store *store, enum store_intent intent, size_t bytes)
{
    bool grows = intent == STORE_GROW;
    struct unsealed *slow;
    int err = 0;

    if (!store->writable) {
        err = -EROFS;
    } else if (meta_failed(store->meta)) {
        err = volume_meta_result(store, -EIO);
    } else if (grows && store->volume_disk_full && !commit_take_ballast(store)) {
        err = -ENOSPC;
    } else if (grows && !has_room(store, bytes)) {
        return make_room(store, bytes);
    } else if (meta_dirty_rows(store->meta) > DIRTY_ROWS_MAX || (grows && store->commit_err)) {
        store_unlock(store);
        return store_commit(store);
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
