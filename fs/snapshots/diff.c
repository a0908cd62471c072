/* A diff looks at each inode that may have changed, in one hold of the lock. Only comparing its
 * extents can take more. So against a live tree that is in use, each inode is told as it was at
 * some moment of the diff. */
#include "fs/base/interrupt.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/snapshots/find.h"
#include "fs/snapshots/snapshots.h"
#include "fs/store/versions.h"
#include "meta/compare.h"
#include "meta/receiving.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>

#define HOLDS_PER_REST 256

struct paths {
    char **list;
    size_t count;
};

struct diff {
    struct store *store;
    uint64_t old_view, new_view;
    struct snapshot_change_sink sink;
    unsigned holds;
    struct meta_differences differences;
};

/* What is known of one inode. */
struct findings {
    struct version before, after;
    struct paths removed, added;
    struct paths present; /* One of its paths, if it is on both sides. */
};

static struct meta *lock(struct diff *diff)
{
    if (++diff->holds % HOLDS_PER_REST == 0)
        store_give_way(diff->store);
    return store_lock_to_read(diff->store);
}

/* Returning 1 ends the search for paths. */
static int add_path(void *arg, const char *path)
{
    struct paths *paths = arg;

    paths->list = mem_grow(paths->list, paths->count, sizeof *paths->list);
    paths->list[paths->count++] = mem_printf("%s", path);
    return 1;
}

static void free_paths(struct paths *paths)
{
    for (size_t i = 0; i < paths->count; i++)
        free(paths->list[i]);
    free(paths->list);
}

static int find_names_only_in(struct meta *meta, const struct version *version,
                              const struct version *other, struct paths *out)
{
    int err = 0;

    for (size_t i = 0; i < version->name_count && !err; i++)
        if (!version_find_name(other, &version->names[i]))
            err = meta_name_path(meta, &version->names[i], add_path, out);
    return err;
}

static int look_at(struct diff *diff, uint64_t ino, struct findings *out)
{
    struct meta *meta = lock(diff);

    int err = version_load(meta, diff->old_view, ino, &out->before);
    if (!err)
        err = version_load(meta, diff->new_view, ino, &out->after);
    if (!err)
        err = find_names_only_in(meta, &out->before, &out->after, &out->removed);
    if (!err)
        err = find_names_only_in(meta, &out->after, &out->before, &out->added);
    if (!err && out->before.exists && out->after.exists)
        err = meta_inode_paths(meta, out->after.inode.ino, add_path, &out->present);
    return snapshots_unlock(diff->store, err);
}

static bool fields_differ(const struct meta_inode *before, const struct meta_inode *after)
{
    if (before->mode != after->mode || before->uid != after->uid || before->gid != after->gid)
        return true;
    if (S_ISDIR(after->mode))
        return false;
    return before->size != after->size || before->mtime.tv_sec != after->mtime.tv_sec ||
           before->mtime.tv_nsec != after->mtime.tv_nsec;
}

/* Returns 1 if it is. */
static int is_modified(struct diff *diff, const struct findings *found)
{
    const struct meta_inode *before = &found->before.inode, *after = &found->after.inode;

    if (fields_differ(before, after) || !versions_are_one_kind(&found->before, &found->after) ||
        !versions_have_same_xattrs(&found->before, &found->after))
        return 1;
    for (uint64_t from = 0; S_ISREG(after->mode) && from < after->size;) {
        int err = meta_compare_extents(lock(diff), before, after, &from, &diff->differences);
        err = snapshots_unlock(diff->store, err);
        if (err || diff->differences.count > 0)
            return err ? err : 1;
    }
    return 0;
}

static int tell(struct diff *diff, enum snapshot_change change, const struct paths *paths,
                const char *old_path)
{
    for (size_t i = 0; i < paths->count; i++)
        if (!diff->sink.take(diff->sink.arg, change, paths->list[i], old_path))
            return -ECANCELED;
    return 0;
}

static int diff_inode(struct diff *diff, uint64_t ino)
{
    struct findings found = {0};

    int err = look_at(diff, ino, &found);
    if (!err && found.removed.count == 1 && found.added.count == 1) {
        err = tell(diff, SNAPSHOT_RENAMED, &found.added, found.removed.list[0]);
    } else if (!err) {
        err = tell(diff, SNAPSHOT_REMOVED, &found.removed, NULL);
        if (!err)
            err = tell(diff, SNAPSHOT_ADDED, &found.added, NULL);
    }
    if (!err && found.present.count > 0)
        err = is_modified(diff, &found);
    if (err > 0)
        err = tell(diff, SNAPSHOT_MODIFIED, &found.present, NULL);

    version_free(&found.before);
    version_free(&found.after);
    free_paths(&found.removed);
    free_paths(&found.added);
    free_paths(&found.present);
    return err;
}

static int diff_views(struct diff *diff)
{
    struct id_set changed = {0};
    uint64_t ino;

    int err = versions_find_changed(diff->store, diff->old_view, diff->new_view, &changed);
    struct id_cursor cursor = id_cursor_open(&changed);
    while (!err && id_cursor_next(&cursor, &ino)) {
        err = diff_inode(diff, ino);
        if (!err && diff->holds % HOLDS_PER_REST == 0 && interrupt_requested())
            err = -EINTR;
    }
    id_cursor_close(&cursor);
    id_set_clear(&changed);
    return err;
}

int snapshots_diff(struct store *store, const char *old_name, const char *new_name,
                   struct snapshot_change_sink sink)
{
    struct meta_snapshot old, new;
    struct meta_receiving receiving;

    int err = snapshots_find(store, old_name, &old);
    if (!err)
        err = snapshots_unlock(store, meta_receiving_get(store_lock_to_read(store), &receiving));
    if (!err && new_name)
        err = snapshots_find(store, new_name, &new);
    if (err)
        return err;

    struct diff *diff = mem_zalloc(1, sizeof *diff);
    diff->store = store;
    diff->old_view = meta_snapshot_view(&old);
    /* Without an unfinished receive, that is the live view. */
    diff->new_view = new_name ? meta_snapshot_view(&new) : receiving.undo_view;
    diff->sink = sink;
    err = diff_views(diff);
    free(diff);
    if (err == -ESTALE)
        return log_fail(-ENOENT, "a snapshot was deleted while it was being compared");
    return err;
}
