/* The extents of files. Those of one file never overlap, so a write or a punch first cuts its range
 * out of the extents that are there. If a snapshot sees what is cut out, that part moves aside, and
 * head and tail stay as they were born. Otherwise its bytes are dead, and left for compaction. */
#include "meta/extent.h"

#include "meta/extent_row.h"
#include "meta/past.h"
#include "meta/shared.h"

#include <errno.h>

/* The inner query finds the last extent that starts at or before ?2. No earlier one can reach the
 * range, so the search need not begin at the file's start. */
#define OVERLAPPING                                                                                \
    "WHERE ino = ?1 AND start < ?3 AND start + length > ?2 AND start >= coalesce((SELECT start"    \
    " FROM extent WHERE ino = ?1 AND start <= ?2 ORDER BY start DESC LIMIT 1), 0)"

#define FIRST_PART_BYTES (UINT64_C(1) << 20) /* As much as one read asks for. */

/* For a cut that keeps nothing, since no snapshot lies before it. */
#define KEEP_NOTHING 0

/* Rows that the snapshot does not see are read too, and do not fill the list. So the range is
 * searched in growing parts, and little is read beyond where the list ends. */
static int list_in_snapshot(struct meta *meta, struct past_place place, uint64_t from, uint64_t to,
                            struct extent_list *list)
{
    struct extent_lifetime seen = {place.snapshot, place.snapshot + 1, INT64_MAX};
    int err = 0;

    for (uint64_t part = FIRST_PART_BYTES; from < to && list->count < list->capacity && !err;
         part *= 2) {
        uint64_t end = to - from > part ? from + part : to;

        err = sql_each(
            meta, SELECT_EXTENT ", born FROM extent " OVERLAPPING " AND born <= ?4 ORDER BY start",
            SQL_ARGS(SQL_INT(place.ino), SQL_INT(from), SQL_INT(end), SQL_INT(place.snapshot)),
            extent_row_take, list);
        if (!err)
            err = extent_rows_merge_past(meta, place.ino, seen, from, end, list);
        from = end;
        if (list->count > 0 && extent_end(&list->out[list->count - 1]) > from)
            from = extent_end(&list->out[list->count - 1]);
    }
    return err;
}

int meta_extents(struct meta *meta, uint64_t ino, uint64_t from, uint64_t to,
                 struct meta_extent *out, size_t capacity, size_t *count)
{
    struct extent_list list = {out, capacity, 0};
    struct past_place place;

    int err = past_locate(meta, ino, &place);
    if (!err && place.view != META_LIVE_VIEW)
        err = list_in_snapshot(meta, place, from, to, &list);
    else if (!err)
        err = sql_each(meta, LIVE_EXTENTS(meta, OVERLAPPING " ORDER BY start"),
                       SQL_ARGS(SQL_INT(ino), SQL_INT(from), SQL_INT(to)), extent_row_take, &list);
    *count = list.count;
    return err;
}

int meta_extents_like(struct meta *meta, const struct meta_extent *like, uint64_t from, uint64_t to,
                      struct meta_extent *out, size_t capacity, size_t *count)
{
    struct extent_lifetime lifetime = {INT64_MAX, like->died, like->died};
    struct extent_list list = {out, capacity, 0};

    if (!like->died)
        return meta_extents(meta, like->ino, from, to, out, capacity, count);
    int err = extent_rows_merge_past(meta, like->ino, lifetime, from, to, &list);
    *count = list.count;
    return err;
}

int meta_extents_after(struct meta *meta, const struct meta_extent *after, struct meta_extent *out,
                       size_t capacity, size_t *count)
{
    struct extent_list list = {out, capacity, 0};

    int err = past_load(meta);
    if (!err)
        err =
            sql_each(meta, LIVE_EXTENTS(meta, "WHERE (ino, start) > (?, ?) ORDER BY ino, start"),
                     SQL_ARGS(SQL_INT(after->ino), SQL_INT(after->start)), extent_row_take, &list);
    *count = list.count;
    return err;
}

static int list_past_of_segment(struct meta *meta, uint64_t id, const struct meta_extent *after,
                                struct extent_list *list)
{
    // clang-format off
    return sql_each(meta,
                    SELECT_PAST_EXTENT " INDEXED BY past_extent_by_segment WHERE segment = ?1"
                    " AND (ino, class, start, spread, died) > (?2, ?3, ?4, " EXTENT_SPREAD("?4") ", ?5)"
                    " ORDER BY ino, class, start, spread, died",
                    SQL_ARGS(SQL_INT(id), SQL_INT(after->ino), SQL_INT(extent_class(after)),
                             SQL_INT(after->start), SQL_INT(after->died)),
                    extent_row_take, list);
    // clang-format on
}

int meta_segment_extents(struct meta *meta, uint64_t id, const struct meta_extent *after,
                         struct meta_extent *out, size_t capacity, size_t *count)
{
    struct extent_list list = {out, capacity, 0};
    struct meta_extent past_after = after->died ? *after : (struct meta_extent){0};

    int err = past_load(meta);
    if (!err && !past_after.died)
        err = sql_each(meta,
                       LIVE_EXTENTS(meta, "INDEXED BY extent_by_segment WHERE segment = ?"
                                          " AND (ino, start) > (?, ?) ORDER BY ino, start"),
                       SQL_ARGS(SQL_INT(id), SQL_INT(after->ino), SQL_INT(after->start)),
                       extent_row_take, &list);
    if (!err && list.count < capacity && meta->past.now > 0)
        err = list_past_of_segment(meta, id, &past_after, &list);
    *count = list.count;
    return err;
}

/* A file without a name is in the snapshots from before it lost that. */
int meta_extent_holder(struct meta *meta, const struct meta_extent *extent, uint64_t *ino)
{
    struct meta_inode inode;

    *ino = extent->ino;
    int err = past_load(meta);
    if (err || meta->past.count == 0)
        return err;

    uint64_t view = extent->died ? past_view_before(meta, extent->died) : META_LIVE_VIEW;
    if (extent->died && view <= extent->born)
        return -ENOENT;
    do {
        *ino = meta_ino_in(view, extent->ino);
        err = meta_inode_get(meta, *ino, &inode);
        if (err && err != -ENOENT)
            return err;
        bool hidden = view != META_LIVE_VIEW && view == meta->past.hidden_view;
        if (!err && !hidden && inode.nlink > 0 && extent->start < inode.size)
            return 0;
        view = past_view_before(meta, view == META_LIVE_VIEW ? meta->past.now : view - 1);
    } while (view > extent->born);
    return -ENOENT;
}

bool meta_extent_continues(const struct meta_extent *before, const struct meta_extent *extent)
{
    return extent->ino == before->ino && extent->start == extent_end(before) &&
           extent->segment == before->segment &&
           extent->segment_start == before->segment_start + before->length &&
           extent->born == before->born && extent->died == before->died;
}

int meta_extent_update(struct meta *meta, const struct meta_extent *extent)
{
    return sql_run(meta, "UPDATE extent SET length = ?3, segment_start = ?4 WHERE " EXTENT_KEY,
                   SQL_ARGS(SQL_INT(extent->ino), SQL_INT(extent->start), SQL_INT(extent->length),
                            SQL_INT(extent->segment_start)));
}

int meta_extent_delete(struct meta *meta, const struct meta_extent *extent)
{
    return extent_row_delete(meta, extent);
}

/* A range that is being taken out of a file. */
struct cut {
    struct meta_extent range; /* Its `died` says out of which rows. */
    uint64_t when;            /* What is taken out dies with this number. */
    uint64_t bytes;           /* So far. */
};

/* Adds to *freed, unless a snapshot keeps the part that is cut out. */
static int cut_one(struct meta *meta, struct cut *cut, const struct meta_extent *old,
                   uint64_t *freed)
{
    uint64_t from = cut->range.start, to = extent_end(&cut->range);
    struct meta_extent middle = meta_extent_part(old, from, to);

    int err = extent_row_resize(meta, old, middle.start - old->start);
    if (!err && extent_end(old) > to) {
        struct meta_extent tail = meta_extent_part(old, to, extent_end(old));
        err = extent_row_insert(meta, &tail);
    }
    cut->bytes += middle.length;
    if (err || !past_is_seen(meta, old->born, cut->when)) {
        *freed += middle.length;
        return err;
    }
    middle.died = cut->when;
    return extent_row_insert(meta, &middle);
}

static int cut_list(struct meta *meta, struct cut *cut, const struct meta_extent *list,
                    size_t count)
{
    uint64_t freed = 0;
    int err = 0;

    for (size_t i = 0; i < count && !err; i++) {
        err = cut_one(meta, cut, &list[i], &freed);

        /* Neighbours often lie in one segment, whose row is then changed once for them all. */
        if (!err && freed && (i + 1 == count || list[i + 1].segment != list[i].segment)) {
            err = meta_shared_release(meta, list[i].segment, freed);
            freed = 0;
        }
    }
    return err;
}

/* Cut a batch of extents from *from on, and move that to where the batch ends. */
static int cut_batch(struct meta *meta, struct cut *cut, uint64_t *from)
{
    struct meta_extent list[META_EXTENT_BATCH];
    uint64_t to = extent_end(&cut->range);
    size_t count = 0;
    int err = 0;

    if (*from < to)
        err = meta_extents_like(meta, &cut->range, *from, to, list, META_EXTENT_BATCH, &count);
    if (!err)
        err = cut_list(meta, cut, list, count);
    if (err)
        return err;

    /* After a full batch, more extents may follow in the range. */
    if (count == META_EXTENT_BATCH && extent_end(&list[count - 1]) < to)
        *from = extent_end(&list[count - 1]);
    else
        *from = to;
    return 0;
}

/* The number with which a change to the file's extents is made: see invariant 3 of past.h. */
static int moment_of_change(struct meta *meta, const struct meta_inode *inode, uint64_t *when)
{
    int err = past_load(meta);

    *when = meta->past.now;
    return err || inode->nlink > 0 ? err : past_birth_of(meta, inode->ino, when);
}

static int clear(struct meta *meta, struct meta_inode *inode, uint64_t *from, uint64_t to,
                 uint64_t when)
{
    struct cut cut = {.range = {.ino = inode->ino, .start = *from, .length = to - *from},
                      .when = when};

    int err = cut_batch(meta, &cut, from);
    inode->allocated -= cut.bytes;
    return err;
}

int meta_extents_clear(struct meta *meta, struct meta_inode *inode, uint64_t *from, uint64_t to)
{
    uint64_t when;

    int err = moment_of_change(meta, inode, &when);
    return err ? err : clear(meta, inode, from, to, when);
}

int meta_extents_trim(struct meta *meta, struct meta_inode *inode, uint64_t *from, uint64_t to)
{
    uint64_t when = 0;

    int err = past_load(meta);
    if (!err)
        err = past_birth_of(meta, inode->ino, &when);
    if (!err)
        err = clear(meta, inode, from, to, when);
    if (err)
        return err;
    return sql_run(meta, "UPDATE inode SET allocated = ? WHERE ino = ?",
                   SQL_ARGS(SQL_INT(inode->allocated), SQL_INT(inode->ino)));
}

/* Cut the range out, and store it as an extent. */
static int replace(struct meta *meta, struct cut *cut)
{
    struct meta_extent list[META_EXTENT_BATCH];
    const struct meta_extent *extent = &cut->range;
    uint64_t from = extent->start, to = extent_end(extent);
    size_t count;

    /* Search from one byte earlier, to see an extent that ends just where this one starts. */
    uint64_t search_from = from > 0 ? from - 1 : 0;
    int err = meta_extents_like(meta, extent, search_from, to, list, META_EXTENT_BATCH, &count);
    if (err)
        return err;
    bool touches = count && extent_end(&list[0]) == from;
    size_t first_overlap = touches ? 1 : 0;
    err = cut_list(meta, cut, list + first_overlap, count - first_overlap);
    /* If the list was full, the range may hold more extents. */
    while (!err && count == META_EXTENT_BATCH && from < to)
        err = cut_batch(meta, cut, &from);
    if (err)
        return err;

    /* This is what keeps a file that is written in order to one extent in each segment. */
    if (touches && meta_extent_continues(&list[0], extent))
        return extent_row_resize(meta, &list[0], list[0].length + extent->length);
    return extent_row_insert(meta, extent);
}

static int put(struct meta *meta, struct meta_inode *inode, const struct meta_extent *extent)
{
    struct cut cut = {.range = *extent};

    int err = moment_of_change(meta, inode, &cut.when);
    cut.range.ino = inode->ino;
    cut.range.born = cut.when;
    cut.range.died = 0;
    if (!err)
        err = replace(meta, &cut);
    inode->allocated += extent->length - cut.bytes;
    return err;
}

int meta_extent_put(struct meta *meta, struct meta_inode *inode, const struct meta_extent *extent)
{
    int err = put(meta, inode, extent);

    return err ? err : meta_segment_add_live(meta, extent->segment, (int64_t)extent->length);
}

/* The mark comes first. What is cut out may be the only other extent with these bytes. */
int meta_extent_share(struct meta *meta, struct meta_inode *inode, const struct meta_extent *extent)
{
    int err = meta_shared_mark(meta, extent->segment);

    return err ? err : put(meta, inode, extent);
}

int meta_extent_move(struct meta *meta, const struct meta_extent *extent, bool shared)
{
    struct cut cut = {.range = *extent, .when = KEEP_NOTHING};

    int err = past_load(meta);
    if (!err)
        err = replace(meta, &cut);
    if (err)
        return err;
    if (shared)
        return meta_shared_add_copied(meta, extent->segment, extent->length);
    return meta_segment_add_live(meta, extent->segment, (int64_t)extent->length);
}
