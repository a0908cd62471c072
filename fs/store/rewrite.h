/* Making one inode of the live tree equal to a version of it, as a restore or a receive does for
 * each that has changed. The tree is whole again only once all of them have been dealt with, so
 * nobody else may be using it. All of these are called locked, and may be repeated after a crash.
 */
#ifndef FS_STORE_REWRITE_H
#define FS_STORE_REWRITE_H

#include "fs/store/versions.h"

/* Take its names, and then a batch of its extents. Once it has none it is deleted, and *gone. */
int rewrite_remove(struct meta *meta, uint64_t ino, bool *gone);

/* Whether what has its number is of another kind, and has to be removed first. A volume that has
 * received streams may have had two inodes with one number. */
int rewrite_must_remove(struct meta *meta, const struct version *wanted, bool *must);

enum rewrite_part {
    REWRITE_NAMES = 1 << 0,
    REWRITE_XATTRS = 1 << 1,
};

/* Make the inode if it is missing, and give it the fields of `wanted`, and those parts. Names that
 * other inodes have are taken from them. Its extents stay, even those past its new size, and *out
 * is how it is stored. */
int rewrite_inode(struct meta *meta, const struct version *wanted, unsigned parts,
                  struct meta_inode *out);

#endif
