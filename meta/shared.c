/* The table `shared`. Its column `stale` counts the changes since `live` was last exact. */
#include "meta/shared.h"

#include "meta/past.h"
#include "meta/segment.h"

#include <assert.h>
#include <errno.h>

int meta_shared_is(struct meta *meta, uint64_t segment, bool *shared)
{
    *shared = false;
    int err = past_load(meta);
    if (err || !meta->past.any_shared)
        return err;

    err = sql_first(meta, "SELECT 1 FROM shared WHERE segment = ?", SQL_ARGS(SQL_INT(segment)),
                    NULL, NULL);
    *shared = err == 0;
    return err == -ENOENT ? 0 : err;
}

int meta_shared_mark(struct meta *meta, uint64_t segment)
{
    assert(meta->format >= 2);
    meta->past.any_shared = true;

    /* A count that is under way may miss the new extent, and must be made again. */
    return sql_run(meta,
                   "INSERT INTO shared VALUES (?, 0)"
                   " ON CONFLICT DO UPDATE SET stale = stale + 1 WHERE stale != 0",
                   SQL_ARGS(SQL_INT(segment)));
}

/* Sets *shared, and changes nothing unless it is. */
static int make_stale(struct meta *meta, uint64_t segment, bool *shared)
{
    *shared = false;
    int err = past_load(meta);
    if (err || !meta->past.any_shared)
        return err;

    err = sql_run(meta, "UPDATE shared SET stale = stale + 1 WHERE segment = ?",
                  SQL_ARGS(SQL_INT(segment)));
    *shared = !err && sql_changed_rows(meta);
    return err;
}

int meta_shared_release(struct meta *meta, uint64_t segment, uint64_t bytes)
{
    bool shared;

    int err = make_stale(meta, segment, &shared);
    if (err || shared)
        return err;
    return meta_segment_add_live(meta, segment, -(int64_t)bytes);
}

int meta_shared_add_copied(struct meta *meta, uint64_t segment, uint64_t bytes)
{
    bool shared;

    int err = meta_shared_mark(meta, segment);
    if (!err)
        err = make_stale(meta, segment, &shared);
    if (err)
        return err;
    return sql_run(meta, "UPDATE segment SET live = min(live + ?, length) WHERE id = ?",
                   SQL_ARGS(SQL_INT(bytes), SQL_INT(segment)));
}

int meta_shared_forget(struct meta *meta, uint64_t segment)
{
    int err = past_load(meta);

    if (err || !meta->past.any_shared)
        return err;
    return sql_run(meta, "DELETE FROM shared WHERE segment = ?", SQL_ARGS(SQL_INT(segment)));
}

static int take_stale(sqlite3_stmt *stmt, void *arg)
{
    *(struct meta_stale *)arg = (struct meta_stale){
        .segment = sql_u64(stmt, 0), .changes = sql_u64(stmt, 1), .live = sql_u64(stmt, 2)};
    return 0;
}

int meta_shared_next_stale(struct meta *meta, uint64_t after, struct meta_stale *out)
{
    int err = past_load(meta);

    if (err || !meta->past.any_shared)
        return err ? err : -ENOENT;
    return sql_first(meta,
                     "SELECT shared.segment, stale, live FROM shared INDEXED BY shared_stale"
                     " CROSS JOIN segment ON id = shared.segment"
                     " WHERE stale != 0 AND shared.segment > ? ORDER BY shared.segment",
                     SQL_ARGS(SQL_INT(after)), take_stale, out);
}

int meta_shared_store_count(struct meta *meta, const struct meta_stale *before,
                            struct meta_recount count)
{
    struct meta_stale now;

    int err = meta_shared_next_stale(meta, before->segment - 1, &now);
    if (err)
        return err == -ENOENT ? -EAGAIN : err;
    if (now.segment != before->segment || now.changes != before->changes ||
        now.live != before->live)
        return -EAGAIN;

    if (count.distinct_bytes != now.live)
        err = meta_segment_add_live(meta, now.segment, (int64_t)(count.distinct_bytes - now.live));
    if (err || !count.overlaps)
        return err ? err : meta_shared_forget(meta, now.segment);
    return sql_run(meta, "UPDATE shared SET stale = 0 WHERE segment = ?",
                   SQL_ARGS(SQL_INT(now.segment)));
}
