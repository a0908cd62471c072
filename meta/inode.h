/* Inodes, their numbers, the targets of symbolic links, and work left to do on them. */
#ifndef META_INODE_H
#define META_INODE_H

#include "meta/meta.h"

struct meta_inode {
    uint64_t ino, generation;
    uint32_t mode, uid, gid;
    uint64_t nlink, rdev, size;
    uint64_t allocated; /* The sum of the lengths of its extents. */
    struct timespec atime, mtime, ctime;
    uint64_t parent, next_cookie; /* Of a directory. */
};

int meta_inode_get(struct meta *meta, uint64_t ino, struct meta_inode *out); /* Or -ENOENT. */
int meta_inode_insert(struct meta *meta, const struct meta_inode *inode);
int meta_inode_update(struct meta *meta, const struct meta_inode *inode);

/* For a new access time, which does not count as a change of the tree. */
int meta_inode_update_quietly(struct meta *meta, const struct meta_inode *inode);

/* With its target, extended attributes and cleanup row. It must have no extents, and have been
 * stored without names. */
int meta_inode_delete(struct meta *meta, const struct meta_inode *inode);

/* One of its names is about to change, or one that it holds, and the caller may not be going to
 * store it. It must count as changed all the same. It need not exist. */
int meta_inode_note_change(struct meta *meta, uint64_t ino);

/* The first number above `after` that an inode has, in any view; or -ENOENT. */
int meta_inode_next(struct meta *meta, uint64_t after, uint64_t *ino);

int meta_inode_count(struct meta *meta, uint64_t *count);

/* Take `count` inode numbers, from *first on, that nothing has had before. -ENOSPC if they
 * are used up. */
int meta_inode_reserve(struct meta *meta, uint64_t count, uint64_t *first);

/* The first number that is not taken; and taking all below `limit`, if they are not. */
int meta_inode_limit(struct meta *meta, uint64_t *limit);
int meta_inode_raise_limit(struct meta *meta, uint64_t limit);

int meta_symlink_insert(struct meta *meta, uint64_t ino, const char *target);

/* -ENOENT if there is none, or if it does not fit with its NUL. */
int meta_symlink_get(struct meta *meta, uint64_t ino, char *target, size_t size);

/* The inodes to delete, if their nlink is 0, or else to trim to their size. */
int meta_cleanup_add(struct meta *meta, uint64_t ino);
int meta_cleanup_remove(struct meta *meta, uint64_t ino);

/* The first of them above `after`, or -ENOENT. */
int meta_cleanup_next(struct meta *meta, uint64_t after, struct meta_inode *out);

#endif
