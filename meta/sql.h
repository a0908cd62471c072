/* How the files of meta run SQL. Private to this folder. */
#ifndef META_SQL_H
#define META_SQL_H

#define SQLITE_ENABLE_SESSION 1
#define SQLITE_ENABLE_PREUPDATE_HOOK 1

#include "meta/meta.h"

#include <sqlite3.h>

#define SQL_CACHE_SLOTS 256
#define SCHEMA_APPLICATION_ID 1346848583 /* "PGGG" */

struct unsaved;

struct meta {
    sqlite3 *db;
    sqlite3 *reader; /* For images: a second connection, which never writes. */
    sqlite3_session *recorder;
    int64_t changes_at_cut;
    struct unsaved *unsaved, *unsaved_last; /* The changesets since the last save. */
    size_t unsaved_bytes;
    int log_frames, checked_frames; /* Since the log was last folded whole. */
    bool failed;
    int cause; /* Of that failure, as a negative errno. */
    char error[256];
    struct {
        const char *text;
        sqlite3_stmt *stmt;
    } cache[SQL_CACHE_SLOTS];
};

/* The tables that the journal records and a checkpoint holds. The order is format. */
extern const char *const schema_tables[];
extern const unsigned schema_table_count;
/* The last part of an extent's key, and the test for the extent that parameters 1 and 2 name. */
#define EXTENT_SPREAD(start) start " % 65521"
#define EXTENT_KEY "ino = ?1 AND start = ?2 AND spread = " EXTENT_SPREAD("?2")

bool sql_is_host_error(int err); /* It says nothing about what the file holds. */

void fold_when_due(struct meta *meta);
int fold_log(struct meta *meta); /* As far as readers allow. Returns SQLite's result. */
void fold_prepare_close(struct meta *meta);

int schema_format(struct meta *meta); /* The header of an empty file, before it has a log. */
int schema_create(struct meta *meta);
int schema_verify(struct meta *meta);

int changes_start(struct meta *meta);
void changes_free(struct meta *meta);

struct sql_value {
    enum {
        SQL_IS_INT,
        SQL_IS_BLOB
    } type;
    int64_t number; /* The value, or the blob's length. */
    const void *blob;
};

#define SQL_INT(value) ((struct sql_value){SQL_IS_INT, (int64_t)(value), NULL})
#define SQL_BLOB(data, len) ((struct sql_value){SQL_IS_BLOB, (int64_t)(len), (data)})

/* The values of a statement's parameters, in order. Blobs must outlast its use. */
#define SQL_ARGS(...)                                                                              \
    (const struct sql_value[]){__VA_ARGS__},                                                       \
        sizeof((const struct sql_value[]){__VA_ARGS__}) / sizeof(struct sql_value)
#define SQL_NO_ARGS NULL, 0

/* `text` is a string constant in all of these: statements are cached by its address. */

/* Run a statement that changes rows. */
int sql_run(struct meta *meta, const char *text, const struct sql_value *args, size_t count);

/* Call `row` for each row until it returns non-zero. A negative result is passed on; a positive one
 * only stops. `row` may run other statements, but not this one. */
int sql_each(struct meta *meta, const char *text, const struct sql_value *args, size_t count,
             int (*row)(sqlite3_stmt *stmt, void *arg), void *arg);

/* The same for the first row alone: -ENOENT if there is none. */
int sql_first(struct meta *meta, const char *text, const struct sql_value *args, size_t count,
              int (*row)(sqlite3_stmt *stmt, void *arg), void *arg);

/* The first column of the first row: -ENOENT if there is none. */
int sql_number(struct meta *meta, const char *text, const struct sql_value *args, size_t count,
               uint64_t *out);

/* Run statements that are not worth caching. */
int sql_script(struct meta *meta, const char *text);

static inline uint64_t sql_u64(sqlite3_stmt *stmt, int column)
{
    return (uint64_t)sqlite3_column_int64(stmt, column);
}

/* Turn an SQLite result into an errno. An error is noted, and sticks. */
int sql_result(struct meta *meta, int result);

/* Note a failure that SQLite did not report, and return err. */
int sql_refuse(struct meta *meta, int err, const char *why);

void sql_clear_cache(struct meta *meta);

#endif
