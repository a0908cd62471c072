/* A deleted snapshot may have been the last to see a row that died after it, and by the next
 * snapshot. Such a row is needless if it was also born after the snapshot before. So each table is
 * gone through by `died`, and the rows that stay are never read.
 *
 * The place is kept only in memory. To begin again, as after a crash, does no harm. */
#include "meta/purge.h"

#include "meta/extent.h"
#include "meta/extent_row.h"
#include "meta/past.h"
#include "meta/shared.h"

#include <errno.h>

#define SEARCHES_PER_STEP 256

struct past_table {
    const char *next_died; /* The first above ?1. */
    const char *remove;    /* Up to ?3 rows that died with ?1 and were born from ?2 on. */
};

#define NEXT_DIED(table) "SELECT died FROM " table " WHERE died > ? ORDER BY died"
#define NEEDLESS " WHERE died = ?1 AND born >= ?2 LIMIT ?3"
#define PAST_TABLE(table, key)                                                                     \
    {                                                                                              \
        NEXT_DIED(table), "DELETE FROM " table " WHERE (" key ", died) IN"                         \
                          " (SELECT " key ", died FROM " table NEEDLESS ")"                        \
    }

/* Extents come first, since they are what frees room. They need more than a statement. */
static const struct past_table tables[] = {
    {NEXT_DIED("past_extent"), NULL},  PAST_TABLE("past_dirent", "dir, name"),
    PAST_TABLE("past_symlink", "ino"), PAST_TABLE("past_xattr", "ino, name"),
    PAST_TABLE("past_inode", "ino"),
};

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
    if (table->remove) {
        err = sql_run(meta, table->remove, args, 3);
        *removed = !err && sql_changed_rows(meta);
    } else {
        err = remove_extents(meta, args, removed);
    }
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
