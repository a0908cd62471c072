/* The refusals that all commands for snapshots share. */
#include "fs/snapshots/find.h"

#include "fs/base/log.h"
#include "fs/members/format.h"
#include "fs/store/parts.h"
#include "fs/store/rows.h"

#include <errno.h>

int snapshots_need_format2(struct store *store)
{
    return members_need_format2(store_parts(store).members, "a snapshot");
}

int snapshots_begin_change(struct store *store, enum store_intent intent, struct meta **meta)
{
    int err = snapshots_need_format2(store);
    if (err)
        return err;

    err = store_begin_patiently(store, intent, 0, meta);
    if (err == -EROFS)
        return log_fail(err, "%s is read-only: mount it for writing, or see piggyfs status",
                        store_path(store));
    if (err == -ENOSPC)
        return log_fail(err, "%s is full: delete some snapshots or files first", store_path(store));
    return err ? log_errno(err, "cannot change %s", store_path(store)) : 0;
}

int snapshots_unlock(struct store *store, int err)
{
    err = rows_result(store_parts(store).rows, err);
    store_unlock(store);
    return err;
}

int snapshots_find_locked(struct store *store, struct meta *meta, const char *name,
                          struct meta_snapshot *out)
{
    store_assert_locked(store);
    int err = meta_snapshot_named(meta, name, out);
    if (err == -ENOENT)
        log_error("%s has no snapshot named %s: see piggyfs snapshot list", store_path(store),
                  name);
    return err;
}

int snapshots_find(struct store *store, const char *name, struct meta_snapshot *out)
{
    int err = snapshots_need_format2(store);
    if (err)
        return err;

    struct meta *meta = store_lock_to_read(store);
    return snapshots_unlock(store, snapshots_find_locked(store, meta, name, out));
}
