/* A checksum on every page of the volume file. Private to this folder. */
#ifndef META_PAGES_H
#define META_PAGES_H

#include "meta/meta.h"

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
    PAGES_NEVER_WRITTEN, /* Unlocked. Files are opened to be read, but SQLite is not told so. */
};

/* The name of the VFS that keeps them, with or without file locks. NULL if it cannot be had. */
const char *pages_vfs(enum pages_locking locking);

/* Give a writer its spool, and put that between both of its connections and their files. */
int pages_add_spool(struct meta *meta);

/* Read one of the log's frames, counted from 0, and verify it. Returns SQLite's result. Other
 * threads may read rows meanwhile. */
int pages_check_frame(struct meta *meta, int frame);

#endif
