/* Checking and mending the tree, for fsck. */
#ifndef META_CHECK_H
#define META_CHECK_H

#include "meta/dirent.h"
#include "meta/meta.h"

/* Report all that is wrong with inodes, names, extents, snapshots and the segments' live bytes.
 * With `mend`, put it right, giving whatever has no name one in /lost+found; without, change no
 * row. Work that is listed in `cleanup` is no problem. Returns 0 if it ran to the end, whatever it
 * found. `problem` may hold a path, with any bytes in it. `report` must not use `meta`. */
int meta_check_tree(struct meta *meta, bool mend, struct timespec now,
                    void (*report)(void *arg, const char *problem, bool fixed), void *arg);

/* Check one inode's names, and those that it holds. It may be missing. If all that are at either
 * end of a changed name pass, only a cycle of directories can still be wrong with the tree.
 * *problem is NULL if there is none. */
int meta_check_inode(struct meta *meta, uint64_t ino, const char **problem);

#endif
