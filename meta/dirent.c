/* The rows of names: finding and listing them in a directory, and following them up to the root,
 * which gives a file's paths for messages. */
#include "meta/dirent.h"

#include "meta/inode_row.h"
#include "meta/past.h"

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

/* The names that snapshot ?1 sees, among those that `which` picks. */
#define NAMES_SEEN(columns, live_index, past_index, which)                                         \
    "SELECT " columns " FROM dirent " live_index " WHERE born <= ?1 AND " which " UNION ALL"       \
    " SELECT " columns " FROM past_dirent " past_index                                             \
    " WHERE born <= ?1 AND died > ?1 AND " which

/* A snapshot that has a name has its inode too, unless rows are damaged. */
static int get_named_inode(struct meta *meta, uint64_t view, uint64_t ino, struct meta_inode *out)
{
    int err = meta_inode_get(meta, meta_ino_in(view, meta_live_ino(ino)), out);

    return err == -ENOENT ? -EUCLEAN : err;
}

static int take_ino_and_cookie(sqlite3_stmt *stmt, void *arg)
{
    const struct found *found = arg;

    found->inode->ino = sql_u64(stmt, 0);
    *found->cookie = sql_u64(stmt, 1);
    return 0;
}

int meta_dirent_get(struct meta *meta, uint64_t dir, const char *name, struct meta_inode *inode,
                    uint64_t *cookie)
{
    struct found found = {inode, cookie};
    struct past_place place;

    int err = past_locate(meta, dir, &place);
    if (err)
        return err;
    if (place.view == META_LIVE_VIEW)
        return sql_first(meta,
                         SELECT_INODE ", cookie FROM dirent LEFT JOIN inode"
                                      " ON inode.ino = dirent.ino WHERE dir = ? AND name = ?",
                         SQL_ARGS(SQL_INT(dir), NAME(name)), take_found, &found);
    err = sql_first(meta, NAMES_SEEN("ino, cookie", "", "", "dir = ?2 AND name = ?3"),
                    SQL_ARGS(SQL_INT(place.snapshot), SQL_INT(place.ino), NAME(name)),
                    take_ino_and_cookie, &found);
    return err ? err : get_named_inode(meta, place.view, inode->ino, inode);
}

int meta_dirent_insert(struct meta *meta, uint64_t dir, const char *name, uint64_t ino,
                       uint64_t cookie)
{
    int err = past_load(meta);
    if (err)
        return err;

    struct sql_value args[] = {SQL_INT(dir), NAME(name), SQL_INT(ino), SQL_INT(cookie),
                               SQL_INT(meta->past.now)};
    if (meta->past.now == 0)
        return sql_run(meta, "INSERT INTO dirent (dir, name, ino, cookie) VALUES (?, ?, ?, ?)",
                       args, 4);
    return sql_run(meta, "INSERT INTO dirent VALUES (?, ?, ?, ?, ?)", args, 5);
}

int meta_dirent_repoint(struct meta *meta, uint64_t dir, const char *name, uint64_t ino)
{
    int err = past_load(meta);
    if (!err)
        err = past_keep_dirent(meta, dir, name);
    if (err)
        return err;

    struct sql_value args[] = {SQL_INT(dir), NAME(name), SQL_INT(ino), SQL_INT(meta->past.now)};
    if (meta->past.now == 0)
        return sql_run(meta, "UPDATE dirent SET ino = ?3 WHERE dir = ?1 AND name = ?2", args, 3);
    return sql_run(meta, "UPDATE dirent SET ino = ?3, born = ?4 WHERE dir = ?1 AND name = ?2", args,
                   4);
}

int meta_dirent_delete(struct meta *meta, uint64_t dir, const char *name)
{
    int err = past_load(meta);

    if (!err)
        err = past_keep_dirent(meta, dir, name);
    if (err)
        return err;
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
    struct meta *meta;
    uint64_t view;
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

static int list_snapshot_row(sqlite3_stmt *stmt, void *arg)
{
    const struct listing *listing = arg;
    struct meta_inode inode;
    char name[META_NAME_MAX + 1];

    take_name(stmt, 1, name);
    int err = get_named_inode(listing->meta, listing->view, sql_u64(stmt, 2), &inode);
    return err ? err : listing->visit(listing->arg, name, &inode, sql_u64(stmt, 0));
}

int meta_dirents(struct meta *meta, uint64_t dir, uint64_t after, meta_dirent_visitor *visit,
                 void *arg)
{
    struct meta_inode as_it_was;
    struct past_place place;

    int err = past_locate(meta, dir, &place);
    if (err)
        return err;
    struct listing listing = {visit, arg, meta, place.view};
    if (place.view == META_LIVE_VIEW)
        return sql_each(meta,
                        SELECT_INODE ", cookie, name FROM dirent INDEXED BY dirent_by_cookie"
                                     " CROSS JOIN inode ON inode.ino = dirent.ino"
                                     " WHERE dir = ? AND cookie > ? ORDER BY cookie",
                        SQL_ARGS(SQL_INT(dir), SQL_INT(after)), list_row, &listing);

    /* Names that were given later have higher cookies, and need not be looked at. */
    err = meta_inode_get(meta, dir, &as_it_was);
    if (err)
        return err;
    return sql_each(meta,
                    NAMES_SEEN("cookie, name, ino", "INDEXED BY dirent_by_cookie",
                               "INDEXED BY past_dirent_by_cookie",
                               "dir = ?2 AND cookie > ?3 AND cookie < ?4") " ORDER BY cookie",
                    SQL_ARGS(SQL_INT(place.snapshot), SQL_INT(place.ino), SQL_INT(after),
                             SQL_INT(as_it_was.next_cookie)),
                    list_snapshot_row, &listing);
}

struct naming {
    meta_name_visitor *visit;
    void *arg;
    uint64_t view;
};

static int visit_name_row(sqlite3_stmt *stmt, void *arg)
{
    const struct naming *naming = arg;
    struct meta_name name = {.dir = meta_ino_in(naming->view, sql_u64(stmt, 0)),
                             .cookie = sql_u64(stmt, 2)};

    take_name(stmt, 1, name.text);
    return naming->visit(naming->arg, &name);
}

#define LIVE_NAMES "SELECT dir, name, cookie FROM dirent WHERE ino = ?"
#define SNAPSHOT_NAMES NAMES_SEEN("dir, name, cookie", "", "", "ino = ?2")

/* A statement cannot be run from inside itself, so there are two callers with a pair each. */
static int visit_names(struct meta *meta, const char *live_text, const char *snapshot_text,
                       uint64_t ino, struct naming naming)
{
    struct past_place place;

    int err = past_locate(meta, ino, &place);
    if (err)
        return err;
    naming.view = place.view;
    if (place.view == META_LIVE_VIEW)
        return sql_each(meta, live_text, SQL_ARGS(SQL_INT(ino)), visit_name_row, &naming);
    return sql_each(meta, snapshot_text, SQL_ARGS(SQL_INT(place.snapshot), SQL_INT(place.ino)),
                    visit_name_row, &naming);
}

int meta_inode_names(struct meta *meta, uint64_t ino, meta_name_visitor *visit, void *arg)
{
    return visit_names(meta, LIVE_NAMES, SNAPSHOT_NAMES, ino, (struct naming){visit, arg, 0});
}

static int copy_name(void *arg, const struct meta_name *name)
{
    *(struct meta_name *)arg = *name;
    return 0;
}

/* out->dir is 0 if it has none. */
static int first_name(struct meta *meta, uint64_t ino, struct meta_name *out)
{
    *out = (struct meta_name){0};
    return visit_names(meta, LIVE_NAMES " LIMIT 1", SNAPSHOT_NAMES " LIMIT 1", ino,
                       (struct naming){copy_name, out, 0});
}

static bool is_root(const struct meta *meta, uint64_t ino)
{
    return ino == meta_ino_in(meta_view_of(meta, ino), META_ROOT_INO);
}

int meta_climb(struct meta *meta, uint64_t ino,
               int (*visit)(void *arg, uint64_t ino, const char *name), void *arg, uint64_t *top)
{
    /* A damaged tree may have a cycle. The mark is moved to where we are whenever the count of
     * steps is a power of two, so a cycle of any length comes round to it (Brent's method). */
    uint64_t mark = ino;

    *top = ino;
    for (uint64_t steps = 1; !is_root(meta, *top); steps++) {
        struct meta_name name;

        int err = first_name(meta, *top, &name);
        if (!err && name.dir == 0)
            break;
        if (!err && visit)
            err = visit(arg, *top, name.text);
        if (err)
            return err;
        *top = name.dir;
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
static int visit_path(void *arg, const struct meta_name *name)
{
    struct path *path = arg;
    uint64_t top = 0;

    path->used = 0;
    int err = prepend(path, 0, name->text);
    if (!err)
        err = meta_climb(path->meta, name->dir, prepend, path, &top);
    if (err || !is_root(path->meta, top))
        return err == -ELOOP ? 0 : err;
    return path->visit(path->arg, path->buffer + path->size - 1 - path->used);
}

int meta_name_path(struct meta *meta, const struct meta_name *name,
                   int (*visit)(void *arg, const char *path), void *arg)
{
    struct path path = {.meta = meta, .visit = visit, .arg = arg};

    int result = visit_path(&path, name);
    free(path.buffer);
    return result < 0 ? result : 0;
}

int meta_inode_paths(struct meta *meta, uint64_t ino, int (*visit)(void *arg, const char *path),
                     void *arg)
{
    struct path path = {.meta = meta, .visit = visit, .arg = arg};

    int result =
        is_root(meta, ino) ? visit(arg, "/") : meta_inode_names(meta, ino, visit_path, &path);
    free(path.buffer);
    return result < 0 ? result : 0;
}

static int count_name(void *arg, const struct meta_name *name)
{
    (void)name;
    ++*(uint64_t *)arg;
    return 0;
}

int meta_inode_name_count(struct meta *meta, uint64_t ino, uint64_t *count)
{
    *count = 0;
    return meta_inode_names(meta, ino, count_name, count);
}
