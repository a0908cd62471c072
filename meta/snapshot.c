/* The rows of snapshots, and the counters that say how the live tree stands to them. */
#include "meta/snapshot.h"

#include "meta/past.h"

#include <assert.h>
#include <errno.h>
#include <string.h>

#define SELECT_SNAPSHOT                                                                            \
    "SELECT number, name, id, created FROM snapshot WHERE NOT deleted AND name != x'' AND "

int meta_snapshot_add(struct meta *meta, struct meta_snapshot *snapshot)
{
    assert(meta->format >= 2);
    int err = past_load(meta);
    if (err)
        return err;
    if (meta->past.now >= META_SNAPSHOTS_MAX)
        return -EOVERFLOW;

    /* This also stores a run of appends, which so is born before the snapshot. */
    snapshot->number = meta->past.now;
    err = sql_run(
        meta, "INSERT INTO snapshot VALUES (?, ?, ?, ?, 0)",
        SQL_ARGS(SQL_INT(snapshot->number), SQL_BLOB(snapshot->name, strlen(snapshot->name)),
                 SQL_BLOB(snapshot->id, sizeof snapshot->id), SQL_INT(snapshot->created)));
    if (!err)
        err = past_set_counter(meta, COUNTER_NEXT_SNAPSHOT, snapshot->number + 1);
    past_forget(meta);
    return err;
}

int meta_snapshot_delete(struct meta *meta, uint64_t number)
{
    int err = sql_run(meta, "UPDATE snapshot SET deleted = 1 WHERE number = ?",
                      SQL_ARGS(SQL_INT(number)));

    past_forget(meta);
    return err;
}

/* A value of the wrong length, which only damage makes, is cut or filled with zeros. */
static void take_bytes(sqlite3_stmt *stmt, int column, void *out, size_t most)
{
    const void *bytes = sqlite3_column_blob(stmt, column);
    size_t len = (size_t)sqlite3_column_bytes(stmt, column);

    if (bytes)
        memcpy(out, bytes, len < most ? len : most);
}

static int take_snapshot(sqlite3_stmt *stmt, void *arg)
{
    struct meta_snapshot *snapshot = arg;

    *snapshot = (struct meta_snapshot){.number = sql_u64(stmt, 0),
                                       .created = sqlite3_column_int64(stmt, 3)};
    take_bytes(stmt, 1, snapshot->name, META_SNAPSHOT_NAME_MAX);
    take_bytes(stmt, 2, snapshot->id, sizeof snapshot->id);
    return 0;
}

static int find(struct meta *meta, const char *text, struct sql_value key,
                struct meta_snapshot *out)
{
    return meta->format >= 2 ? sql_first(meta, text, &key, 1, take_snapshot, out) : -ENOENT;
}

int meta_snapshot_named(struct meta *meta, const char *name, struct meta_snapshot *out)
{
    return find(meta, SELECT_SNAPSHOT "name = ?", SQL_BLOB(name, strlen(name)), out);
}

int meta_snapshot_with_id(struct meta *meta, const uint8_t id[META_SNAPSHOT_ID_BYTES],
                          struct meta_snapshot *out)
{
    return find(meta, SELECT_SNAPSHOT "id = ?", SQL_BLOB(id, META_SNAPSHOT_ID_BYTES), out);
}

int meta_snapshot_from(struct meta *meta, uint64_t first_number, struct meta_snapshot *out)
{
    if (first_number > META_SNAPSHOTS_MAX)
        return -ENOENT;
    return find(meta, SELECT_SNAPSHOT "number >= ? ORDER BY number", SQL_INT(first_number), out);
}

int meta_snapshot_before(struct meta *meta, uint64_t limit, struct meta_snapshot *out)
{
    if (limit > META_SNAPSHOTS_MAX)
        limit = META_SNAPSHOTS_MAX;
    return find(meta, SELECT_SNAPSHOT "number < ? ORDER BY number DESC", SQL_INT(limit), out);
}

int meta_snapshot_counts(struct meta *meta, struct meta_snapshot_counts *out)
{
    int err = past_load(meta);

    *out = (struct meta_snapshot_counts){.present =
                                             meta->past.count - (meta->past.hidden_view ? 1 : 0),
                                         .ever_taken = meta->past.now,
                                         .being_purged = meta->past.deleted};
    return err;
}

struct standing {
    uint64_t last_change, restored;
};

static int take_standing(sqlite3_stmt *stmt, void *arg)
{
    *(struct standing *)arg = (struct standing){sql_u64(stmt, 0), sql_u64(stmt, 1)};
    return 0;
}

/* A tree that has been received in part counts as it was before. A run of appends begins with a
 * change that is stored, so it need not be ended first. */
static int find_standing(struct meta *meta, struct standing *out)
{
    int err = past_load(meta);

    *out = (struct standing){meta->past.last_change, meta->past.restored};
    if (err || !meta->past.hidden_view)
        return err;
    return sql_each(meta, "SELECT last_change, restored FROM receiving", SQL_NO_ARGS, take_standing,
                    out);
}

int meta_snapshot_equals_tree(struct meta *meta, uint64_t number, bool *equal)
{
    struct standing tree;

    int err = find_standing(meta, &tree);
    *equal = !err && (number >= tree.last_change || number + 1 == tree.restored);
    return err;
}

int meta_tree_is_in_a_snapshot(struct meta *meta, bool *held)
{
    const struct past_state *past = &meta->past;

    *held = false;
    int err = past_load(meta);
    if (err)
        return err;
    if (past_view_from(meta, past->last_change))
        *held = true;
    if (past->restored && past_view_from(meta, past->restored - 1) == past->restored)
        *held = true;
    return 0;
}

int meta_restore_begin(struct meta *meta, uint64_t view)
{
    assert(meta->format >= 2 && view != META_LIVE_VIEW);
    return past_set_counter(meta, COUNTER_RESTORING, view);
}

int meta_restore_aim(struct meta *meta, uint64_t *view)
{
    *view = 0;
    if (meta->format < 2)
        return 0;

    int err = sql_number(meta, "SELECT value FROM counter WHERE id = ?",
                         SQL_ARGS(SQL_INT(COUNTER_RESTORING)), view);
    return err == -ENOENT ? 0 : err;
}

int meta_restore_end(struct meta *meta, uint64_t view)
{
    struct standing before;

    int err = find_standing(meta, &before);
    bool undoes_receive = view == meta->past.hidden_view;
    if (!err)
        err = past_set_counter(meta, COUNTER_RESTORING, 0);
    if (!err)
        err = past_set_counter(meta, COUNTER_RESTORED, undoes_receive ? before.restored : view);
    if (!err && undoes_receive)
        err = past_set_counter(meta, COUNTER_LAST_CHANGE, before.last_change);
    if (!err && undoes_receive)
        err = past_drop_receiving(meta);
    past_forget(meta);
    return err;
}

int meta_snapshots_bytes(struct meta *meta, uint64_t *bytes)
{
    *bytes = 0;
    if (meta->format < 2)
        return 0;
    return sql_number(meta, "SELECT CAST(total(bytes) AS INT) FROM past_bytes", SQL_NO_ARGS, bytes);
}

/* The rows that were born after the snapshot before it, and died by the next. */
int meta_snapshot_unique_bytes(struct meta *meta, uint64_t number, uint64_t *bytes)
{
    int err = past_load(meta);
    if (err)
        return err;

    uint64_t next_view = past_view_from(meta, number + 1);
    return sql_number(meta,
                      "SELECT CAST(total(bytes) AS INT) FROM past_bytes"
                      " WHERE died > ?1 AND died <= ?2 AND born >= ?3 AND born <= ?1",
                      SQL_ARGS(SQL_INT(number), SQL_INT(next_view ? next_view - 1 : INT64_MAX),
                               SQL_INT(past_view_before(meta, number))),
                      bytes);
}
