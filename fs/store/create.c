#include "fs/base/log.h"
#include "fs/base/rng.h"
#include "fs/store/attach.h"
#include "fs/store/enlist.h"
#include "fs/store/history.h"
#include "fs/store/members.h"
#include "fs/store/open.h"
#include "fs/store/sidecar.h"
#include "fs/store/slips.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <sys/stat.h>

static int check_request(struct store *store, const struct store_shape *shape, unsigned count,
                         uint64_t shard_bytes)
{
    struct store_shape settled = *shape;
    struct stat st;

    if (shard_bytes < SHARD_BYTES_MIN || shard_bytes > SHARD_BYTES_MAX)
        return log_fail(-EINVAL,
                        "a shard size of %" PRIu64 " bytes is not from 4K to 64M: 4M suits "
                        "most disks",
                        shard_bytes);
    if (lstat(store->path, &st) == 0)
        return log_fail(-EEXIST, "%s already exists: choose another name for the volume file",
                        store->path);
    if (errno != ENOENT)
        return log_errno(-errno, "cannot make %s", store->path);
    return store_shape_settle(&settled, count);
}

static int make_nodes(struct store *store, struct root *root)
{
    mutex_lock(&store->admin);
    int err = history_adopt(store, root);
    FOR_EACH_BIT (id, root_members(&store->root)) {
        if (!err && (err = attach_remake(store, id, 0)) == -ENODEV)
            log_error("cannot make node %s: %s", store->root.members[id].location,
                      store->members[id].why);
    }
    mutex_unlock(&store->admin);
    return err;
}

static void unmake(struct store *store, const struct recruit *recruits, unsigned count)
{
    volume_stop_threads(store);
    FOR_EACH_BIT (id, members_sets(store).up)
        if (enlist_erase(store->members[id].node))
            log_warn("cannot empty %s again", store->root.members[id].location);
    meta_close(store->meta);
    store->meta = NULL;
    sidecar_remove_all(store->path);
    enlist_remove_directories(recruits, count);
}

int store_create(const char *path, const char *const *locations, unsigned count,
                 const struct store_shape *shape, uint64_t shard_bytes,
                 const struct store_options *options)
{
    struct root root = {.volume = rng_u64(), .shape = *shape, .settled = 1};
    struct store_options writing = *options;
    struct recruit *recruits = NULL;
    struct store *store;

    writing.mode = STORE_WRITE;
    root.shard_bytes = shard_bytes ? shard_bytes : STORE_SHARD_BYTES_DEFAULT;
    root_add_epoch(&root, (struct epoch){1, rng_u64(), 1});
    int err = volume_new(path, &writing, &store);
    if (!err)
        err = check_request(store, shape, count, root.shard_bytes);
    if (!err)
        err = enlist_examine(store, locations, count, &recruits);
    for (unsigned i = 0; i < count && !err; i++) {
        err = enlist_check(store, &recruits[i]);
        enlist_enter(&root, &recruits[i]);
    }
    if (!err)
        err = slips_refuse_inside_node(store, "the volume file", store->path);
    if (!err)
        err = sidecar_lock(store->path, STORE_WRITE, 0, &store->lock_fd);
    if (!err) {
        slips_warn_of_volume_file(store, recruits, count);
        slips_warn_of_nodes(store, recruits, count, -1);
        err = make_nodes(store, &root);
        if (!err)
            err = open_from_root(store, 0);
        if (!err)
            err = store_commit(store);
        if (err)
            unmake(store, recruits, count);
    }
    enlist_free(recruits, count);
    root_free(&root);
    if (!err)
        return store_close(store);
    store_abandon(store);
    return err;
}
