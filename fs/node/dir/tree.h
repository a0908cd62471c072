/* The sub-directories of a directory node, and its list request. */
#ifndef FS_NODE_DIR_TREE_H
#define FS_NODE_DIR_TREE_H

#include "fs/node/dir/private.h"

enum missing_parents {
    PARENTS_MUST_EXIST,
    PARENTS_MADE, /* Each directory on the way is made if need be, and its entry is durable. */
};

/* Open the directory that holds `name`, and point *leaf at the name's last part. Returns a
 * descriptor or a negative errno. */
int dir_open_parent(struct dir *dir, const char *name, enum missing_parents missing,
                    const char **leaf);
void dir_close_parent(struct dir *dir, int parent); /* Takes an error in place of a descriptor. */

/* Make the names in the open directory `fd` durable. */
int dir_sync_entries(int fd);

/* Forget which sub-directories are durable. Only for a request that runs alone. */
void dir_forget_tree(struct dir *dir);
int dir_list(void *state, struct request *request);

/* Whether `path` is a sub-directory that the store's names call for. */
bool dir_is_ours(const char *path);

#endif
