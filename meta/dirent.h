/* Names. Each has a cookie, unique in its directory, which fixes its place in a listing. */
#ifndef META_DIRENT_H
#define META_DIRENT_H

#include "meta/inode.h"

#define META_NAME_MAX 255
#define META_FIRST_COOKIE 3 /* After those of "." and "..", which have no rows. */

/* -ENOENT if there is no such name, -EUCLEAN if its inode is missing. */
int meta_dirent_get(struct meta *meta, uint64_t dir, const char *name, struct meta_inode *inode,
                    uint64_t *cookie);
int meta_dirent_insert(struct meta *meta, uint64_t dir, const char *name, uint64_t ino,
                       uint64_t cookie);
int meta_dirent_repoint(struct meta *meta, uint64_t dir, const char *name, uint64_t ino);
int meta_dirent_delete(struct meta *meta, uint64_t dir, const char *name);

/* -ENOTEMPTY if it holds a name. */
int meta_dir_check_empty(struct meta *meta, uint64_t dir);

/* Returns 0 to go on, a positive number to stop, or a negative errno. It changes no row. */
typedef int meta_dirent_visitor(void *arg, const char *name, const struct meta_inode *inode,
                                uint64_t cookie);

/* In order of cookie, from the first above `after`. */
int meta_dirents(struct meta *meta, uint64_t dir, uint64_t after, meta_dirent_visitor *visit,
                 void *arg);

struct meta_name {
    uint64_t dir, cookie;
    char text[META_NAME_MAX + 1];
};

/* Returns 0 to go on, a positive number to stop, or a negative errno. It changes no row. */
typedef int meta_name_visitor(void *arg, const struct meta_name *name);

int meta_inode_names(struct meta *meta, uint64_t ino, meta_name_visitor *visit, void *arg);

/* Follow names up from `ino`, which is visited first, as far as they lead. *top is where that ends:
 * at the root, at an inode without a name, or, with -ELOOP, at one that is its own ancestor.
 * `visit` may be NULL, and returns 0 or a negative errno. */
int meta_climb(struct meta *meta, uint64_t ino,
               int (*visit)(void *arg, uint64_t ino, const char *name), void *arg, uint64_t *top);

/* Visit each path from the root to an inode, such as "/a/b". There is none if it is unlinked, or
 * cut off in a damaged tree. `visit` returns 0 to go on, a positive number to stop, or a negative
 * errno, and changes no row. */
int meta_inode_paths(struct meta *meta, uint64_t ino, int (*visit)(void *arg, const char *path),
                     void *arg);

/* The same for one of those names. */
int meta_name_path(struct meta *meta, const struct meta_name *name,
                   int (*visit)(void *arg, const char *path), void *arg);

int meta_inode_name_count(struct meta *meta, uint64_t ino, uint64_t *count);

#endif
