/* The row of an unfinished receive. It also keeps how the tree stood to the snapshots before, since
 * that holds again once the receive is undone. */
#include "meta/receiving.h"

#include "meta/past.h"

#include <errno.h>
#include <string.h>

static void take_id(sqlite3_stmt *stmt, int column, uint8_t id[META_SNAPSHOT_ID_BYTES])
{
    const void *bytes = sqlite3_column_blob(stmt, column);

    if (bytes && sqlite3_column_bytes(stmt, column) == META_SNAPSHOT_ID_BYTES)
        memcpy(id, bytes, META_SNAPSHOT_ID_BYTES);
}

static int take_receiving(sqlite3_stmt *stmt, void *arg)
{
    struct meta_receiving *out = arg;

    out->undo_view = sql_u64(stmt, 0);
    take_id(stmt, 1, out->place.id);
    take_id(stmt, 2, out->place.from_id);
    out->place.ino = sql_u64(stmt, 3);
    out->place.offset = sql_u64(stmt, 4);
    return 1;
}

int meta_receiving_get(struct meta *meta, struct meta_receiving *out)
{
    *out = (struct meta_receiving){0};
    if (meta->format < 2)
        return 0;
    return sql_each(meta, "SELECT undo_view, id, from_id, ino, offset FROM receiving", SQL_NO_ARGS,
                    take_receiving, out);
}

int meta_receiving_begin(struct meta *meta, const struct meta_stream_place *place)
{
    struct meta_snapshot hidden = {.name = ""};

    int err = meta_snapshot_add(meta, &hidden);
    if (!err)
        err = past_load(meta);
    if (!err)
        err =
            sql_run(meta, "INSERT INTO receiving VALUES (?, ?, ?, ?, ?, ?, ?)",
                    SQL_ARGS(SQL_INT(meta_snapshot_view(&hidden)), SQL_INT(meta->past.last_change),
                             SQL_INT(meta->past.restored), SQL_BLOB(place->id, sizeof place->id),
                             SQL_BLOB(place->from_id, sizeof place->from_id), SQL_INT(place->ino),
                             SQL_INT(place->offset)));
    past_forget(meta);
    return err;
}

int meta_receiving_advance(struct meta *meta, uint64_t ino, uint64_t offset)
{
    return sql_run(meta, "UPDATE receiving SET ino = ?, offset = ?",
                   SQL_ARGS(SQL_INT(ino), SQL_INT(offset)));
}

int meta_receiving_end(struct meta *meta, struct meta_snapshot *snapshot)
{
    int err = meta_snapshot_add(meta, snapshot);

    return err ? err : past_drop_receiving(meta);
}
