/* The rows of names: finding and listing them in a directory, and following them up to the root,
 * which gives a file's paths for messages. */
#include "meta/dirent.h"

#include "meta/inode_row.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define NAME(name) SQL_BLOB(name, strlen(name))

/* A name that is too long, which only damage makes, is cut short. */
static void take_name(sqlite3_stmt *stmt, int column, char name[META_NAME_MAX + 1])
{
    const void *bytes = sqlite3_column_blob(stmt, column);
    size_t len = (size_t)sqlite3_column_bytes(stmt, column);

    if (len > META_NAME_MAX)
        len = META_NAME_MAX;
    if (len)
        memcpy(name, bytes, len);
    name[len] = '\0';
}

struct found {
    struct meta_inode *inode;
    uint64_t *cookie;
};

static int take_found(sqlite3_stmt *stmt, void *arg)
{
    const struct found *found = arg;

    /* The name is there, but the join found no inode for it. */
    if (sqlite3_column_type(stmt, 0) == SQLITE_NULL)
        return -EUCLEAN;
    *found->cookie = sql_u64(stmt, INODE_COLUMNS);
    return inode_take_row(stmt, found->inode);
}

int meta_dirent_get(struct meta *meta, uint64_t dir, const char *name, struct meta_inode *inode,
                    uint64_t *cookie)
{
    return sql_first(meta,
                     "SELECT inode.*, cookie FROM dirent LEFT JOIN inode ON inode.ino = dirent.ino"
                     " WHERE dir = ? AND name = ?",
                     SQL_ARGS(SQL_INT(dir), NAME(name)), take_found,
                     &(struct found){inode, cookie});
}

int meta_dirent_insert(struct meta *meta, uint64_t dir, const char *name, uint64_t ino,
                       uint64_t cookie)
{
    return sql_run(meta, "INSERT INTO dirent VALUES (?, ?, ?, ?)",
                   SQL_ARGS(SQL_INT(dir), NAME(name), SQL_INT(ino), SQL_INT(cookie)));
}

int meta_dirent_repoint(struct meta *meta, uint64_t dir, const char *name, uint64_t ino)
{
    return sql_run(meta, "UPDATE dirent SET ino = ? WHERE dir = ? AND name = ?",
                   SQL_ARGS(SQL_INT(ino), SQL_INT(dir), NAME(name)));
}

int meta_dirent_delete(struct meta *meta, uint64_t dir, const char *name)
{
    return sql_run(meta, "DELETE FROM dirent WHERE dir = ? AND name = ?",
                   SQL_ARGS(SQL_INT(dir), NAME(name)));
}

int meta_dir_check_empty(struct meta *meta, uint64_t dir)
{
    int err =
        sql_first(meta, "SELECT 1 FROM dirent WHERE dir = ?", SQL_ARGS(SQL_INT(dir)), NULL, NULL);
    if (err == -ENOENT)
        return 0;
    return err ? err : -ENOTEMPTY;
}

struct listing {
    meta_dirent_visitor *visit;
    void *arg;
};

static int list_row(sqlite3_stmt *stmt, void *arg)
{
    const struct listing *listing = arg;
    struct meta_inode inode;
    char name[META_NAME_MAX + 1];

    inode_take_row(stmt, &inode);
    take_name(stmt, INODE_COLUMNS + 1, name);
    return listing->visit(listing->arg, name, &inode, sql_u64(stmt, INODE_COLUMNS));
}

int meta_dirents(struct meta *meta, uint64_t dir, uint64_t after, meta_dirent_visitor *visit,
                 void *arg)
{
    return sql_each(meta,
                    "SELECT inode.*, cookie, name FROM dirent INDEXED BY dirent_by_cookie"
                    " CROSS JOIN inode ON inode.ino = dirent.ino"
                    " WHERE dir = ? AND cookie > ? ORDER BY cookie",
                    SQL_ARGS(SQL_INT(dir), SQL_INT(after)), list_row,
                    &(struct listing){visit, arg});
}

struct link {
    uint64_t dir;
    char name[META_NAME_MAX + 1];
};

static int take_link(sqlite3_stmt *stmt, void *arg)
{
    struct link *link = arg;

    link->dir = sql_u64(stmt, 0);
    take_name(stmt, 1, link->name);
    return 0;
}

int meta_climb(struct meta *meta, uint64_t ino,
               int (*visit)(void *arg, uint64_t ino, const char *name), void *arg, uint64_t *top)
{
    /* A damaged tree may have a cycle. The mark is moved to where we are whenever the count of
     * steps is a power of two, so a cycle of any length comes round to it (Brent's method). */
    uint64_t mark = ino;

    *top = ino;
    for (uint64_t steps = 1; *top != META_ROOT_INO; steps++) {
        struct link link;
        int err = sql_first(meta, "SELECT dir, name FROM dirent WHERE ino = ? LIMIT 1",
                            SQL_ARGS(SQL_INT(*top)), take_link, &link);
        if (err == -ENOENT)
            break;
        if (!err && visit)
            err = visit(arg, *top, link.name);
        if (err)
            return err;
        *top = link.dir;
        if (*top == mark)
            return -ELOOP;
        if ((steps & (steps - 1)) == 0)
            mark = *top;
    }
    return 0;
}

/* A path grows from the end of its buffer to the front. */
struct path {
    struct meta *meta;
    int (*visit)(void *arg, const char *path);
    void *arg;
    char *buffer;
    size_t size;
    size_t used; /* Not counting the NUL, which is the last byte of the buffer. */
};

static int prepend(void *arg, uint64_t ino, const char *name)
{
    struct path *path = arg;
    size_t len = strlen(name), used = path->used + len + 1;

    (void)ino;
    if (used >= path->size) {
        char *larger = calloc(2, used);
        if (!larger)
            return -ENOMEM;
        if (path->used)
            memcpy(larger + 2 * used - 1 - path->used, path->buffer + path->size - 1 - path->used,
                   path->used);
        free(path->buffer);
        path->buffer = larger;
        path->size = 2 * used;
    }
    path->used = used;
    char *front = path->buffer + path->size - 1 - used;
    *front = '/';
    for (size_t i = 0; i < len; i++)
        front[1 + i] = name[i];
    return 0;
}

/* Build the path of one of an inode's names, and visit it if it reaches the root. */
static int visit_path(sqlite3_stmt *stmt, void *arg)
{
    struct path *path = arg;
    struct link link = {0};
    uint64_t top = 0;

    take_link(stmt, &link);
    path->used = 0;
    int err = prepend(path, 0, link.name);
    if (!err)
        err = meta_climb(path->meta, link.dir, prepend, path, &top);
    if (err || top != META_ROOT_INO)
        return err == -ELOOP ? 0 : err;
    return path->visit(path->arg, path->buffer + path->size - 1 - path->used);
}

int meta_inode_paths(struct meta *meta, uint64_t ino, int (*visit)(void *arg, const char *path),
                     void *arg)
{
    struct path path = {.meta = meta, .visit = visit, .arg = arg};
    int result;

    if (ino == META_ROOT_INO)
        result = visit(arg, "/");
    else
        result = sql_each(meta, "SELECT dir, name FROM dirent WHERE ino = ?",
                          SQL_ARGS(SQL_INT(ino)), visit_path, &path);
    free(path.buffer);
    return result < 0 ? result : 0;
}

int meta_inode_name_count(struct meta *meta, uint64_t ino, uint64_t *count)
{
    return sql_number(meta, "SELECT count(*) FROM dirent WHERE ino = ?", SQL_ARGS(SQL_INT(ino)),
                      count);
}
