/* The statements for single extents. A past one also counts in `past_bytes`, which is how status
 * knows the room of snapshots without reading every row. */
#include "meta/extent_row.h"

#include "meta/schema.h"

#include <assert.h>
#include <errno.h>
#include <string.h>

static struct meta_extent extent_of(sqlite3_stmt *stmt)
{
    int columns = sqlite3_column_count(stmt);

    return (struct meta_extent){
        .ino = sql_u64(stmt, 0),
        .start = sql_u64(stmt, 1),
        .length = sql_u64(stmt, 2),
        .segment = sql_u64(stmt, 3),
        .segment_start = sql_u64(stmt, 4),
        .born = columns > 5 ? sql_u64(stmt, 5) : 0,
        .died = columns > 6 ? sql_u64(stmt, 6) : 0,
    };
}

int extent_row_take(sqlite3_stmt *stmt, void *arg)
{
    struct extent_list *list = arg;

    assert(list->count < list->capacity);
    list->out[list->count++] = extent_of(stmt);
    return list->count == list->capacity ? 1 : 0;
}

struct meta_extent meta_extent_part(const struct meta_extent *extent, uint64_t from, uint64_t to)
{
    struct meta_extent part = *extent;

    if (from > extent->start) {
        part.start = from;
        part.segment_start += from - extent->start;
    }
    part.length = (to < extent_end(extent) ? to : extent_end(extent)) - part.start;
    return part;
}

static uint64_t class_bytes(unsigned class)
{
    return UINT64_C(1) << 4 * class;
}

unsigned extent_class(const struct meta_extent *extent)
{
    unsigned class = 0;

    while (class < EXTENT_CLASS_MAX && extent->length > class_bytes(class))
        class ++;
    return class;
}

static int count_past_bytes(struct meta *meta, const struct meta_extent *extent, int64_t bytes)
{
    struct sql_value args[] = {SQL_INT(extent->died), SQL_INT(extent->born), SQL_INT(bytes)};

    int err = sql_run(meta,
                      "INSERT INTO past_bytes VALUES (?1, ?2, ?3)"
                      " ON CONFLICT DO UPDATE SET bytes = bytes + ?3",
                      args, 3);
    if (err || bytes > 0)
        return err;
    return sql_run(meta, "DELETE FROM past_bytes WHERE died = ? AND born = ? AND bytes <= 0", args,
                   2);
}

int extent_row_insert(struct meta *meta, const struct meta_extent *extent)
{
    struct sql_value args[] = {SQL_INT(extent->ino),           SQL_INT(extent->start),
                               SQL_INT(extent->length),        SQL_INT(extent->segment),
                               SQL_INT(extent->segment_start), SQL_INT(extent->born),
                               SQL_INT(extent->died),          SQL_INT(extent_class(extent))};

    // clang-format off
    if (extent->died) {
        int err = sql_run(meta, "INSERT INTO past_extent VALUES"
                          " (?1, ?8, ?2, " EXTENT_SPREAD("?2") ", ?7, ?6, ?3, ?4, ?5)", args, 8);
        return err ? err : count_past_bytes(meta, extent, (int64_t)extent->length);
    }
    if (extent->born)
        return sql_run(meta, "INSERT INTO extent VALUES"
                       " (?1, ?2, " EXTENT_SPREAD("?2") ", ?3, ?4, ?5, ?6)", args, 6);
    return sql_run(meta, "INSERT INTO extent (ino, start, spread, length, segment, segment_start)"
                   " VALUES (?1, ?2, " EXTENT_SPREAD("?2") ", ?3, ?4, ?5)", args, 5);
    // clang-format on
}

int extent_row_delete(struct meta *meta, const struct meta_extent *extent)
{
    struct sql_value args[] = {SQL_INT(extent->ino), SQL_INT(extent->start), SQL_INT(extent->died),
                               SQL_INT(extent_class(extent))};

    if (!extent->died)
        return sql_run(meta, "DELETE FROM extent WHERE " EXTENT_KEY, args, 2);

    int err = sql_run(
        meta, "DELETE FROM past_extent WHERE " EXTENT_KEY " AND died = ?3 AND class = ?4", args, 4);
    if (!err && !sql_changed_rows(meta))
        err = sql_refuse(meta, -EUCLEAN, "an extent of a snapshot is filed under the wrong length");
    return err ? err : count_past_bytes(meta, extent, -(int64_t)extent->length);
}

int extent_row_resize(struct meta *meta, const struct meta_extent *extent, uint64_t length)
{
    if (length && !extent->died)
        return sql_run(meta, "UPDATE extent SET length = ?3 WHERE " EXTENT_KEY,
                       SQL_ARGS(SQL_INT(extent->ino), SQL_INT(extent->start), SQL_INT(length)));

    /* A past one's length decides its class, which is part of its key. */
    struct meta_extent resized = *extent;
    resized.length = length;
    int err = extent_row_delete(meta, extent);
    return err || !length ? err : extent_row_insert(meta, &resized);
}

/* The rows come in order, so the first that has no place in a full list ends the query. */
static int merge_row(sqlite3_stmt *stmt, void *arg)
{
    struct extent_list *list = arg;
    struct meta_extent extent = extent_of(stmt);
    size_t place = list->count;

    while (place > 0 && list->out[place - 1].start > extent.start)
        place--;
    if (place == list->capacity)
        return 1;
    if (list->count < list->capacity)
        list->count++;
    memmove(&list->out[place + 1], &list->out[place], (list->count - 1 - place) * sizeof extent);
    list->out[place] = extent;
    return 0;
}

int extent_rows_merge_past(struct meta *meta, uint64_t ino, struct extent_lifetime lifetime,
                           uint64_t from, uint64_t to, struct extent_list *list)
{
    for (uint64_t class = 0;; class ++) {
        int err = sql_number(meta,
                             "SELECT class FROM past_extent WHERE ino = ? AND class >= ?"
                             " ORDER BY class",
                             SQL_ARGS(SQL_INT(ino), SQL_INT(class)), &class);
        if (err)
            return err == -ENOENT ? 0 : err;
        if (class > EXTENT_CLASS_MAX)
            return -EUCLEAN;

        if (list->count == list->capacity && list->out[list->count - 1].start < to)
            to = list->out[list->count - 1].start;
        err = sql_each(meta,
                       SELECT_PAST_EXTENT
                       " WHERE ino = ?1 AND class = ?2 AND start > ?3 - ?5"
                       " AND start < ?4 AND start + length > ?3"
                       " AND +born <= ?6 AND +died BETWEEN ?7 AND ?8 ORDER BY start",
                       SQL_ARGS(SQL_INT(ino), SQL_INT(class), SQL_INT(from), SQL_INT(to),
                                SQL_INT(class_bytes((unsigned)class)), SQL_INT(lifetime.born_by),
                                SQL_INT(lifetime.died_from), SQL_INT(lifetime.died_by)),
                       merge_row, list);
        if (err)
            return err;
    }
}
