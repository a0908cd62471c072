/* The rows of extended attributes. What a name or a value may be is for fs/files to check. */
#include "meta/xattr.h"

#include "meta/past.h"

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

/* The attributes of inode ?1 that snapshot ?2 sees, among those that `which` picks. */
#define XATTRS_SEEN(columns, which)                                                                \
    "SELECT " columns " FROM xattr WHERE ino = ?1 AND born <= ?2" which " UNION ALL"               \
    " SELECT " columns " FROM past_xattr WHERE ino = ?1 AND born <= ?2 AND died > ?2" which

int meta_xattr_get(struct meta *meta, uint64_t ino, const char *name, void *value, size_t size,
                   size_t *len)
{
    struct value out = {value, size, len};
    struct past_place place;

    int err = past_locate(meta, ino, &place);
    if (err)
        return err;
    if (place.view == META_LIVE_VIEW)
        err = sql_first(meta, "SELECT value FROM xattr WHERE ino = ? AND name = ?",
                        SQL_ARGS(SQL_INT(ino), SQL_BLOB(name, strlen(name))), take_value, &out);
    else
        err = sql_first(
            meta, XATTRS_SEEN("value", " AND name = ?3"),
            SQL_ARGS(SQL_INT(place.ino), SQL_INT(place.snapshot), SQL_BLOB(name, strlen(name))),
            take_value, &out);
    return err == -ENOENT ? -ENODATA : err;
}

int meta_xattr_set(struct meta *meta, uint64_t ino, const char *name, const void *value, size_t len)
{
    int err = past_load(meta);
    if (!err)
        err = past_keep_xattr(meta, ino, name);
    if (err)
        return err;

    struct sql_value args[] = {SQL_INT(ino), SQL_BLOB(name, strlen(name)), SQL_BLOB(value, len),
                               SQL_INT(meta->past.now)};
    if (meta->past.now == 0)
        return sql_run(meta,
                       "INSERT INTO xattr (ino, name, value) VALUES (?1, ?2, ?3)"
                       " ON CONFLICT DO UPDATE SET value = ?3",
                       args, 3);
    return sql_run(meta,
                   "INSERT INTO xattr VALUES (?1, ?2, ?3, ?4)"
                   " ON CONFLICT DO UPDATE SET value = ?3, born = ?4",
                   args, 4);
}

int meta_xattr_delete(struct meta *meta, uint64_t ino, const char *name)
{
    int err = past_load(meta);

    if (!err)
        err = past_keep_xattr(meta, ino, name);
    if (err)
        return err;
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
    struct listing listing = {visit, arg};
    struct past_place place;

    int err = past_locate(meta, ino, &place);
    if (err)
        return err;
    if (place.view == META_LIVE_VIEW)
        return sql_each(meta, "SELECT name, length(value) FROM xattr WHERE ino = ? ORDER BY name",
                        SQL_ARGS(SQL_INT(ino)), list_row, &listing);
    return sql_each(meta, XATTRS_SEEN("name, length(value)", "") " ORDER BY name",
                    SQL_ARGS(SQL_INT(place.ino), SQL_INT(place.snapshot)), list_row, &listing);
}
