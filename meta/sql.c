/* Running statements, and turning SQLite's results into errnos. The first failure is kept in struct
 * meta, with its words, for the caller to report. */
#include "meta/sql.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

/* Later failures are mostly effects of the first, so only its words are kept. */
int sql_refuse(struct meta *meta, int err, const char *why)
{
    if (!meta->failed) {
        snprintf(meta->error, sizeof meta->error, "%s", why);
        meta->cause = err;
    }
    meta->failed = true;
    return err;
}

bool sql_is_host_error(int err)
{
    return err == -EACCES || err == -EPERM || err == -EROFS || err == -EMFILE || err == -ENFILE ||
           err == -ENOMEM || err == -ENOSPC || err == -EDQUOT || err == -ENOLCK || err == -EBUSY;
}

int sql_result(struct meta *meta, int result)
{
    int err = -EIO, cause;

    /* The low byte of an extended result is its kind. */
    switch (result & 0xff) {
    case SQLITE_OK:
    case SQLITE_ROW:
    case SQLITE_DONE:
        return 0;
    case SQLITE_NOTADB:
        err = -EMEDIUMTYPE;
        break;
    case SQLITE_CORRUPT:
        err = -EUCLEAN;
        break;
    case SQLITE_FULL:
        err = -ENOSPC;
        break;
    case SQLITE_NOMEM:
        err = -ENOMEM;
        break;
    case SQLITE_READONLY:
    case SQLITE_PERM:
        return sql_refuse(meta, -EACCES, strerror(EACCES));
    case SQLITE_BUSY:
        err = -EBUSY;
        break;
    case SQLITE_CANTOPEN:
    case SQLITE_IOERR:
        cause = meta->db ? sqlite3_system_errno(meta->db) : 0;
        if (sql_is_host_error(-cause))
            return sql_refuse(meta, -cause, strerror(cause));
        break;
    default:
        break;
    }
    /* The connection's message is the more exact, but it may be about another call. */
    bool current = meta->db && (sqlite3_errcode(meta->db) & 0xff) == (result & 0xff);
    return sql_refuse(meta, err, current ? sqlite3_errmsg(meta->db) : sqlite3_errstr(result));
}

/* Find the statement in the cache, or else prepare it into the first free slot after its hash. */
static int prepare(struct meta *meta, const char *text, sqlite3_stmt **out)
{
    size_t slot = (size_t)((uintptr_t)text * UINT64_C(0x9e3779b97f4a7c15) >> 40);

    for (size_t tried = 0; tried < SQL_CACHE_SLOTS; tried++, slot++) {
        slot %= SQL_CACHE_SLOTS;
        if (!meta->cache[slot].text) {
            int err =
                sql_result(meta, sqlite3_prepare_v3(meta->db, text, -1, SQLITE_PREPARE_PERSISTENT,
                                                    &meta->cache[slot].stmt, NULL));
            if (err)
                return err;
            meta->cache[slot].text = text;
        }
        if (meta->cache[slot].text == text) {
            *out = meta->cache[slot].stmt;
            return 0;
        }
    }
    return sql_refuse(meta, -EIO, "the statement cache is full");
}

static int bind_value(sqlite3_stmt *stmt, int parameter, const struct sql_value *value)
{
    if (value->type == SQL_IS_INT)
        return sqlite3_bind_int64(stmt, parameter, value->number);
    /* A NULL pointer would bind NULL rather than an empty blob. */
    const void *blob = value->blob ? value->blob : "";
    return sqlite3_bind_blob64(stmt, parameter, blob, (uint64_t)value->number, SQLITE_STATIC);
}

int sql_end_run(struct meta *meta)
{
    int (*end_run)(struct meta * meta) = meta->end_run;

    meta->end_run = NULL; /* It runs statements itself. */
    return end_run ? end_run(meta) : 0;
}

enum row_limit {
    FIRST_ROW,
    ALL_ROWS,
};

static int prepare_and_bind(struct meta *meta, const char *text, const struct sql_value *args,
                            size_t count, sqlite3_stmt **out)
{
    /* A failure leaves a writer's rows half changed, or rolled back: none of them is true now. */
    if (meta->failed && !sqlite3_db_readonly(meta->db, "main"))
        return -EIO;

    int err = sql_end_run(meta);
    if (!err)
        err = prepare(meta, text, out);
    for (size_t i = 0; i < count && !err; i++)
        err = sql_result(meta, bind_value(*out, (int)i + 1, &args[i]));
    return err;
}

/* Returns 1 if there was a row, 0 if not, or a negative errno. */
static int step_rows(struct meta *meta, sqlite3_stmt *stmt, enum row_limit limit,
                     int (*row)(sqlite3_stmt *stmt, void *arg), void *arg)
{
    int seen = 0, stop = 0;

    while (!stop) {
        int result = sqlite3_step(stmt);
        if (result != SQLITE_ROW) {
            stop = sql_result(meta, result);
            break;
        }
        seen = 1;
        if (row)
            stop = row(stmt, arg);
        if (limit == FIRST_ROW)
            break;
    }
    (void)sqlite3_reset(stmt); /* It repeats the error of the last step. */
    return stop < 0 ? stop : seen;
}

int sql_each(struct meta *meta, const char *text, const struct sql_value *args, size_t count,
             int (*row)(sqlite3_stmt *stmt, void *arg), void *arg)
{
    sqlite3_stmt *stmt = NULL;
    int result = prepare_and_bind(meta, text, args, count, &stmt);

    if (!result)
        result = step_rows(meta, stmt, ALL_ROWS, row, arg);
    return result < 0 ? result : 0;
}

int sql_run(struct meta *meta, const char *text, const struct sql_value *args, size_t count)
{
    return meta->failed ? -EIO : sql_each(meta, text, args, count, NULL, NULL);
}

bool sql_changed_rows(struct meta *meta)
{
    return sqlite3_changes(meta->db) > 0;
}

int sql_first(struct meta *meta, const char *text, const struct sql_value *args, size_t count,
              int (*row)(sqlite3_stmt *stmt, void *arg), void *arg)
{
    sqlite3_stmt *stmt = NULL;
    int result = prepare_and_bind(meta, text, args, count, &stmt);

    if (!result)
        result = step_rows(meta, stmt, FIRST_ROW, row, arg);
    if (result < 0)
        return result;
    return result == 0 ? -ENOENT : 0;
}

static int take_number(sqlite3_stmt *stmt, void *arg)
{
    *(uint64_t *)arg = sql_u64(stmt, 0);
    return 0;
}

int sql_number(struct meta *meta, const char *text, const struct sql_value *args, size_t count,
               uint64_t *out)
{
    return sql_first(meta, text, args, count, take_number, out);
}

int sql_script(struct meta *meta, const char *text)
{
    int err = sql_end_run(meta);

    return err ? err : sql_result(meta, sqlite3_exec(meta->db, text, NULL, NULL, NULL));
}

void sql_clear_cache(struct meta *meta)
{
    for (size_t slot = 0; slot < SQL_CACHE_SLOTS; slot++) {
        (void)sqlite3_finalize(meta->cache[slot].stmt); /* It repeats an earlier error. */
        meta->cache[slot].stmt = NULL;
        meta->cache[slot].text = NULL;
    }
}
