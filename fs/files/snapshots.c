/* The directory that holds the snapshots is made up from their list. It has the root's owner, so
 * that the kernel lets a change get as far as being refused for the right reason. */
#include "fs/files/private.h"
#include "meta/dirent.h"
#include "meta/snapshot.h"

#include <errno.h>
#include <string.h>

#define NS_PER_S 1000000000

bool files_is_frozen(const struct files *files, uint64_t ino)
{
    return files->has_format2 && ino >= FILES_SNAPSHOTS_INO;
}

/* If the volume file has failed, every call will say so. */
bool files_has_snapshots(struct files *files)
{
    struct meta_snapshot_counts counts;

    int err = meta_snapshot_counts(store_lock_to_read(files->store), &counts);
    store_unlock(files->store);
    return !err && counts.present > 0;
}

bool snapshots_is_dir(const struct meta *meta, uint64_t ino)
{
    return ino == FILES_SNAPSHOTS_INO && meta_format(meta) >= 2;
}

bool snapshots_is_name(const struct meta *meta, uint64_t dir, const char *name)
{
    return dir == META_ROOT_INO && meta_format(meta) >= 2 && strcmp(name, META_SNAPSHOTS_NAME) == 0;
}

int snapshots_load_dir(struct meta *meta, struct meta_inode *out)
{
    struct meta_snapshot_counts counts;
    struct meta_snapshot newest = {0};
    struct meta_inode root;

    int err = meta_inode_get(meta, META_ROOT_INO, &root);
    if (!err)
        err = meta_snapshot_counts(meta, &counts);
    if (!err && counts.present > 0)
        err = meta_snapshot_before(meta, UINT64_MAX, &newest);
    if (err)
        return err;

    /* The kernel keeps a listing for as long as the time of change stays the same. So that counts
     * how often a snapshot has come or gone. */
    struct timespec changed = {newest.created,
                               (long)((2 * counts.ever_taken - counts.present) % NS_PER_S)};
    *out = (struct meta_inode){
        .ino = FILES_SNAPSHOTS_INO,
        .generation = 1,
        .mode = S_IFDIR | 0755,
        .uid = root.uid,
        .gid = root.gid,
        .nlink = 2 + counts.present,
        .atime = changed,
        .mtime = changed,
        .ctime = changed,
        .parent = META_ROOT_INO,
    };
    return 0;
}

static int load_root(struct meta *meta, const struct meta_snapshot *snapshot,
                     struct meta_inode *out)
{
    int err = meta_inode_get(meta, meta_ino_in(meta_snapshot_view(snapshot), META_ROOT_INO), out);

    return err == -ENOENT ? -EUCLEAN : err;
}

int snapshots_look_up(struct meta *meta, const char *name, struct meta_inode *root)
{
    struct meta_snapshot snapshot;

    int err = meta_snapshot_named(meta, name, &snapshot);
    return err ? err : load_root(meta, &snapshot, root);
}

/* A snapshot's cookie follows from its number. */
int snapshots_list_dir(struct meta *meta, uint64_t after, meta_dirent_visitor *visit, void *arg)
{
    uint64_t next = sub_or_0(after, META_FIRST_COOKIE - 1);
    struct meta_snapshot snapshot;
    struct meta_inode root;

    for (;;) {
        int result = meta_snapshot_from(meta, next, &snapshot);
        if (result == -ENOENT)
            return 0;
        if (!result)
            result = load_root(meta, &snapshot, &root);
        if (!result)
            result = visit(arg, snapshot.name, &root, META_FIRST_COOKIE + snapshot.number);
        if (result)
            return result;
        next = snapshot.number + 1;
    }
}
