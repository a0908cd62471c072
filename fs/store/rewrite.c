/* These are ordinary changes, so later snapshots keep what they replace. */
#include "fs/store/rewrite.h"

#include "meta/extent.h"
#include "meta/snapshot.h"
#include "meta/xattr.h"

#include <errno.h>
#include <sys/stat.h>

/* A name is stored again if only its cookie differs, or two in its directory could share one. */
static bool has_same_name(const struct version *version, const struct meta_name *like)
{
    const struct meta_name *name = version_find_name(version, like);

    return name && name->cookie == like->cookie;
}

static int rewrite_names(struct meta *meta, const struct version *present,
                         const struct version *wanted)
{
    int err = 0;

    for (size_t i = 0; i < present->name_count && !err; i++)
        if (!has_same_name(wanted, &present->names[i]))
            err = meta_dirent_delete(meta, present->names[i].dir, present->names[i].text);
    for (size_t i = 0; i < wanted->name_count && !err; i++) {
        const struct meta_name *name = &wanted->names[i];
        uint64_t dir = meta_live_ino(name->dir);

        if (has_same_name(present, name))
            continue;
        err = meta_dirent_delete(meta, dir, name->text);
        if (!err)
            err = meta_dirent_insert(meta, dir, name->text, present->inode.ino, name->cookie);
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

int rewrite_inode(struct meta *meta, const struct version *wanted, const char *target,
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
        err = meta_symlink_insert(meta, ino, target);
    if (!err)
        err = meta_cleanup_remove(meta, ino);
    if (!err)
        err = version_load(meta, META_LIVE_VIEW, ino, &present);
    if (!err)
        err = rewrite_names(meta, &present, wanted);
    if (!err)
        err = rewrite_xattrs(meta, &present, wanted);
    version_free(&present);
    return err;
}
