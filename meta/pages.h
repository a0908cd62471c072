/* A checksum on every page of the volume file, or encryption in its place. Private to this folder.
 */
#ifndef META_PAGES_H
#define META_PAGES_H

#include "meta/encryption.h"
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
    PAGES_LOCKINGS,
};

/* The name of the VFS that keeps them, with or without file locks. NULL if it cannot be had. */
const char *pages_vfs(enum pages_locking locking);

/* The same VFSs for one encrypted database, with its log and its temporary copy. They refuse to
 * open any other kind of file, so rollback journals and sorting have to stay in memory. */
struct pages_keyed;

struct pages_keyed *pages_keyed_new(const struct meta_cipher *cipher); /* NULL on failure. */
void pages_keyed_free(struct pages_keyed *keyed); /* After its connections. Takes NULL. */
const char *pages_keyed_vfs(const struct pages_keyed *keyed, enum pages_locking locking);

/* How many bytes SQLite is to leave alone at the end of each page. */
int pages_reserved_bytes(const struct meta *meta);

/* The system's own methods, for a file that any of these VFSs has opened. */
struct sqlite3_file;
const struct sqlite3_io_methods *pages_stored_methods(const struct sqlite3_file *file);

/* Give a writer its spool, and put that between both of its connections and their files. */
int pages_add_spool(struct meta *meta);

/* Read one of the log's frames, counted from 0, and verify it. Returns SQLite's result. Other
 * threads may read rows meanwhile. */
int pages_check_frame(struct meta *meta, int frame);

#endif
