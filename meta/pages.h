/* A checksum on every page of the volume file. Private to this folder. */
#ifndef META_PAGES_H
#define META_PAGES_H

#include <stdbool.h>
#include <stdint.h>

#define PAGE_BYTES 4096
#define PAGE_SUM_BYTES 4 /* At a page's end, where SQLite is told to leave them alone. */

/* The log is a header and then frames, each a header and a page. */
#define LOG_HEADER_BYTES 32
#define LOG_FRAME_HEADER_BYTES 24
#define LOG_FRAME_BYTES (LOG_FRAME_HEADER_BYTES + PAGE_BYTES)
#define LOG_PAGE_AT(frame)                                                                         \
    (LOG_HEADER_BYTES + LOG_FRAME_HEADER_BYTES + (int64_t)(frame)*LOG_FRAME_BYTES)

enum pages_locking {
    PAGES_UNLOCKED,
    PAGES_LOCKED,
};

/* The name of the VFS that keeps them, with or without file locks. NULL if it cannot be had. */
const char *pages_vfs(enum pages_locking locking);

#endif
