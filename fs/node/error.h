/* What an errno from a node says about that node's disk. */
#ifndef FS_NODE_ERROR_H
#define FS_NODE_ERROR_H

#include <stdbool.h>

/* Errors that say nothing about the disk. A shortage is of this machine's descriptors or memory,
 * and passes. A denial comes from permissions, and lasts until somebody changes them. */
bool node_error_is_shortage(int err);
bool node_error_is_denial(int err);

/* Whether a failed call shows a fault of the disk, and not of the host or of what was asked. */
bool error_is_from_disk(int err);

#endif
