/* The rows of extents. Those of one file never overlap, so a write or a punch first cuts its range
 * out of the extents that are there. The bytes that are cut out stay in their segments, as dead
 * bytes for compaction. */
#include "meta/extent.h"

#include "meta/schema.h"
#include "meta/sql.h"

struct extent_list {
    struct meta_extent *out;
    size_t capacity, *count;
};

/* Stops the query once the list is full. */
static int take_extent(sqlite3_stmt *stmt, void *arg)
{
    const struct extent_list *list = arg;

    list->out[(*list->count)++] = (struct meta_extent){
        .ino = sql_u64(stmt, 0),
        .start = sql_u64(stmt, 1),
        .length = sql_u64(stmt, 2),
        .segment = sql_u64(stmt, 3),
        .segment_start = sql_u64(stmt, 4),
    };
    return *list->count == list->capacity ? 1 : 0;
}

/* The inner query finds the last extent that starts at or before `from`. No earlier one can reach
 * the range, so the search need not begin at the file's start. */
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

int meta_extents_after(struct meta *meta, const struct meta_extent *after, struct meta_extent *out,
                       size_t capacity, size_t *count)
{
    *count = 0;
    return sql_each(meta,
                    "SELECT ino, start, length, segment, segment_start FROM extent"
                    " WHERE (ino, start) > (?, ?) ORDER BY ino, start",
                    SQL_ARGS(SQL_INT(after->ino), SQL_INT(after->start)), take_extent,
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

bool meta_extent_continues(const struct meta_extent *before, const struct meta_extent *extent)
{
    return extent->ino == before->ino && extent->start == end_of(before) &&
           extent->segment == before->segment &&
           extent->segment_start == before->segment_start + before->length;
}

static int insert(struct meta *meta, const struct meta_extent *extent)
{
    return sql_run(meta, "INSERT INTO extent VALUES (?1, ?2, " EXTENT_SPREAD("?2") ", ?3, ?4, ?5)",
                   SQL_ARGS(SQL_INT(extent->ino), SQL_INT(extent->start), SQL_INT(extent->length),
                            SQL_INT(extent->segment), SQL_INT(extent->segment_start)));
}

int meta_extent_update(struct meta *meta, const struct meta_extent *extent)
{
    return sql_run(meta, "UPDATE extent SET length = ?3, segment_start = ?4 WHERE " EXTENT_KEY,
                   SQL_ARGS(SQL_INT(extent->ino), SQL_INT(extent->start), SQL_INT(extent->length),
                            SQL_INT(extent->segment_start)));
}

int meta_extent_delete(struct meta *meta, const struct meta_extent *extent)
{
    return sql_run(meta, "DELETE FROM extent WHERE " EXTENT_KEY,
                   SQL_ARGS(SQL_INT(extent->ino), SQL_INT(extent->start)));
}

/* Keep its start. Length 0 deletes it. */
static int resize(struct meta *meta, const struct meta_extent *extent, uint64_t length)
{
    if (!length)
        return meta_extent_delete(meta, extent);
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
        /* What is left of it before the range, and after. */
        uint64_t head = from > old->start ? from - old->start : 0;
        uint64_t tail = end_of(old) > to ? end_of(old) - to : 0;

        err = resize(meta, old, head);
        if (!err && tail) {
            struct meta_extent rest = {
                .ino = old->ino,
                .start = to,
                .length = tail,
                .segment = old->segment,
                .segment_start = old->segment_start + old->length - tail,
            };
            err = insert(meta, &rest);
        }
        freed += old->length - head - tail;
        /* Neighbours often lie in one segment, whose row is then changed once for them all. */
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
    int err = 0;

    if (*from < to)
        err = meta_extents(meta, inode->ino, *from, to, list, META_EXTENT_BATCH, &count);
    if (!err)
        err = cut(meta, inode, list, count, *from, to);
    if (err)
        return err;

    /* After a full batch, more extents may follow in the range. */
    if (count == META_EXTENT_BATCH && end_of(&list[count - 1]) < to)
        *from = end_of(&list[count - 1]);
    else
        *from = to;
    return 0;
}

int meta_extent_put(struct meta *meta, struct meta_inode *inode, const struct meta_extent *extent)
{
    struct meta_extent list[META_EXTENT_BATCH];
    uint64_t from = extent->start, to = end_of(extent);
    size_t count;

    /* Search from one byte earlier, to see an extent that ends just where this one starts. */
    uint64_t search_from = from > 0 ? from - 1 : 0;
    int err = meta_extents(meta, inode->ino, search_from, to, list, META_EXTENT_BATCH, &count);
    if (err)
        return err;
    bool touches = count && end_of(&list[0]) == from;
    size_t first_overlap = touches ? 1 : 0;
    err = cut(meta, inode, list + first_overlap, count - first_overlap, from, to);
    /* If the list was full, the range may hold more extents. */
    while (!err && count == META_EXTENT_BATCH && from < to)
        err = meta_extents_clear(meta, inode, &from, to);
    if (err)
        return err;

    /* This is what keeps a file that is written in order to one extent in each segment. */
    if (touches && meta_extent_continues(&list[0], extent))
        err = resize(meta, &list[0], list[0].length + extent->length);
    else
        err = insert(meta, extent);
    inode->allocated += extent->length;
    return err ? err : meta_segment_add_live(meta, extent->segment, (int64_t)extent->length);
}

int meta_extent_move(struct meta *meta, const struct meta_extent *extent)
{
    struct meta_inode unstored = {.ino = extent->ino, .allocated = extent->length};

    return meta_extent_put(meta, &unstored, extent);
}
