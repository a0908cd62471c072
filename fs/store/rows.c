/* The lock around the database, the waits under that lock, and the report of a failed volume
 * file. */
#include "fs/store/rows.h"

#include "fs/base/log.h"
#include "fs/base/util.h"
#include "meta/meta.h"

#include <errno.h>
#include <stdlib.h>

struct rows {
    const char *path;
    struct mutex lock;
    pthread_cond_t progress;   /* A seal or a commit has ended. */
    pthread_cond_t background; /* The store's threads sleep on this between their rounds. */
    struct meta *meta;
    bool failure_logged;
};

struct rows *rows_new(const char *path)
{
    struct rows *rows = mem_zalloc(1, sizeof *rows);

    rows->path = path;
    mutex_init(&rows->lock, LOCK_ROWS);
    cond_init(&rows->progress);
    cond_init(&rows->background);
    return rows;
}

void rows_free(struct rows *rows)
{
    meta_close(rows->meta);
    free(rows);
}

const char *rows_path(const struct rows *rows)
{
    return rows->path;
}

struct meta *rows_lock(struct rows *rows)
{
    mutex_lock(&rows->lock);
    return rows->meta;
}

void rows_unlock(struct rows *rows)
{
    mutex_unlock(&rows->lock);
}

void rows_assert_locked(const struct rows *rows)
{
    assert_held(&rows->lock);
}

struct meta *rows_meta(const struct rows *rows)
{
    assert_held(&rows->lock);
    return rows->meta;
}

struct meta *rows_meta_while_alone(const struct rows *rows)
{
    return rows->meta;
}

void rows_replace_meta(struct rows *rows, struct meta *meta)
{
    meta_close(rows->meta);
    rows->meta = meta;
}

void rows_wait_for_progress(struct rows *rows)
{
    rows_assert_locked(rows);
    cond_wait(&rows->progress, &rows->lock);
}

void rows_signal_progress(struct rows *rows)
{
    assert_held(&rows->lock);
    cond_wake(&rows->progress);
}

void rows_rest_background(struct rows *rows, uint64_t ms)
{
    rows_assert_locked(rows);
    cond_wait_ms(&rows->background, &rows->lock, ms);
}

void rows_wake_background(struct rows *rows)
{
    assert_held(&rows->lock);
    cond_wake(&rows->background);
}

static void log_failure(struct rows *rows)
{
    rows_assert_locked(rows);
    log_error("the volume file %s has failed (%s). What was synced is safe on the nodes: "
              "unmount, and run piggyfs fsck -y",
              rows->path, meta_error(rows->meta));
    rows->failure_logged = true;
}

int rows_result(struct rows *rows, int err)
{
    assert_held(&rows->lock);
    if (!err || err == -ENOENT || !meta_failed(rows->meta))
        return err;
    if (!rows->failure_logged)
        log_failure(rows);
    return err == -EUCLEAN ? err : -EIO;
}

int rows_check(struct rows *rows)
{
    bool failed = meta_failed(rows_lock(rows));

    if (failed)
        log_failure(rows);
    rows_unlock(rows);
    return failed ? -EIO : 0;
}
