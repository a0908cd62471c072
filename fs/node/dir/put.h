/* Storing a whole object on a directory node. See node.h for what each request promises. */
#ifndef FS_NODE_DIR_PUT_H
#define FS_NODE_DIR_PUT_H

#include "fs/node/dir/private.h"

int dir_put(void *state, struct request *request);
int dir_sync(void *state, struct request *request);

#endif
