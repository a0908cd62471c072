/* The back end for a node that is a directory. Only this header is for use outside the folder. */
#ifndef FS_NODE_DIR_DIR_H
#define FS_NODE_DIR_DIR_H

#include "fs/node/backend.h"

extern const struct backend dir_backend;

#endif
