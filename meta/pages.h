/* A checksum on every page of the volume file. Private to this folder. */
#ifndef META_PAGES_H
#define META_PAGES_H

#include <stdbool.h>

#define PAGE_BYTES 4096
#define PAGE_SUM_BYTES 4 /* At a page's end, where SQLite is told to leave them alone. */

/* The name of the VFS that keeps them, with or without file locks. NULL if it cannot be had. */
const char *pages_vfs(bool locking);

#endif
