/* The requests of a directory node that name one object, but for puts. See node.h for what each
 * promises. */
#ifndef FS_NODE_DIR_OBJECT_H
#define FS_NODE_DIR_OBJECT_H

#include "fs/node/dir/private.h"

int dir_append(void *state, struct request *request);
int dir_read(void *state, struct request *request);
int dir_remove(void *state, struct request *request);

#endif
