/* Whether a directory node is still there, and what a failed call on it means. */
#ifndef FS_NODE_DIR_CHECK_H
#define FS_NODE_DIR_CHECK_H

#include "fs/node/dir/private.h"

/* Each gives -ENODEV, with the cause in the request, unless what it checks holds. */
int dir_check_attached(struct dir *dir, struct request *request);
int dir_check_labelled(struct dir *dir, struct request *request); /* And attached. */
int dir_check_writable(struct dir *dir, struct request *request); /* Or -EROFS. Makes no call. */

/* Record that `step` failed with `err`. If the node has gone or its disk is dead, the error is
 * -ENODEV instead. */
int dir_fail(struct dir *dir, struct request *request, int err, const char *step);

#endif
