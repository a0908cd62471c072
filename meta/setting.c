/* The rows of settings. */
#include "meta/setting.h"

#include "meta/sql.h"

#include <assert.h>
#include <errno.h>
#include <string.h>

struct text {
    char *out;
    size_t size;
};

static int take_text(sqlite3_stmt *stmt, void *arg)
{
    const struct text *text = arg;
    const void *bytes = sqlite3_column_blob(stmt, 0);
    size_t len = (size_t)sqlite3_column_bytes(stmt, 0);

    if (!bytes || len >= text->size || memchr(bytes, 0, len))
        return -EBADMSG;
    memcpy(text->out, bytes, len);
    text->out[len] = '\0';
    return 0;
}

int meta_setting_get(struct meta *meta, const char *name, char *value, size_t size)
{
    if (meta->format == 1)
        return -ENOENT;
    return sql_first(meta, "SELECT value FROM setting WHERE name = ?",
                     SQL_ARGS(SQL_BLOB(name, strlen(name))), take_text,
                     &(struct text){value, size});
}

int meta_setting_set(struct meta *meta, const char *name, const char *value)
{
    assert(meta->format > 1);
    return sql_run(meta, "INSERT INTO setting VALUES (?1, ?2) ON CONFLICT DO UPDATE SET value = ?2",
                   SQL_ARGS(SQL_BLOB(name, strlen(name)), SQL_BLOB(value, strlen(value))));
}
