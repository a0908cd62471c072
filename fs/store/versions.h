/* Comparing the tree, and one inode, as two views have them. See meta/snapshot.h for views. */
#ifndef FS_STORE_VERSIONS_H
#define FS_STORE_VERSIONS_H

#include "fs/base/ids.h"
#include "fs/store/store.h"
#include "meta/dirent.h"

/* Add the inodes that may differ between the views. This takes the lock for a batch at a time.
 * -ESTALE if one of the snapshots is deleted meanwhile. */
int versions_find_changed(struct store *store, uint64_t one_view, uint64_t other_view,
                          struct id_set *out);

struct version_xattr {
    char *name;
    void *value;
    size_t len;
};

/* An inode, and all that it has but its extents. */
struct version {
    bool exists; /* It is there, and has a name. Otherwise it has size 0, and no lists. */
    struct meta_inode inode; /* `ino` is set in any case. */
    char *target;            /* NULL unless it is a symbolic link. */
    struct meta_name *names; /* In order of directory and name. */
    size_t name_count;
    struct version_xattr *xattrs; /* In order of name. */
    size_t xattr_count;
};

/* Locked. Free *out even after a failure. */
int version_load(struct meta *meta, uint64_t view, uint64_t ino, struct version *out);
void version_free(struct version *version);

/* Its name in the same directory that is spelled the same, or NULL. */
const struct meta_name *version_find_name(const struct version *version,
                                          const struct meta_name *like);

/* Whether it has that name, at the same place in the directory's listing. */
bool version_has_name(const struct version *version, const struct meta_name *like);

/* Whether one could have turned into the other: they have the same type and target. */
bool versions_are_one_kind(const struct version *one, const struct version *other);

/* For names that were not loaded. False if it has one of them twice. */
bool version_sort_names(struct version *version);

bool versions_have_same_xattrs(const struct version *one, const struct version *other);

#endif
