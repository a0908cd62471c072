/* The rows of segments, and of the bytes used on each node. A segment's layout is only bytes here:
 * the store gives it its meaning. */
#include "meta/segment.h"

#include "meta/schema.h"
#include "meta/sql.h"

#include <errno.h>
#include <string.h>

#define SELECT_SEGMENT "SELECT id, kind, length, live, born, layout FROM segment "

static int take_segment(sqlite3_stmt *stmt, void *arg)
{
    struct meta_segment *segment = arg;
    const void *layout = sqlite3_column_blob(stmt, 5);
    size_t len = (size_t)sqlite3_column_bytes(stmt, 5);

    segment->id = sql_u64(stmt, 0);
    segment->kind = (enum meta_segment_kind)sqlite3_column_int(stmt, 1);
    segment->length = sql_u64(stmt, 2);
    segment->live = sql_u64(stmt, 3);
    segment->born = sql_u64(stmt, 4);
    segment->layout_len = len <= META_LAYOUT_BYTES ? len : 0; /* The store refuses an empty one. */
    if (segment->layout_len)
        memcpy(segment->layout, layout, len);
    return 0;
}

int meta_segment_insert(struct meta *meta, const struct meta_segment *segment)
{
    return sql_run(meta, "INSERT INTO segment VALUES (?, ?, ?, ?, ?, ?)",
                   SQL_ARGS(SQL_INT(segment->id), SQL_INT(segment->kind), SQL_INT(segment->length),
                            SQL_INT(segment->live), SQL_INT(segment->born),
                            SQL_BLOB(segment->layout, segment->layout_len)));
}

int meta_segment_get(struct meta *meta, uint64_t id, struct meta_segment *out)
{
    return sql_first(meta, SELECT_SEGMENT "WHERE id = ?", SQL_ARGS(SQL_INT(id)), take_segment, out);
}

int meta_segment_update(struct meta *meta, const struct meta_segment *segment)
{
    return sql_run(meta, "UPDATE segment SET kind = ?, length = ?, layout = ? WHERE id = ?",
                   SQL_ARGS(SQL_INT(segment->kind), SQL_INT(segment->length),
                            SQL_BLOB(segment->layout, segment->layout_len), SQL_INT(segment->id)));
}

int meta_segment_delete(struct meta *meta, uint64_t id)
{
    return sql_run(meta, "DELETE FROM segment WHERE id = ?", SQL_ARGS(SQL_INT(id)));
}

int meta_segment_add_live(struct meta *meta, uint64_t id, int64_t bytes)
{
    return sql_run(meta, "UPDATE segment SET live = live + ? WHERE id = ?",
                   SQL_ARGS(SQL_INT(bytes), SQL_INT(id)));
}

struct visit {
    meta_segment_visitor *visit;
    void *arg;
};

static int visit_row(sqlite3_stmt *stmt, void *arg)
{
    const struct visit *visit = arg;
    struct meta_segment segment;

    take_segment(stmt, &segment);
    return visit->visit(visit->arg, &segment);
}

int meta_segments(struct meta *meta, uint64_t after, meta_segment_visitor *visit, void *arg)
{
    return sql_each(meta, SELECT_SEGMENT "WHERE id > ? ORDER BY id", SQL_ARGS(SQL_INT(after)),
                    visit_row, &(struct visit){visit, arg});
}

/* "kind != 0" repeats the condition of the partial index, without which SQLite would not use it. */
int meta_segments_of_kind(struct meta *meta, enum meta_segment_kind kind,
                          meta_segment_visitor *visit, void *arg)
{
    return sql_each(meta, SELECT_SEGMENT "WHERE kind != 0 AND kind = ? ORDER BY id",
                    SQL_ARGS(SQL_INT(kind)), visit_row, &(struct visit){visit, arg});
}

struct sparse_visit {
    struct visit visit;
    struct meta_sparse_cursor *cursor;
    bool stopped;
};

static int visit_sparse_row(sqlite3_stmt *stmt, void *arg)
{
    struct sparse_visit *sparse = arg;

    sparse->cursor->after = sql_u64(stmt, 0);
    int result = visit_row(stmt, &sparse->visit);
    sparse->stopped = result != 0;
    return result;
}

int meta_sparse_segments(struct meta *meta, struct meta_sparse_cursor *cursor, unsigned last_step,
                         meta_segment_visitor *visit, void *arg)
{
    struct sparse_visit sparse = {{visit, arg}, cursor, false};

    while (cursor->step <= last_step) {
        int err = sql_each(meta,
                           SELECT_SEGMENT "INDEXED BY segment_sparse WHERE live < length"
                                          " AND live * 64 / length = ? AND id > ? ORDER BY id",
                           SQL_ARGS(SQL_INT(cursor->step), SQL_INT(cursor->after)),
                           visit_sparse_row, &sparse);
        if (err || sparse.stopped)
            return err;
        *cursor = (struct meta_sparse_cursor){.step = cursor->step + 1};
    }
    return 0;
}

int meta_node_used(struct meta *meta, unsigned node, uint64_t *bytes)
{
    *bytes = 0;
    int err =
        sql_number(meta, "SELECT used FROM node WHERE id = ?", SQL_ARGS(SQL_INT(node)), bytes);
    return err == -ENOENT ? 0 : err;
}

int meta_node_add_used(struct meta *meta, unsigned node, int64_t bytes)
{
    return sql_run(meta,
                   "INSERT INTO node VALUES (?1, ?2) ON CONFLICT DO UPDATE SET used = used + ?2",
                   SQL_ARGS(SQL_INT(node), SQL_INT(bytes)));
}
