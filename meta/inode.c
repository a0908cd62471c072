/* The rows of inodes, and the small tables that go with them: the two counters, the targets of
 * symbolic links, and the list of inodes to clean up. */
#include "meta/inode.h"

#include "meta/inode_row.h"
#include "meta/past.h"

#include <errno.h>
#include <string.h>
#include <sys/stat.h>

/* A narrower time_t would cut a row's times as it is read, and the next update would store that. */
_Static_assert(sizeof(time_t) == sizeof(int64_t), "time_t needs 64 bits: define _TIME_BITS as 64");

/* In the order of the table's columns, as inode_take_row reads them. */
#define INODE_ARGS(i)                                                                              \
    SQL_INT((i)->ino), SQL_INT((i)->generation), SQL_INT((i)->mode), SQL_INT((i)->uid),            \
        SQL_INT((i)->gid), SQL_INT((i)->nlink), SQL_INT((i)->rdev), SQL_INT((i)->size),            \
        SQL_INT((i)->allocated), SQL_INT((i)->atime.tv_sec), SQL_INT((i)->atime.tv_nsec),          \
        SQL_INT((i)->mtime.tv_sec), SQL_INT((i)->mtime.tv_nsec), SQL_INT((i)->ctime.tv_sec),       \
        SQL_INT((i)->ctime.tv_nsec), SQL_INT((i)->parent), SQL_INT((i)->next_cookie)

static struct timespec time_at(sqlite3_stmt *stmt, int column)
{
    return (struct timespec){sqlite3_column_int64(stmt, column),
                             sqlite3_column_int(stmt, column + 1)};
}

int inode_take_row(sqlite3_stmt *stmt, void *arg)
{
    *(struct meta_inode *)arg = (struct meta_inode){
        .ino = sql_u64(stmt, 0),
        .generation = sql_u64(stmt, 1),
        .mode = (uint32_t)sql_u64(stmt, 2),
        .uid = (uint32_t)sql_u64(stmt, 3),
        .gid = (uint32_t)sql_u64(stmt, 4),
        .nlink = sql_u64(stmt, 5),
        .rdev = sql_u64(stmt, 6),
        .size = sql_u64(stmt, 7),
        .allocated = sql_u64(stmt, 8),
        .atime = time_at(stmt, 9),
        .mtime = time_at(stmt, 11),
        .ctime = time_at(stmt, 13),
        .parent = sql_u64(stmt, 15),
        .next_cookie = sql_u64(stmt, 16),
    };
    return 0;
}

#define INODE_VALUES "?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?"
#define UPDATE_INODE                                                                               \
    "UPDATE inode SET generation = ?2, mode = ?3, uid = ?4, gid = ?5, nlink = ?6, rdev = ?7,"      \
    " size = ?8, allocated = ?9, atime = ?10, atime_ns = ?11, mtime = ?12, mtime_ns = ?13,"        \
    " ctime = ?14, ctime_ns = ?15, parent = ?16, next_cookie = ?17 WHERE ino = ?1"

/* Of an inode's past rows, only the first to die after the snapshot can be the one that it sees. */
static int get_in_snapshot(struct meta *meta, uint64_t ino, struct meta_inode *out)
{
    struct past_place place;

    int err = past_locate(meta, ino, &place);
    if (!err)
        err = sql_first(meta,
                        SELECT_INODE " FROM inode WHERE ino = ?1 AND born <= ?2 UNION ALL " //
                        SELECT_INODE " FROM (SELECT * FROM past_inode WHERE ino = ?1 AND died > ?2"
                                     " ORDER BY died LIMIT 1) AS inode WHERE born <= ?2",
                        SQL_ARGS(SQL_INT(place.ino), SQL_INT(place.snapshot)), inode_take_row, out);
    if (err)
        return err == -ESTALE ? -ENOENT : err;
    out->ino = ino;
    if (S_ISDIR(out->mode))
        out->parent = meta_ino_in(place.view, out->parent);
    return 0;
}

int meta_inode_get(struct meta *meta, uint64_t ino, struct meta_inode *out)
{
    /* A statement would end the run of appends to it. */
    if (meta->end_run && meta->run.inode.ino == ino && !meta->failed) {
        *out = meta->run.inode;
        return 0;
    }
    if (meta_view_of(meta, ino) != META_LIVE_VIEW)
        return get_in_snapshot(meta, ino, out);
    return sql_first(meta, SELECT_INODE " FROM inode WHERE ino = ?", SQL_ARGS(SQL_INT(ino)),
                     inode_take_row, out);
}

/* The count has a row of its own, so that statfs need not walk the table. */
static int add_to_count(struct meta *meta, int inodes)
{
    return sql_run(meta, "UPDATE counter SET value = value + ? WHERE id = 2",
                   SQL_ARGS(SQL_INT(inodes)));
}

int meta_inode_insert(struct meta *meta, const struct meta_inode *inode)
{
    int err = past_load(meta);
    if (err)
        return err;

    if (meta->past.now == 0)
        err = sql_run(meta, "INSERT INTO inode (ino, " INODE_FIELDS ") VALUES (" INODE_VALUES ")",
                      SQL_ARGS(INODE_ARGS(inode)));
    else
        err = sql_run(meta, "INSERT INTO inode VALUES (" INODE_VALUES ", ?)",
                      SQL_ARGS(INODE_ARGS(inode), SQL_INT(meta->past.now)));
    if (!err)
        err = past_note_change(meta);
    return err ? err : add_to_count(meta, 1);
}

int meta_inode_update_quietly(struct meta *meta, const struct meta_inode *inode)
{
    int err = past_load(meta);

    /* Most rows that change have done so since the last snapshot. One statement then does it. */
    if (!err && meta->past.now > 0) {
        err = sql_run(meta, UPDATE_INODE " AND (born = ?18 OR (nlink = 0 AND ?6 = 0))",
                      SQL_ARGS(INODE_ARGS(inode), SQL_INT(meta->past.now)));
        if (err || sql_changed_rows(meta))
            return err;
        err = past_renew_inode(meta, inode->ino);
    }
    return err ? err : sql_run(meta, UPDATE_INODE, SQL_ARGS(INODE_ARGS(inode)));
}

int meta_inode_update(struct meta *meta, const struct meta_inode *inode)
{
    int err = meta_inode_update_quietly(meta, inode);

    /* One without a name is no part of the tree. When it lost the name, its directory changed. */
    return err || inode->nlink == 0 ? err : past_note_change(meta);
}

int meta_inode_delete(struct meta *meta, const struct meta_inode *inode)
{
    uint64_t lost_name = 0;

    int err = past_load(meta);
    if (!err)
        err = past_birth_of(meta, inode->ino, &lost_name);
    if (!err)
        err = past_keep_belongings(meta, inode->ino, lost_name);
    if (!err)
        err = sql_run(meta, "DELETE FROM inode WHERE ino = ?", SQL_ARGS(SQL_INT(inode->ino)));
    if (!err)
        err = add_to_count(meta, -1);
    if (!err && S_ISLNK(inode->mode))
        err = sql_run(meta, "DELETE FROM symlink WHERE ino = ?", SQL_ARGS(SQL_INT(inode->ino)));
    if (!err)
        err = sql_run(meta, "DELETE FROM xattr WHERE ino = ?", SQL_ARGS(SQL_INT(inode->ino)));
    return err ? err : meta_cleanup_remove(meta, inode->ino);
}

int meta_inode_note_change(struct meta *meta, uint64_t ino)
{
    uint64_t born = 0;

    int err = past_load(meta);
    if (!err)
        err = past_birth_of(meta, ino, &born);
    if (!err && born != meta->past.now)
        err = past_renew_inode(meta, ino);
    return err ? err : past_note_change(meta);
}

int meta_inode_next(struct meta *meta, uint64_t after, uint64_t *ino)
{
    return sql_number(meta,
                      "SELECT ino FROM inode WHERE ino > ?1"
                      " UNION ALL SELECT ino FROM past_inode WHERE ino > ?1 ORDER BY ino LIMIT 1",
                      SQL_ARGS(SQL_INT(after)), ino);
}

int meta_inode_count(struct meta *meta, uint64_t *count)
{
    return sql_number(meta, "SELECT coalesce((SELECT value FROM counter WHERE id = 2), 0)",
                      SQL_NO_ARGS, count);
}

int meta_inode_limit(struct meta *meta, uint64_t *limit)
{
    int err = sql_number(meta, "SELECT value FROM counter WHERE id = 1", SQL_NO_ARGS, limit);

    return err == -ENOENT ? sql_refuse(meta, -EUCLEAN, "the inode counter is missing") : err;
}

int meta_inode_raise_limit(struct meta *meta, uint64_t limit)
{
    return sql_run(meta, "UPDATE counter SET value = ?1 WHERE id = 1 AND value < ?1",
                   SQL_ARGS(SQL_INT(limit)));
}

int meta_inode_reserve(struct meta *meta, uint64_t count, uint64_t *first)
{
    int err = meta_inode_limit(meta, first);

    if (!err && meta_view_of(meta, *first + count - 1) != META_LIVE_VIEW)
        return -ENOSPC;
    return err ? err : meta_inode_raise_limit(meta, *first + count);
}

int meta_symlink_insert(struct meta *meta, uint64_t ino, const char *target)
{
    int err = past_load(meta);
    if (err)
        return err;

    struct sql_value args[] = {SQL_INT(ino), SQL_BLOB(target, strlen(target)),
                               SQL_INT(meta->past.now)};
    if (meta->past.now == 0)
        return sql_run(meta, "INSERT INTO symlink (ino, target) VALUES (?, ?)", args, 2);
    return sql_run(meta, "INSERT INTO symlink VALUES (?, ?, ?)", args, 3);
}

struct text {
    char *out;
    size_t size;
};

static int take_target(sqlite3_stmt *stmt, void *arg)
{
    const struct text *text = arg;
    const void *target = sqlite3_column_blob(stmt, 0);
    size_t len = (size_t)sqlite3_column_bytes(stmt, 0);

    if (!len || len >= text->size)
        return -ENOENT;
    memcpy(text->out, target, len);
    text->out[len] = '\0';
    return 0;
}

int meta_symlink_get(struct meta *meta, uint64_t ino, char *target, size_t size)
{
    struct text text = {target, size};
    struct past_place place;

    int err = past_locate(meta, ino, &place);
    if (err)
        return err;
    if (place.view == META_LIVE_VIEW)
        return sql_first(meta, "SELECT target FROM symlink WHERE ino = ?", SQL_ARGS(SQL_INT(ino)),
                         take_target, &text);
    return sql_first(meta,
                     "SELECT target FROM symlink WHERE ino = ?1 AND born <= ?2 UNION ALL"
                     " SELECT target FROM past_symlink WHERE ino = ?1 AND born <= ?2 AND died > ?2",
                     SQL_ARGS(SQL_INT(place.ino), SQL_INT(place.snapshot)), take_target, &text);
}

int meta_cleanup_add(struct meta *meta, uint64_t ino)
{
    return sql_run(meta, "INSERT OR IGNORE INTO cleanup VALUES (?)", SQL_ARGS(SQL_INT(ino)));
}

int meta_cleanup_remove(struct meta *meta, uint64_t ino)
{
    return sql_run(meta, "DELETE FROM cleanup WHERE ino = ?", SQL_ARGS(SQL_INT(ino)));
}

int meta_cleanup_next(struct meta *meta, uint64_t after, struct meta_inode *out)
{
    return sql_first(meta,
                     SELECT_INODE " FROM cleanup CROSS JOIN inode ON inode.ino = cleanup.ino"
                                  " WHERE cleanup.ino > ? ORDER BY cleanup.ino",
                     SQL_ARGS(SQL_INT(after)), inode_take_row, out);
}
