/* Comparing goes by when rows were born and died, so it takes time by what has changed. */
#include "meta/compare.h"

#include "meta/extent_row.h"
#include "meta/past.h"

#include <assert.h>
#include <errno.h>

#define ROWS_PER_CALL 4096
#define SEARCH_COST_ROWS 8 /* A search counts as this many. */

struct scan {
    struct meta_change_cursor *cursor;
    void (*visit)(void *arg, uint64_t ino);
    void *arg;
    uint64_t older, newer; /* The numbers of the two snapshots. */
    int rows_left;
};

/* The live tree is what a snapshot would see that came after all others. */
static int number_of_view(struct meta *meta, uint64_t view, uint64_t *number)
{
    struct past_place place;

    int err = past_locate(meta, meta_ino_in(view, META_ROOT_INO), &place);
    *number = view == META_LIVE_VIEW ? INT64_MAX : place.snapshot;
    return err;
}

static int visit_row(sqlite3_stmt *stmt, void *arg)
{
    struct scan *scan = arg;

    scan->cursor->born = sql_u64(stmt, 0);
    scan->cursor->ino = sql_u64(stmt, 1);
    scan->visit(scan->arg, scan->cursor->ino);
    return --scan->rows_left <= 0 ? 1 : 0;
}

/* The live rows that only the newer one sees. They come first, since a row may move from there to
 * the past, and never back. Two searches, because SQLite seeks by `born` alone in such an index. */
static int scan_live(struct meta *meta, struct scan *scan)
{
    struct meta_change_cursor *cursor = scan->cursor;
    int err = 0;

    if (cursor->born > scan->older)
        err = sql_each(meta,
                       "SELECT born, ino FROM inode INDEXED BY inode_by_born"
                       " WHERE born != 0 AND born = ? AND ino > ? ORDER BY ino",
                       SQL_ARGS(SQL_INT(cursor->born), SQL_INT(cursor->ino)), visit_row, scan);
    if (!err && scan->rows_left > 0)
        err = sql_each(meta,
                       "SELECT born, ino FROM inode INDEXED BY inode_by_born"
                       " WHERE born != 0 AND born > max(?, ?) AND born <= ? ORDER BY born, ino",
                       SQL_ARGS(SQL_INT(cursor->born), SQL_INT(scan->older), SQL_INT(scan->newer)),
                       visit_row, scan);
    if (!err && scan->rows_left > 0) {
        cursor->past = true;
        cursor->died = 0;
    }
    return err;
}

/* Among the past rows that died with the cursor's, those that only one of the two sees. Then go on
 * to the next that died. */
static int scan_past(struct meta *meta, struct scan *scan)
{
    struct meta_change_cursor *cursor = scan->cursor;
    int err = 0;

    if (cursor->died > scan->older)
        err = sql_each(meta,
                       "SELECT born, ino FROM past_inode INDEXED BY past_inode_by_died"
                       " WHERE died = ? AND (born, ino) > (?, ?) AND born <= ? ORDER BY born, ino",
                       SQL_ARGS(SQL_INT(cursor->died), SQL_INT(cursor->born), SQL_INT(cursor->ino),
                                SQL_INT(cursor->died <= scan->newer ? scan->older : scan->newer)),
                       visit_row, scan);
    if (err || scan->rows_left <= 0)
        return err;

    scan->rows_left -= SEARCH_COST_ROWS;
    err = sql_number(meta, "SELECT died FROM past_inode WHERE died > max(?, ?) ORDER BY died",
                     SQL_ARGS(SQL_INT(cursor->died), SQL_INT(scan->older)), &cursor->died);
    cursor->done = err == -ENOENT;
    cursor->born = cursor->died <= scan->newer ? 0 : scan->older + 1;
    cursor->ino = 0;
    return cursor->done ? 0 : err;
}

int meta_changed_inodes(struct meta *meta, struct meta_change_cursor *cursor,
                        void (*visit)(void *arg, uint64_t ino), void *arg)
{
    struct scan scan = {.cursor = cursor, .visit = visit, .arg = arg, .rows_left = ROWS_PER_CALL};
    uint64_t one = 0, other = 0;

    assert(meta->format >= 2);
    int err = number_of_view(meta, cursor->one_view, &one);
    if (!err)
        err = number_of_view(meta, cursor->other_view, &other);
    scan.older = one < other ? one : other;
    scan.newer = one < other ? other : one;
    while (!err && !cursor->done && scan.rows_left > 0)
        err = cursor->past ? scan_past(meta, &scan) : scan_live(meta, &scan);
    return err;
}

/* One file's extents, as they are being gone through. */
struct side {
    struct meta_extent list[META_EXTENT_BATCH];
    size_t count, next;
    uint64_t size;
};

/* Lowers *limit to where the batch ends, if more may follow. */
static int load_side(struct meta *meta, const struct meta_inode *inode, uint64_t from,
                     uint64_t *limit, struct side *side)
{
    side->count = side->next = 0;
    side->size = inode->size;
    if (from >= inode->size)
        return 0;

    int err = meta_extents(meta, inode->ino, from, inode->size, side->list, META_EXTENT_BATCH,
                           &side->count);
    if (!err && side->count == META_EXTENT_BATCH &&
        extent_end(&side->list[side->count - 1]) < *limit)
        *limit = extent_end(&side->list[side->count - 1]);
    return err;
}

/* The extent or the hole that begins at `at`, up to `limit`. */
static struct meta_extent piece_at(struct side *side, uint64_t at, uint64_t limit)
{
    struct meta_extent hole = {.start = at, .length = limit - at};

    while (side->next < side->count && extent_end(&side->list[side->next]) <= at)
        side->next++;
    if (side->next == side->count || at >= side->size)
        return hole;

    const struct meta_extent *extent = &side->list[side->next];
    if (extent->start > at)
        return meta_extent_part(&hole, at, extent->start);
    return meta_extent_part(extent, at, side->size < limit ? side->size : limit);
}

/* Of two rows that one range was given between the same snapshots, only the last is kept. So equal
 * births mean equal bytes, wherever compaction has put them. A restored range is born again, and
 * points at the same place. */
static bool same_bytes(const struct meta_extent *one, const struct meta_extent *other)
{
    if (!one->segment || !other->segment)
        return one->segment == other->segment;
    return one->born == other->born ||
           (one->segment == other->segment && one->segment_start == other->segment_start);
}

int meta_compare_extents(struct meta *meta, const struct meta_inode *before,
                         const struct meta_inode *after, uint64_t *from,
                         struct meta_differences *out)
{
    uint64_t limit = before->size > after->size ? before->size : after->size;
    struct side old_side, new_side;

    out->count = 0;
    int err = load_side(meta, before, *from, &limit, &old_side);
    if (!err)
        err = load_side(meta, after, *from, &limit, &new_side);
    while (!err && *from < limit && out->count < META_DIFFERENCES_MAX) {
        struct meta_extent old = piece_at(&old_side, *from, limit);
        struct meta_extent new = piece_at(&new_side, *from, extent_end(&old));

        if (!same_bytes(&old, &new))
            out->ranges[out->count++] = new;
        *from = extent_end(&new);
    }
    return err;
}
