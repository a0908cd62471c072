/* Passing the changes of segments' rows on to whoever keeps sums of them. They come from SQLite's
 * pre-update hook, so no way of changing a row can be forgotten. */
#include "meta/watch.h"

#include <string.h>

enum column {
    KIND = 1,
    LENGTH,
    LIVE,
    BORN,
    LAYOUT,
    COLUMNS,
};

void meta_watch_segments(struct meta *meta, meta_segment_watcher *watch, void *arg)
{
    meta->watch = watch;
    meta->watch_arg = arg;
}

/* `get` is sqlite3_preupdate_old or sqlite3_preupdate_new. */
static int read_side(struct meta *meta, int (*get)(sqlite3 *db, int column, sqlite3_value **out),
                     int64_t id, struct meta_segment *out)
{
    sqlite3_value *values[COLUMNS];

    for (int column = KIND; column < COLUMNS; column++) {
        int result = get(meta->db, column, &values[column]);
        if (result != SQLITE_OK)
            return result;
    }
    const void *layout = sqlite3_value_blob(values[LAYOUT]);
    size_t len = (size_t)sqlite3_value_bytes(values[LAYOUT]);
    if (len && !layout)
        return SQLITE_NOMEM;

    out->id = (uint64_t)id;
    out->kind = (enum meta_segment_kind)sqlite3_value_int(values[KIND]);
    out->length = (uint64_t)sqlite3_value_int64(values[LENGTH]);
    out->live = (uint64_t)sqlite3_value_int64(values[LIVE]);
    out->born = (uint64_t)sqlite3_value_int64(values[BORN]);
    out->layout_len = len <= META_LAYOUT_BYTES ? len : 0;
    if (out->layout_len)
        memcpy(out->layout, layout, len);
    return SQLITE_OK;
}

int watch_change(void *arg, const char *table, int operation, int64_t old_rowid, int64_t new_rowid)
{
    struct meta *meta = arg;
    struct meta_segment before, after;
    bool existed = operation != SQLITE_INSERT, stays = operation != SQLITE_DELETE;
    int result = SQLITE_OK;

    if (!meta->watch || meta->redoing || strcmp(table, "segment") != 0)
        return SQLITE_OK;
    if (existed)
        result = read_side(meta, sqlite3_preupdate_old, old_rowid, &before);
    if (stays && result == SQLITE_OK)
        result = read_side(meta, sqlite3_preupdate_new, new_rowid, &after);
    if (result == SQLITE_OK)
        meta->watch(meta->watch_arg, existed ? &before : NULL, stays ? &after : NULL);
    return result;
}
