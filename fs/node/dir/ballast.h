/* Room that a directory node holds in files, to give up when its disk is full. */
#ifndef FS_NODE_DIR_BALLAST_H
#define FS_NODE_DIR_BALLAST_H

#include "fs/node/dir/private.h"

/* Make the ballast request->bytes long. Finding no room for it is no error: request->len is then
 * 0. */
int dir_keep_ballast(struct dir *dir, struct request *request);

/* Make room for a write that was refused, and has been tried again `retries` times. Returns whether
 * to try it once more. */
bool dir_spend_ballast(struct dir *dir, struct request *request, unsigned retries);

#endif
