/* How the files of meta run SQL. Private to this folder. */
#ifndef META_SQL_H
#define META_SQL_H

#include "meta/private.h"

/* Whether a negative errno blames the machine, and so says nothing about what the file holds. */
bool sql_is_host_error(int err);

/* The value of one parameter of a statement. */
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

/* Store the appends that append.c has gathered. All of the following do this first. */
int sql_end_run(struct meta *meta);

/* Run a statement that changes rows. */
int sql_run(struct meta *meta, const char *text, const struct sql_value *args, size_t count);

/* Whether the last such statement has changed any. */
bool sql_changed_rows(struct meta *meta);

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

/* Finalize the cached statements, before their connection is closed. */
void sql_clear_cache(struct meta *meta);

#endif
