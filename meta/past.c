/* The one place where rows move aside for snapshots. Extents are cut into pieces first, and so have
 * past_extent.c to themselves. */
#include "meta/past.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* In these, ?1 is when the rows die, ?2 the newest snapshot before that, and `which` the rows. */
#define KEEP_INODES(which)                                                                         \
    "INSERT INTO past_inode SELECT ino, ?1, born, " INODE_FIELDS " FROM inode"                     \
    " WHERE born <= ?2 AND " which
#define KEEP_DIRENTS(which)                                                                        \
    "INSERT INTO past_dirent SELECT dir, name, ?1, born, ino, cookie FROM dirent"                  \
    " WHERE born <= ?2 AND " which
#define KEEP_SYMLINKS(which)                                                                       \
    "INSERT INTO past_symlink SELECT ino, ?1, born, target FROM symlink"                           \
    " WHERE born <= ?2 AND " which
#define KEEP_XATTRS(which)                                                                         \
    "INSERT INTO past_xattr SELECT ino, name, ?1, born, value FROM xattr"                          \
    " WHERE born <= ?2 AND " which

#define NAMES_AROUND "(dir = ?3 OR ino = ?3)"
#define INODES_AROUND                                                                              \
    "ino IN (SELECT ?3 UNION SELECT ino FROM dirent WHERE dir = ?3"                                \
    " UNION SELECT dir FROM dirent WHERE ino = ?3)"

void past_forget(struct meta *meta)
{
    free(meta->past.numbers);
    meta->past = (struct past_state){0};
}

static int take_counter(sqlite3_stmt *stmt, void *arg)
{
    struct past_state *past = arg;
    uint64_t id = sql_u64(stmt, 0), value = sql_u64(stmt, 1);

    if (id == COUNTER_NEXT_SNAPSHOT)
        past->now = value;
    else if (id == COUNTER_LAST_CHANGE)
        past->last_change = value;
    else if (id == COUNTER_RESTORED)
        past->restored = value;
    return 0;
}

static int take_snapshot(sqlite3_stmt *stmt, void *arg)
{
    struct meta *meta = arg;
    struct past_state *past = &meta->past;

    if (sql_u64(stmt, 1)) {
        past->deleted++;
        return 0;
    }
    /* The array doubles whenever its length is a power of two. */
    if ((past->count & (past->count - 1)) == 0) {
        uint64_t *larger = realloc(past->numbers, (2 * past->count + 1) * sizeof *larger);
        if (!larger)
            return sql_result(meta, SQLITE_NOMEM);
        past->numbers = larger;
    }
    past->numbers[past->count++] = sql_u64(stmt, 0);
    if (sql_u64(stmt, 2) == 0)
        past->hidden_view = sql_u64(stmt, 0) + 1;
    return 0;
}

static int read_state(struct meta *meta)
{
    uint64_t any_shared = 0;

    int err =
        sql_each(meta, "SELECT id, value FROM counter", SQL_NO_ARGS, take_counter, &meta->past);
    if (!err)
        err = sql_each(meta, "SELECT number, deleted, length(name) FROM snapshot ORDER BY number",
                       SQL_NO_ARGS, take_snapshot, meta);
    if (!err)
        err = sql_number(meta, "SELECT EXISTS (SELECT 1 FROM shared)", SQL_NO_ARGS, &any_shared);
    meta->past.any_shared = any_shared != 0;
    return err;
}

int past_load(struct meta *meta)
{
    if (meta->past.loaded)
        return 0;

    int err = meta->format >= 2 ? read_state(meta) : 0;
    if (err)
        past_forget(meta);
    else
        meta->past.loaded = true;
    return err;
}

int past_set_counter(struct meta *meta, enum schema_counter counter, uint64_t value)
{
    return sql_run(meta, "INSERT INTO counter VALUES (?1, ?2) ON CONFLICT DO UPDATE SET value = ?2",
                   SQL_ARGS(SQL_INT(counter), SQL_INT(value)));
}

int past_drop_receiving(struct meta *meta)
{
    int err = sql_run(meta, "UPDATE snapshot SET deleted = 1 WHERE name = x''", SQL_NO_ARGS);

    past_forget(meta);
    return err ? err : sql_run(meta, "DELETE FROM receiving", SQL_NO_ARGS);
}

static size_t count_below(const struct meta *meta, uint64_t limit)
{
    size_t low = 0, high = meta->past.count;

    assert(meta->past.loaded);
    while (low < high) {
        size_t middle = low + (high - low) / 2;

        if (meta->past.numbers[middle] < limit)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

uint64_t past_view_before(const struct meta *meta, uint64_t limit)
{
    size_t count = count_below(meta, limit);

    return count ? meta->past.numbers[count - 1] + 1 : 0;
}

uint64_t past_view_from(const struct meta *meta, uint64_t first)
{
    size_t count = count_below(meta, first);

    return count < meta->past.count ? meta->past.numbers[count] + 1 : 0;
}

bool past_is_seen(const struct meta *meta, uint64_t born, uint64_t died)
{
    return past_view_before(meta, died) > born;
}

uint64_t meta_view_of(const struct meta *meta, uint64_t ino)
{
    return meta->format >= 2 ? ino >> META_INO_BITS : META_LIVE_VIEW;
}

int past_locate(struct meta *meta, uint64_t ino, struct past_place *out)
{
    uint64_t view = meta_view_of(meta, ino);

    *out = (struct past_place){.view = view, .ino = ino};
    int err = past_load(meta);
    if (err || view == META_LIVE_VIEW)
        return err;
    out->ino = meta_live_ino(ino);
    out->snapshot = view - 1;
    return past_view_from(meta, out->snapshot) == view ? 0 : -ESTALE;
}

int past_note_change(struct meta *meta)
{
    struct past_state *past = &meta->past;

    assert(past->loaded);
    if (past->last_change == past->now && !past->restored)
        return 0;
    past->last_change = past->now;
    past->restored = 0;
    int err = past_set_counter(meta, COUNTER_LAST_CHANGE, past->now);
    return err ? err : past_set_counter(meta, COUNTER_RESTORED, 0);
}

int past_birth_of(struct meta *meta, uint64_t ino, uint64_t *born)
{
    *born = meta->past.now;
    if (meta->past.now == 0)
        return 0;

    int err =
        sql_number(meta, "SELECT born FROM inode WHERE ino = ?", SQL_ARGS(SQL_INT(ino)), born);
    return err == -ENOENT ? 0 : err;
}

/* Run one of the KEEP_ statements. `name`, which may be NULL, is its ?4. */
static int keep(struct meta *meta, const char *text, uint64_t died, uint64_t ino, const char *name)
{
    uint64_t view = past_view_before(meta, died);
    struct sql_value args[] = {SQL_INT(died), SQL_INT(view - 1), SQL_INT(ino),
                               SQL_BLOB(name, name ? strlen(name) : 0)};

    return view ? sql_run(meta, text, args, name ? 4 : 3) : 0;
}

/* `stamp` sets `born` to ?1 in the rows that ?3 picks. */
static int renew(struct meta *meta, const char *keep_text, const char *stamp, uint64_t ino)
{
    uint64_t now = meta->past.now;

    int err = keep(meta, keep_text, now, ino, NULL);
    if (err || now == 0)
        return err;
    return sql_run(meta, stamp, SQL_ARGS(SQL_INT(now), SQL_INT(0), SQL_INT(ino)));
}

int past_renew_inode(struct meta *meta, uint64_t ino)
{
    return renew(meta, KEEP_INODES("ino = ?3"), "UPDATE inode SET born = ?1 WHERE ino = ?3", ino);
}

int past_renew_around(struct meta *meta, uint64_t ino)
{
    int err = renew(meta, KEEP_INODES(INODES_AROUND),
                    "UPDATE inode SET born = ?1 WHERE " INODES_AROUND, ino);

    if (!err)
        err = renew(meta, KEEP_DIRENTS(NAMES_AROUND),
                    "UPDATE dirent SET born = ?1 WHERE " NAMES_AROUND, ino);
    if (!err)
        err = renew(meta, KEEP_SYMLINKS("ino = ?3"), "UPDATE symlink SET born = ?1 WHERE ino = ?3",
                    ino);
    if (!err)
        err =
            renew(meta, KEEP_XATTRS("ino = ?3"), "UPDATE xattr SET born = ?1 WHERE ino = ?3", ino);
    return err ? err : past_note_change(meta);
}

int past_keep_dirent(struct meta *meta, uint64_t dir, const char *name)
{
    return keep(meta, KEEP_DIRENTS("dir = ?3 AND name = ?4"), meta->past.now, dir, name);
}

int past_keep_xattr(struct meta *meta, uint64_t ino, const char *name)
{
    return keep(meta, KEEP_XATTRS("ino = ?3 AND name = ?4"), meta->past.now, ino, name);
}

int past_keep_belongings(struct meta *meta, uint64_t ino, uint64_t died)
{
    int err = keep(meta, KEEP_SYMLINKS("ino = ?3"), died, ino, NULL);

    return err ? err : keep(meta, KEEP_XATTRS("ino = ?3"), died, ino, NULL);
}
