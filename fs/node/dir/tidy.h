/* A directory node's housekeeping, and its ballast request. */
#ifndef FS_NODE_DIR_TIDY_H
#define FS_NODE_DIR_TIDY_H

#include "fs/node/dir/private.h"

/* Remove the temporaries that a crash has left, unless that has been done since the attach. */
int dir_sweep_once(struct dir *dir);
int dir_set_ballast(void *state, struct request *request);

#endif
