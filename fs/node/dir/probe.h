/* The probe request of a directory node. */
#ifndef FS_NODE_DIR_PROBE_H
#define FS_NODE_DIR_PROBE_H

#include "fs/node/dir/private.h"

int dir_probe(void *state, struct request *request);

#endif
