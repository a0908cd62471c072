/* The device that a directory node lies on. */
#ifndef FS_NODE_DIR_PLACE_H
#define FS_NODE_DIR_PLACE_H

#include "fs/node/dir/private.h"

/* `path` is the location or its nearest ancestor, and `st` describes it. The device is
 * remembered until it is forgotten at the next attach, since the kernel uses its numbers again. */
struct sys_device dir_device(struct dir *dir, const char *path, const struct sys_stat *st);
void dir_forget_device(struct dir *dir);

/* Fill in the probe's disk, drive, kind of filesystem and missing levels. */
void dir_describe_place(struct dir *dir, const char *path, const struct sys_stat *st,
                        struct node_probe *probe);

#endif
