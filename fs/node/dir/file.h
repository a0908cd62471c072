/* What puts and appends both do with a file. */
#ifndef FS_NODE_DIR_FILE_H
#define FS_NODE_DIR_FILE_H

#include "fs/node/dir/private.h"

#define NEW_FILE (O_WRONLY | O_CREAT | O_EXCL)

/* Go on through the page cache with this file. */
int file_stop_direct(struct open_file *file);

/* Uses up `parts`. */
int file_write_all(struct open_file *file, struct iovec *parts, unsigned count, uint64_t offset);

/* Make an empty file, in place of any of that name. Returns a descriptor of its directory, which
 * the caller must sync, or a negative errno. */
int dir_create_object(struct dir *dir, const char *name, struct open_file **out);

/* -ESTALE if the name leads to another file. */
int dir_find_file(struct dir *dir, const char *name, const struct open_file *file);

/* Rule 3 of private.h. The file has been synced, but somebody may have deleted it, or wiped the
 * node, while we wrote. The write counts only if its name still leads to it. */
int dir_check_written(struct dir *dir, struct request *request, const struct open_file *file);

/* The name may now lead to another file, or to none. */
void dir_drop_cached_files(struct dir *dir, const char *name);

#endif
