/* The sub-directories of a directory node, and its list request. */
#ifndef FS_NODE_DIR_TREE_H
#define FS_NODE_DIR_TREE_H

#include "fs/node/dir/private.h"

/* Open the directory that holds `name`, and point *leaf at the name's last part. */
int dir_open_parent(struct dir *dir, const char *name, bool make, const char **leaf);
void dir_close_parent(struct dir *dir, int parent); /* Takes an error in place of a descriptor. */
int dir_sync_entries(int fd);
void dir_forget_tree(struct dir *dir);
int dir_list(void *state, struct request *request);

/* Whether `path` is a sub-directory that the store's names call for. */
bool dir_is_ours(const char *path);

#endif
