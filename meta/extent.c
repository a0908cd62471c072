#include "meta/extent.h"

#include "meta/schema.h"
#include "meta/sql.h"

struct extent_list {
    struct meta_extent *out;
    size_t capacity, *count;
};

static int take_extent(sqlite3_stmt *stmt, void *arg)
{
    const struct extent_list *list = arg;

    list->out[(*list->count)++] = (struct meta_extent){
        sql_u64(stmt, 0), sql_u64(stmt, 1), sql_u64(stmt, 2), sql_u64(stmt, 3), sql_u64(stmt, 4)};
    return *list->count == list->capacity;
}

int meta_extents(struct meta *meta, uint64_t ino, uint64_t from, uint64_t to,
                 struct meta_extent *out, size_t capacity, size_t *count)
{
    *count = 0;
    return sql_each(meta,
                    "SELECT ino, start, length, segment, segment_start FROM extent"
                    " WHERE ino = ?1 AND start < ?3 AND start + length > ?2"
                    " AND start >= coalesce((SELECT start FROM extent WHERE ino = ?1"
                    " AND start <= ?2 ORDER BY start DESC LIMIT 1), 0) ORDER BY start",
                    SQL_ARGS(SQL_INT(ino), SQL_INT(from), SQL_INT(to)), take_extent,
                    &(struct extent_list){out, capacity, count});
}

int meta_segment_extents(struct meta *meta, uint64_t id, const struct meta_extent *after,
                         struct meta_extent *out, size_t capacity, size_t *count)
{
    *count = 0;
    return sql_each(meta,
                    "SELECT ino, start, length, segment, segment_start FROM extent"
                    " INDEXED BY extent_by_segment WHERE segment = ? AND (ino, start) > (?, ?)"
                    " ORDER BY ino, start",
                    SQL_ARGS(SQL_INT(id), SQL_INT(after->ino), SQL_INT(after->start)), take_extent,
                    &(struct extent_list){out, capacity, count});
}

static uint64_t end_of(const struct meta_extent *extent)
{
    return extent->start + extent->length;
}

static int insert(struct meta *meta, const struct meta_extent *extent)
{
    return sql_run(meta, "INSERT INTO extent VALUES (?1, ?2, " EXTENT_SPREAD("?2") ", ?3, ?4, ?5)",
                   SQL_ARGS(SQL_INT(extent->ino), SQL_INT(extent->start), SQL_INT(extent->length),
                            SQL_INT(extent->segment), SQL_INT(extent->segment_start)));
}

static int resize(struct meta *meta, const struct meta_extent *extent, uint64_t length)
{
    if (!length)
        return sql_run(meta, "DELETE FROM extent WHERE " EXTENT_KEY,
                       SQL_ARGS(SQL_INT(extent->ino), SQL_INT(extent->start)));
    return sql_run(meta, "UPDATE extent SET length = ?3 WHERE " EXTENT_KEY,
                   SQL_ARGS(SQL_INT(extent->ino), SQL_INT(extent->start), SQL_INT(length)));
}

/* Take [from, to) out of extents that overlap it. */
static int cut(struct meta *meta, struct meta_inode *inode, const struct meta_extent *list,
               size_t count, uint64_t from, uint64_t to)
{
    uint64_t freed = 0;
    int err = 0;

    for (size_t i = 0; i < count && !err; i++) {
        const struct meta_extent *old = &list[i];
        uint64_t head = from > old->start ? from - old->start : 0;
        uint64_t tail = end_of(old) > to ? end_of(old) - to : 0;

        err = resize(meta, old, head);
        if (!err && tail)
            err = insert(meta, &(struct meta_extent){old->ino, to, tail, old->segment,
                                                     old->segment_start + old->length - tail});
        freed += old->length - head - tail;
        if (!err && (i + 1 == count || list[i + 1].segment != old->segment)) {
            err = meta_segment_add_live(meta, old->segment, -(int64_t)freed);
            inode->allocated -= freed;
            freed = 0;
        }
    }
    return err;
}

int meta_extents_clear(struct meta *meta, struct meta_inode *inode, uint64_t *from, uint64_t to)
{
    struct meta_extent list[META_EXTENT_BATCH];
    size_t count = 0;

    int err =
        *from < to ? meta_extents(meta, inode->ino, *from, to, list, META_EXTENT_BATCH, &count) : 0;
    if (!err)
        err = cut(meta, inode, list, count, *from, to);
    if (!err)
        *from = count == META_EXTENT_BATCH && end_of(&list[count - 1]) < to
                    ? end_of(&list[count - 1])
                    : to;
    return err;
}

int meta_extent_put(struct meta *meta, struct meta_inode *inode, const struct meta_extent *extent)
{
    struct meta_extent list[META_EXTENT_BATCH];
    uint64_t from = extent->start, to = end_of(extent);
    size_t count;

    /* One byte earlier, to see the neighbour too. */
    int err =
        meta_extents(meta, inode->ino, from - (from > 0), to, list, META_EXTENT_BATCH, &count);
    if (err)
        return err;
    bool touches = count && end_of(&list[0]) == from;
    err = cut(meta, inode, list + touches, count - touches, from, to);
    while (!err && count == META_EXTENT_BATCH && from < to)
        err = meta_extents_clear(meta, inode, &from, to);
    if (err)
        return err;

    if (touches && list[0].segment == extent->segment &&
        list[0].segment_start + list[0].length == extent->segment_start)
        err = resize(meta, &list[0], list[0].length + extent->length);
    else
        err = insert(meta, extent);
    inode->allocated += extent->length;
    return err ? err : meta_segment_add_live(meta, extent->segment, (int64_t)extent->length);
}
