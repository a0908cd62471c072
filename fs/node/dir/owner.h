/* Who owns the files that are made on a directory node. */
#ifndef FS_NODE_DIR_OWNER_H
#define FS_NODE_DIR_OWNER_H

#include "fs/node/dir/private.h"

/* What root makes on a user's node must be that user's, or it would lock them out. */
void dir_find_owner(struct dir *dir);

/* Does nothing unless we are root and the owner is not. A filesystem that refuses owners is no
 * error. */
int dir_give_to_owner(const struct dir *dir, int fd);

#endif
