/* Creating a volume: check everything that was given, label the nodes, and then open it as one
 * whose journal is empty. A failure after the checks takes away what was made. */
#include "fs/base/log.h"
#include "fs/base/rng.h"
#include "fs/format/frame.h"
#include "fs/format/root.h"
#include "fs/format/shape.h"
#include "fs/members/enlist.h"
#include "fs/members/history.h"
#include "fs/members/identify.h"
#include "fs/members/labels.h"
#include "fs/members/slips.h"
#include "fs/store/assemble.h"
#include "fs/store/open.h"
#include "fs/store/private.h"
#include "fs/store/rows.h"
#include "fs/store/sidecar.h"
#include "fs/store/store.h"
#include "fs/store/threads.h"
#include "fs/store/unlock.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>

static int check_arguments(struct store *store, const struct store_shape *shape, unsigned count,
                           uint64_t shard_bytes)
{
    struct store_shape settled = *shape;
    struct stat st;

    int err = shape_check_shard_bytes(shard_bytes);
    if (err)
        return err;
    if (lstat(store->path, &st) == 0)
        return log_fail(-EEXIST, "%s already exists: choose another name for the volume file",
                        store->path);
    if (errno != ENOENT)
        return log_errno(-errno, "cannot make %s", store->path);
    /* Only to check it: the caller has settled the shape already. */
    return store_shape_settle(&settled, count);
}

static int make_nodes(struct store *store, struct root *root)
{
    int err = history_adopt(store->members, root);

    return err ? err : members_label_all(store->members);
}

static void undo_creation(struct store *store, const struct candidate *candidates, unsigned count)
{
    store_stop_threads(store);
    members_erase_all(store->members);
    rows_replace_meta(store->rows, NULL);
    sidecar_remove_all(store->path);
    enlist_remove_directories(candidates, count);
}

int store_create(const char *path, const char *const *locations, unsigned count,
                 const struct store_shape *shape, uint64_t shard_bytes,
                 const struct store_options *options)
{
    struct root root = {.volume = rng_u64(), .shape = *shape, .settled = 1};
    struct store_options writing = *options;
    struct candidate *candidates = NULL;
    struct store *store;

    writing.mode = STORE_WRITE;
    root.format = options->new_format ? options->new_format : FORMAT_NEWEST;
    root.shard_bytes = shard_bytes ? shard_bytes : STORE_SHARD_BYTES_DEFAULT;
    root_add_epoch(&root, (struct epoch){.counter = 1, .id = rng_u64(), .first_seq = 1});
    int err = store_new(path, &writing, &store);
    if (!err)
        err = check_arguments(store, shape, count, root.shard_bytes);
    if (!err)
        err = enlist_identify(store->members, locations, count, &candidates);
    for (unsigned i = 0; i < count && !err; i++) {
        err = enlist_check(store->members, &candidates[i]);
        enlist_enter(&root, &candidates[i]);
    }
    if (!err)
        err = slips_refuse_inside_node(store->members, "the volume file", store->path);
    if (!err && options->encrypt)
        err = unlock_new_volume(store, &root);
    if (!err)
        err = sidecar_lock(store->path, STORE_WRITE, 0, &store->lock_fd);
    if (!err) {
        slips_warn_of_volume_file(store->members, candidates, count);
        slips_warn_of_nodes(store->members, candidates, count, -1);
        err = make_nodes(store, &root);
        if (!err)
            err = open_from_root(store, 0);
        if (!err)
            err = store_commit(store);
        if (err)
            undo_creation(store, candidates, count);
    }
    enlist_free(candidates, count);
    root_free(&root);
    if (!err)
        return store_close(store);
    store_abandon(store);
    return err;
}
