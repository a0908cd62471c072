/* Taking, deleting, listing and restoring snapshots. Each of the first two changes a row or two. */
#include "fs/snapshots/snapshots.h"

#include "fs/base/bytes.h"
#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/rng.h"
#include "fs/base/util.h"
#include "fs/snapshots/find.h"
#include "fs/store/parts.h"
#include "fs/store/restore.h"
#include "meta/receiving.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define NAME_CHARACTERS "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789._-"

const char *snapshots_name_fault(const char *name)
{
    if (name[0] == '\0')
        return "it is empty";
    if (strlen(name) > META_SNAPSHOT_NAME_MAX)
        return "it is longer than 64 characters";
    if (name[strspn(name, NAME_CHARACTERS)] != '\0')
        return "it has a character other than A-Z, a-z, 0-9, '.', '_' and '-'";
    if (name[0] == '.' || name[0] == '-')
        return "it begins with '.' or '-'";
    return NULL;
}

/* The tree is half changed then, and must be neither frozen nor judged. */
static int check_no_receive(struct store *store, struct meta *meta)
{
    struct meta_receiving receiving;

    int err = meta_receiving_get(meta, &receiving);
    if (err || !receiving.undo_view)
        return err;
    return log_fail(-EBUSY,
                    "%s has an unfinished receive: resume it, or mount the volume to undo it",
                    store_path(store));
}

static int check_can_create(struct store *store, struct meta *meta, const char *name)
{
    struct meta_snapshot other;

    int err = meta_snapshot_named(meta, name, &other);
    if (!err)
        return log_fail(-EEXIST, "%s has a snapshot named %s already: choose another name",
                        store_path(store), name);
    return err == -ENOENT ? check_no_receive(store, meta) : err;
}

int snapshots_check_create(struct store *store, const char *name)
{
    int err = snapshots_need_format2(store);
    if (err)
        return err;

    struct meta *meta = store_lock_to_read(store);
    return snapshots_unlock(store, check_can_create(store, meta, name));
}

static int add_snapshot(struct store *store, struct meta *meta, struct meta_snapshot *snapshot)
{
    int err = check_can_create(store, meta, snapshot->name);
    if (err)
        return err;

    store_pin_all(store);
    err = meta_snapshot_add(meta, snapshot);
    if (err == -EOVERFLOW)
        log_error("%s has had all the snapshots that a volume can have", store_path(store));
    return err;
}

int snapshots_create(struct store *store, const char *name)
{
    struct meta_snapshot snapshot = {.created = clock_wall().tv_sec};
    const char *fault = snapshots_name_fault(name);
    struct meta *meta;

    if (fault)
        return log_fail(-EINVAL, "a snapshot cannot be named '%s', because %s", name, fault);
    (void)snprintf(snapshot.name, sizeof snapshot.name, "%s", name);
    for (size_t i = 0; i < sizeof snapshot.id; i += sizeof(uint64_t))
        bytes_store(snapshot.id + i, rng_u64(), sizeof(uint64_t));

    int err = snapshots_begin_change(store, STORE_GROW, &meta);
    if (!err)
        err = snapshots_unlock(store, add_snapshot(store, meta, &snapshot));
    if (err)
        return err;
    err = store_commit_patiently(store);
    if (!err)
        return 0;

    /* It would hold the very bytes that could not be stored, and whose deletion is the way out. */
    (void)snapshots_unlock(store, meta_snapshot_delete(store_lock(store), snapshot.number));
    return log_errno(err, "cannot make the snapshot %s durable, so it has not been taken", name);
}

static int find_deletable(struct store *store, struct meta *meta, const char *name,
                          struct meta_snapshot *out)
{
    struct meta_receiving receiving;

    int err = snapshots_find_locked(store, meta, name, out);
    if (!err)
        err = meta_receiving_get(meta, &receiving);
    if (err)
        return err;
    if (store_view_is_in_use(store, meta_snapshot_view(out)))
        return log_fail(-EBUSY, "snapshot %s is being sent: wait for that to end", name);
    if (receiving.undo_view && memcmp(receiving.place.from_id, out->id, sizeof out->id) == 0)
        return log_fail(
            -EBUSY,
            "an unfinished receive builds on snapshot %s: resume it, or mount the volume "
            "to undo it",
            name);
    return 0;
}

int snapshots_check_delete(struct store *store, const char *name)
{
    struct meta_snapshot snapshot;

    int err = snapshots_need_format2(store);
    if (err)
        return err;

    struct meta *meta = store_lock_to_read(store);
    return snapshots_unlock(store, find_deletable(store, meta, name, &snapshot));
}

int snapshots_delete(struct store *store, const char *name)
{
    struct meta_snapshot snapshot;
    struct meta *meta;

    int err = snapshots_begin_change(store, STORE_SHRINK, &meta);
    if (err)
        return err;
    err = find_deletable(store, meta, name, &snapshot);
    if (!err)
        err = meta_snapshot_delete(meta, snapshot.number);
    err = snapshots_unlock(store, err);
    if (err)
        return err;

    err = store_commit_patiently(store);
    return err ? log_errno(err, "the snapshot %s is deleted, but that is not durable yet", name)
               : 0;
}

static int describe_next(struct store *store, uint64_t first_number, struct snapshot_info *out)
{
    struct meta *meta = store_lock_to_read(store);

    int err = meta_snapshot_from(meta, first_number, &out->row);
    if (!err)
        err = meta_snapshot_unique_bytes(meta, out->row.number, &out->unique_bytes);
    if (!err)
        err = meta_snapshot_equals_tree(meta, out->row.number, &out->equals_tree);
    return snapshots_unlock(store, err);
}

int snapshots_list(struct store *store, struct snapshot_info **out, size_t *count)
{
    struct snapshot_info info;
    uint64_t next = 0;

    *out = NULL;
    *count = 0;
    int err = snapshots_need_format2(store);
    while (!err) {
        err = describe_next(store, next, &info);
        if (err)
            break;
        *out = mem_grow(*out, *count, sizeof info);
        (*out)[(*count)++] = info;
        next = info.row.number + 1;
    }
    return err == -ENOENT ? 0 : err;
}

static int find_restorable(struct store *store, struct meta *meta, const char *name, bool force,
                           struct meta_snapshot *out)
{
    bool held = false;

    int err = snapshots_find_locked(store, meta, name, out);
    if (!err)
        err = check_no_receive(store, meta);
    if (!err)
        err = meta_tree_is_in_a_snapshot(meta, &held);
    if (err || held || force)
        return err;
    return log_fail(-ENOTEMPTY,
                    "%s has changes that no snapshot holds: take one first, or give --force to "
                    "lose them",
                    store_path(store));
}

int snapshots_check_restore(struct store *store, const char *name, bool force)
{
    struct meta_snapshot snapshot;

    int err = snapshots_need_format2(store);
    if (err)
        return err;

    struct meta *meta = store_lock_to_read(store);
    return snapshots_unlock(store, find_restorable(store, meta, name, force, &snapshot));
}

int snapshots_restore(struct store *store, const char *name, bool force)
{
    struct meta_snapshot snapshot;
    struct meta *meta;

    int err = snapshots_begin_change(store, STORE_SHRINK, &meta);
    if (!err)
        err = snapshots_unlock(store, find_restorable(store, meta, name, force, &snapshot));
    if (err)
        return err;

    err = restore_run(store, meta_snapshot_view(&snapshot));
    if (err)
        log_errno(err,
                  "the restore of %s may have begun, and the next command or mount then "
                  "finishes it. It stopped with",
                  name);
    return err;
}
