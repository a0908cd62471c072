/* The spool as pages.c, fold.c and open.c use it: see spool.h. Private to this folder. */
#ifndef META_SPOOL_IO_H
#define META_SPOOL_IO_H

#include "meta/private.h"

enum spool_file {
    SPOOL_DATABASE,
    SPOOL_LOG,
    SPOOL_FILES,
};

/* For a writer's database, whose log is open. Returns 0 or a negative errno. */
int spool_open(sqlite3 *db, struct spool **out);

/* Drops what was not written. Close the connections first: closing any descriptor of a file gives
 * up all of the process's locks on it. Takes NULL. */
void spool_close(struct spool *spool);

/* The next five stand before SQLite's own methods, and return SQLite's results, or this where the
 * spool has no part in the call, which should then go to the file. */
#define SPOOL_PASS SQLITE_NOTFOUND

int spool_read(struct spool *spool, enum spool_file file, void *data, size_t len, int64_t offset);
int spool_write(struct spool *spool, enum spool_file file, const void *data, size_t len,
                int64_t offset);
int spool_truncate(struct spool *spool, enum spool_file file, int64_t size);
int spool_sync(struct spool *spool, enum spool_file file);
int spool_size(struct spool *spool, enum spool_file file, int64_t *size);

/* SQLite has synced the log itself, and with that the log's name. Nothing is spooled before. */
void spool_note_log_synced(struct spool *spool);

/* Like spool_read, but it never passes. SQLite's handles are for one thread at a time, and this
 * uses none of them. */
int spool_read_through(struct spool *spool, enum spool_file file, void *data, size_t len,
                       int64_t offset);

#define SPOOL_STEP_BYTES 128 /* At most what a write takes in the spool, beside its data. */

/* During a save, write what has been spooled if `bytes` more would not fit. */
void spool_make_room(struct spool *spool, size_t bytes);

#endif
