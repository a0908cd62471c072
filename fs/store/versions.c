/* What a diff and a restore both need to know. */
#include "fs/store/versions.h"

#include "fs/base/interrupt.h"
#include "fs/base/util.h"
#include "fs/store/private.h"
#include "fs/store/rows.h"
#include "meta/compare.h"
#include "meta/snapshot.h"
#include "meta/xattr.h"

#include <errno.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

static void add_inode(void *set, uint64_t ino)
{
    id_set_add(set, ino);
}

int versions_find_changed(struct store *store, uint64_t one_view, uint64_t other_view,
                          struct id_set *out)
{
    struct meta_change_cursor cursor = {.one_view = one_view, .other_view = other_view};

    for (;;) {
        int err = meta_changed_inodes(store_lock_to_read(store), &cursor, add_inode, out);
        err = rows_result(store->rows, err);
        store_unlock(store);
        if (err || cursor.done)
            return err;
        if (interrupt_requested())
            return -EINTR;
        store_give_way(store);
    }
}

static int add_name(void *arg, const struct meta_name *name)
{
    struct version *version = arg;

    version->names = mem_grow(version->names, version->name_count, sizeof *name);
    version->names[version->name_count++] = *name;
    return 0;
}

static void add_xattr(void *arg, const char *name, size_t value_len)
{
    struct version *version = arg;

    version->xattrs = mem_grow(version->xattrs, version->xattr_count, sizeof *version->xattrs);
    version->xattrs[version->xattr_count++] = (struct version_xattr){
        .name = mem_printf("%s", name), .value = mem_zalloc(value_len + 1, 1), .len = value_len};
}

static int by_place(const void *a, const void *b)
{
    const struct meta_name *x = a, *y = b;

    if (meta_live_ino(x->dir) != meta_live_ino(y->dir))
        return meta_live_ino(x->dir) < meta_live_ino(y->dir) ? -1 : 1;
    return strcmp(x->text, y->text);
}

bool version_sort_names(struct version *version)
{
    if (version->name_count > 1)
        qsort(version->names, version->name_count, sizeof *version->names, by_place);
    for (size_t i = 1; i < version->name_count; i++)
        if (by_place(&version->names[i - 1], &version->names[i]) == 0)
            return false;
    return true;
}

int version_load(struct meta *meta, uint64_t view, uint64_t ino, struct version *out)
{
    *out = (struct version){0};
    ino = meta_ino_in(view, ino);

    /* Asking for the names first tells a deleted snapshot from a missing inode. */
    int err = meta_inode_names(meta, ino, add_name, out);
    if (!err)
        err = meta_inode_get(meta, ino, &out->inode);
    if (err == -ENOENT || (!err && out->inode.nlink == 0)) {
        version_free(out);
        out->inode.ino = ino;
        return 0;
    }
    if (err)
        return err;

    out->exists = true;
    if (!version_sort_names(out))
        return -EUCLEAN;
    if (S_ISLNK(out->inode.mode)) {
        out->target = mem_zalloc(PATH_MAX, 1);
        err = meta_symlink_get(meta, ino, out->target, PATH_MAX);
    }
    if (err)
        return err == -ENOENT ? -EUCLEAN : err;
    err = meta_xattrs(meta, ino, add_xattr, out);
    for (size_t i = 0; i < out->xattr_count && !err; i++) {
        const struct version_xattr *xattr = &out->xattrs[i];
        size_t len;

        err = meta_xattr_get(meta, ino, xattr->name, xattr->value, xattr->len, &len);
    }
    return err;
}

void version_free(struct version *version)
{
    for (size_t i = 0; i < version->xattr_count; i++) {
        free(version->xattrs[i].name);
        free(version->xattrs[i].value);
    }
    free(version->xattrs);
    free(version->names);
    free(version->target);
    *version = (struct version){0};
}

const struct meta_name *version_find_name(const struct version *version,
                                          const struct meta_name *like)
{
    if (version->name_count == 0)
        return NULL;
    return bsearch(like, version->names, version->name_count, sizeof *like, by_place);
}

bool version_has_name(const struct version *version, const struct meta_name *like)
{
    const struct meta_name *name = version_find_name(version, like);

    return name && name->cookie == like->cookie;
}

bool versions_are_one_kind(const struct version *one, const struct version *other)
{
    if ((one->inode.mode & S_IFMT) != (other->inode.mode & S_IFMT))
        return false;
    return !one->target || !other->target || strcmp(one->target, other->target) == 0;
}

bool versions_have_same_xattrs(const struct version *one, const struct version *other)
{
    if (one->xattr_count != other->xattr_count)
        return false;
    for (size_t i = 0; i < one->xattr_count; i++) {
        const struct version_xattr *x = &one->xattrs[i], *y = &other->xattrs[i];

        if (strcmp(x->name, y->name) != 0 || x->len != y->len ||
            memcmp(x->value, y->value, x->len) != 0)
            return false;
    }
    return true;
}
