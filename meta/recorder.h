/* Noting which rows change, and making a changeset of them. Private to this folder.
 *
 * SQLite's session extension does the same, and its changesets are the format. But a session is
 * good for only one, and compiles three statements for each table in it. For the few rows of an
 * fsync that was most of the work. A recorder lasts as long as its connection.
 *
 * These return SQLite's results. */
#ifndef META_RECORDER_H
#define META_RECORDER_H

#include "meta/private.h"

/* It takes the connection's pre-update hook, and starts out paused. */
int recorder_open(sqlite3 *db, struct recorder **out);
void recorder_close(struct recorder *recorder); /* Before its connection is closed. Takes NULL. */

/* Have `listener` called from the hook for every change, also while the recorder is paused. If it
 * fails, so does the next recorder_take. */
typedef int recorder_listener(void *arg, const char *table, int operation, int64_t old_rowid,
                              int64_t new_rowid);
void recorder_set_listener(struct recorder *recorder, recorder_listener *listener, void *arg);

/* Record this table too. The first columns are its key, and the name outlives the recorder. */
int recorder_add_table(struct recorder *recorder, const char *name);

/* Both forget what has been recorded. */
void recorder_start(struct recorder *recorder);
void recorder_pause(struct recorder *recorder);

/* Make a changeset of what has been recorded, for the caller to free, and start afresh. It is not
 * NULL even if it is empty. `between_rows` may run queries, and stops the work with any result but
 * SQLITE_OK. After a failure, some changes are lost. */
int recorder_take(struct recorder *recorder, int (*between_rows)(void *arg), void *arg,
                  uint8_t **changes, size_t *len);

#endif
