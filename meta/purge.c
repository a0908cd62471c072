/* A deleted snapshot may have been the last to see a row that died after it, and by the next
 * snapshot. Such a row is needless if it was also born after the snapshot before. So each table is
 * gone through by `died`, and the rows that stay are never read.
 *
 * The place is kept only in memory. To begin again, as after a crash, does no harm. */
#include "meta/purge.h"

#include "meta/dirent.h"
#include "meta/extent.h"
#include "meta/extent_row.h"
#include "meta/past.h"
#include "meta/shared.h"

#include <errno.h>
#include <string.h>

#define SEARCHES_PER_STEP 256

struct past_table {
    const char *next_died; /* The first above ?1. */
    const char *list;   /* The keys of up to ?3 rows that died with ?1, and were born from ?2 on. */
    const char *remove; /* The row that died with ?1, and has that key. */
};

/* One statement that did both would go through all rows that died then, for every batch. */
#define NEXT_DIED(table) "SELECT died FROM " table " WHERE died > ? ORDER BY died"
#define NEEDLESS " WHERE died = ?1 AND born >= ?2 LIMIT ?3"
#define PAST_TABLE(table, key, has_key)                                                            \
    {                                                                                              \
        NEXT_DIED(table), "SELECT " key " FROM " table NEEDLESS,                                   \
            "DELETE FROM " table " WHERE died = ?1 AND " has_key                                   \
    }

/* Extents come first, since they are what frees room. They have a function of their own. */
static const struct past_table tables[] = {
    {NEXT_DIED("past_extent"), NULL, NULL},
    PAST_TABLE("past_dirent", "dir, name", "dir = ?2 AND name = ?3"),
    PAST_TABLE("past_symlink", "ino", "ino = ?2"),
    PAST_TABLE("past_xattr", "ino, name", "ino = ?2 AND name = ?3"),
    PAST_TABLE("past_inode", "ino", "ino = ?2"),
};

struct keys {
    size_t count;
    bool named;
    struct {
        uint64_t ino;
        size_t name_len;
        char name[META_NAME_MAX];
    } list[META_EXTENT_BATCH];
};

static int take_key(sqlite3_stmt *stmt, void *arg)
{
    struct keys *keys = arg;

    keys->named = sqlite3_column_count(stmt) > 1;
    const void *name = keys->named ? sqlite3_column_blob(stmt, 1) : NULL;
    size_t len = name ? (size_t)sqlite3_column_bytes(stmt, 1) : 0;
    if (len > META_NAME_MAX)
        return -EUCLEAN;
    keys->list[keys->count].ino = sql_u64(stmt, 0);
    keys->list[keys->count].name_len = len;
    if (len)
        memcpy(keys->list[keys->count].name, name, len);
    keys->count++;
    return 0;
}

static int remove_rows(struct meta *meta, const struct past_table *table,
                       const struct sql_value *args, bool *any)
{
    struct keys keys;

    keys.count = 0;
    int err = sql_each(meta, table->list, args, 3, take_key, &keys);
    for (size_t i = 0; i < keys.count && !err; i++) {
        struct sql_value key[] = {args[0], SQL_INT(keys.list[i].ino),
                                  SQL_BLOB(keys.list[i].name, keys.list[i].name_len)};

        err = sql_run(meta, table->remove, key, keys.named ? 3 : 2);
        if (!err && sql_changed_rows(meta))
            *any = true;
    }
    return err;
}

static int remove_extents(struct meta *meta, const struct sql_value *args, bool *any)
{
    struct meta_extent batch[META_EXTENT_BATCH];
    struct extent_list list = {batch, META_EXTENT_BATCH, 0};

    int err = sql_each(meta, SELECT_PAST_EXTENT NEEDLESS, args, 3, extent_row_take, &list);
    for (size_t i = 0; i < list.count && !err; i++) {
        err = extent_row_delete(meta, &batch[i]);
        if (!err)
            err = meta_shared_release(meta, batch[i].segment, batch[i].length);
    }
    *any = list.count > 0;
    return err;
}

/* Remove a batch of the needless rows of the cursor's table that died next. If there are none, move
 * the cursor on. */
static int advance(struct meta *meta, bool *removed)
{
    struct purge_cursor *cursor = &meta->purge;
    const struct past_table *table = &tables[cursor->table];
    uint64_t number = cursor->view - 1, next_view = past_view_from(meta, number), died = 0;

    int err = sql_number(meta, table->next_died, SQL_ARGS(SQL_INT(cursor->died)), &died);
    if (err == -ENOENT || (!err && next_view && died >= next_view)) {
        cursor->table++;
        cursor->died = number;
        return 0;
    }
    if (err)
        return err;

    struct sql_value args[] = {SQL_INT(died), SQL_INT(past_view_before(meta, died)),
                               SQL_INT(META_EXTENT_BATCH)};
    err = table->remove ? remove_rows(meta, table, args, removed)
                        : remove_extents(meta, args, removed);
    if (!err && !*removed)
        cursor->died = died;
    return err;
}

int meta_purge(struct meta *meta)
{
    struct purge_cursor *cursor = &meta->purge;
    const unsigned table_count = sizeof tables / sizeof tables[0];
    bool removed = false;

    int err = past_load(meta);
    if (err || meta->past.deleted == 0)
        return err;
    if (cursor->view == 0) {
        uint64_t number = 0;
        err = sql_number(meta, "SELECT number FROM snapshot WHERE deleted", SQL_NO_ARGS, &number);
        if (err)
            return err;
        *cursor = (struct purge_cursor){.view = number + 1, .died = number};
    }
    for (unsigned i = 0; i < SEARCHES_PER_STEP && !err && !removed && cursor->table < table_count;
         i++)
        err = advance(meta, &removed);

    if (!err && cursor->table == table_count) {
        err = sql_run(meta, "DELETE FROM snapshot WHERE number = ?",
                      SQL_ARGS(SQL_INT(cursor->view - 1)));
        meta->past.deleted--;
        *cursor = (struct purge_cursor){0};
    }
    return err ? err : 1;
}
