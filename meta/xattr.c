/* The rows of extended attributes. What a name or a value may be is for fs/files to check. */
#include "meta/xattr.h"

#include "meta/sql.h"

#include <errno.h>
#include <string.h>

struct value {
    void *out;
    size_t size, *len;
};

static int take_value(sqlite3_stmt *stmt, void *arg)
{
    const struct value *value = arg;
    const void *bytes = sqlite3_column_blob(stmt, 0);

    *value->len = (size_t)sqlite3_column_bytes(stmt, 0);
    if (*value->len && *value->len <= value->size)
        memcpy(value->out, bytes, *value->len);
    return 0;
}

int meta_xattr_get(struct meta *meta, uint64_t ino, const char *name, void *value, size_t size,
                   size_t *len)
{
    int err = sql_first(meta, "SELECT value FROM xattr WHERE ino = ? AND name = ?",
                        SQL_ARGS(SQL_INT(ino), SQL_BLOB(name, strlen(name))), take_value,
                        &(struct value){value, size, len});
    return err == -ENOENT ? -ENODATA : err;
}

int meta_xattr_set(struct meta *meta, uint64_t ino, const char *name, const void *value, size_t len)
{
    return sql_run(meta,
                   "INSERT INTO xattr VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET value = ?3",
                   SQL_ARGS(SQL_INT(ino), SQL_BLOB(name, strlen(name)), SQL_BLOB(value, len)));
}

int meta_xattr_delete(struct meta *meta, uint64_t ino, const char *name)
{
    return sql_run(meta, "DELETE FROM xattr WHERE ino = ? AND name = ?",
                   SQL_ARGS(SQL_INT(ino), SQL_BLOB(name, strlen(name))));
}

struct listing {
    void (*visit)(void *arg, const char *name, size_t value_len);
    void *arg;
};

static int list_row(sqlite3_stmt *stmt, void *arg)
{
    const struct listing *listing = arg;
    const char *name = (const char *)sqlite3_column_text(stmt, 0);

    if (!name)
        return -ENOMEM;
    listing->visit(listing->arg, name, (size_t)sql_u64(stmt, 1));
    return 0;
}

int meta_xattrs(struct meta *meta, uint64_t ino,
                void (*visit)(void *arg, const char *name, size_t value_len), void *arg)
{
    return sql_each(meta, "SELECT name, length(value) FROM xattr WHERE ino = ? ORDER BY name",
                    SQL_ARGS(SQL_INT(ino)), list_row, &(struct listing){visit, arg});
}
