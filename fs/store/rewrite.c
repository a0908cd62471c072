/* These are ordinary changes, so later snapshots keep what they replace. */
#include "fs/store/rewrite.h"

#include "meta/extent.h"
#include "meta/snapshot.h"
#include "meta/xattr.h"

#include <errno.h>
#include <limits.h>
#include <sys/stat.h>

/* Remove the name, whoever has it. The inodes at both ends count as changed, whether or not they
 * are rewritten later, so that a diff finds all that would have to be undone. */
static int free_name(struct meta *meta, const struct meta_name *name)
{
    uint64_t dir = meta_live_ino(name->dir), cookie;
    struct meta_inode owner;

    int err = meta_inode_note_change(meta, dir);
    if (!err)
        err = meta_dirent_get(meta, dir, name->text, &owner, &cookie);
    if (!err)
        err = meta_inode_note_change(meta, owner.ino);
    if (!err)
        err = meta_dirent_delete(meta, dir, name->text);
    return err == -ENOENT ? 0 : err;
}

static int rewrite_names(struct meta *meta, const struct version *present,
                         const struct version *wanted)
{
    int err = 0;

    for (size_t i = 0; i < present->name_count && !err; i++)
        if (!version_has_name(wanted, &present->names[i]))
            err = free_name(meta, &present->names[i]);
    for (size_t i = 0; i < wanted->name_count && !err; i++) {
        const struct meta_name *name = &wanted->names[i];

        if (version_has_name(present, name))
            continue;
        err = free_name(meta, name);
        if (!err)
            err = meta_dirent_insert(meta, meta_live_ino(name->dir), name->text, present->inode.ino,
                                     name->cookie);
    }
    return err;
}

static int rewrite_xattrs(struct meta *meta, const struct version *present,
                          const struct version *wanted)
{
    uint64_t ino = present->inode.ino;
    int err = 0;

    if (versions_have_same_xattrs(present, wanted))
        return 0;
    for (size_t i = 0; i < present->xattr_count && !err; i++)
        err = meta_xattr_delete(meta, ino, present->xattrs[i].name);
    for (size_t i = 0; i < wanted->xattr_count && !err; i++)
        err = meta_xattr_set(meta, ino, wanted->xattrs[i].name, wanted->xattrs[i].value,
                             wanted->xattrs[i].len);
    return err;
}

int rewrite_remove(struct meta *meta, uint64_t ino, bool *gone)
{
    struct version present, nothing = {0};
    struct meta_inode inode;
    uint64_t from = 0;

    int err = meta_inode_get(meta, ino, &inode);
    *gone = err == -ENOENT;
    if (err)
        return *gone ? 0 : err;

    err = version_load(meta, META_LIVE_VIEW, ino, &present);
    if (!err)
        err = rewrite_names(meta, &present, &nothing);
    version_free(&present);
    inode.nlink = 0;
    if (!err)
        err = meta_inode_update(meta, &inode);
    if (!err)
        err = meta_extents_trim(meta, &inode, &from, INT64_MAX);
    *gone = from == INT64_MAX;
    if (err)
        return err;
    return *gone ? meta_inode_delete(meta, &inode) : meta_cleanup_add(meta, ino);
}

int rewrite_must_remove(struct meta *meta, const struct version *wanted, bool *must)
{
    uint64_t ino = meta_live_ino(wanted->inode.ino);
    struct version present = {0};
    char target[PATH_MAX];

    int err = meta_inode_get(meta, ino, &present.inode);
    *must = false;
    if (!err && S_ISLNK(present.inode.mode)) {
        err = meta_symlink_get(meta, ino, target, sizeof target);
        present.target = target;
    }
    if (!err)
        *must = !versions_are_one_kind(&present, wanted);
    return err == -ENOENT ? 0 : err;
}

int rewrite_inode(struct meta *meta, const struct version *wanted, unsigned parts,
                  struct meta_inode *out)
{
    uint64_t ino = meta_live_ino(wanted->inode.ino);
    struct meta_inode stored = {0};
    struct version present = {0};

    int err = meta_inode_get(meta, ino, &stored);
    bool missing = err == -ENOENT;
    if (err && !missing)
        return err;

    *out = wanted->inode;
    out->ino = ino;
    out->parent = meta_live_ino(out->parent);
    out->allocated = stored.allocated;
    err = missing ? meta_inode_insert(meta, out) : meta_inode_update(meta, out);
    if (!err && missing && S_ISLNK(out->mode))
        err = meta_symlink_insert(meta, ino, wanted->target);
    present.inode = *out;
    if (!err && !missing)
        err = meta_cleanup_remove(meta, ino);
    if (!err && !missing)
        err = version_load(meta, META_LIVE_VIEW, ino, &present);
    if (!err && (parts & REWRITE_NAMES))
        err = rewrite_names(meta, &present, wanted);
    if (!err && (parts & REWRITE_XATTRS))
        err = rewrite_xattrs(meta, &present, wanted);
    version_free(&present);
    return err;
}
