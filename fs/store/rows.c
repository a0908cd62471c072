/* The lock around the database, the waits under that lock, and the report of a failed volume
 * file. */
#include "fs/store/rows.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "meta/meta.h"
#include "meta/sharing.h"

#include <assert.h>
#include <errno.h>
#include <stdatomic.h>
#include <stdlib.h>

/* A long call works for at least this long between two turns of the readers, so that it ends
 * however many there are. */
#define SLICE_US 250

enum holder {
    HELD_BY_NOBODY,
    HELD_TO_READ,
    HELD_TO_CHANGE,
};

struct rows {
    const char *path;
    struct mutex lock;
    pthread_cond_t progress;   /* A seal, a save or a commit has ended. */
    pthread_cond_t background; /* The store's threads sleep on this between their rounds. */
    struct meta *meta;
    bool failure_logged;

    enum holder holder;
    bool lent;
    pthread_cond_t taken_back;
    pthread_cond_t reader_came;
    atomic_uint readers_waiting; /* For the mutex, and so not guarded by it. */
    uint64_t readers_come;       /* All that have had the lock. */
    uint64_t gave_way_us;        /* When the readers' last turn ended. */
    struct meta_sharing sharing;
};

/* The mutex has just been taken, or taken again after a wait, by one who may change things. */
static void become_holder(struct rows *rows)
{
    while (rows->lent)
        cond_wait(&rows->taken_back, &rows->lock);
    rows->holder = HELD_TO_CHANGE;
}

static void stop_being_holder(struct rows *rows)
{
    assert_held(&rows->lock);
    assert(rows->holder == HELD_TO_CHANGE);
    rows->holder = HELD_BY_NOBODY;
}

static void end_loan(struct rows *rows)
{
    rows->lent = false;
    rows->holder = HELD_TO_CHANGE;
    cond_wake(&rows->taken_back);
}

void rows_lend(struct rows *rows)
{
    stop_being_holder(rows);
    rows->lent = true;
    mutex_unlock(&rows->lock);
}

void rows_take_back(struct rows *rows)
{
    mutex_lock(&rows->lock);
    assert(rows->lent);
    end_loan(rows);
}

/* The next three are for the database. Replay uses that without the lock, while there is no other
 * thread, and then they have nothing to do. */
static void lend_if_held(void *arg)
{
    struct rows *rows = arg;

    if (rows->holder == HELD_TO_CHANGE)
        rows_lend(rows);
}

/* Only the lender changes `lent`, so it may look without the mutex. */
static void take_back_if_lent(void *arg)
{
    struct rows *rows = arg;

    if (rows->lent)
        rows_take_back(rows);
}

/* A mutex is not fair, so giving it up for a moment would let nobody in. */
static void give_way(void *arg)
{
    struct rows *rows = arg;
    unsigned waiting = rows->readers_waiting;

    if (!waiting || clock_us() - rows->gave_way_us < SLICE_US)
        return;
    stop_being_holder(rows);
    rows->lent = true;
    for (uint64_t enough = rows->readers_come + waiting; rows->readers_come < enough;)
        cond_wait(&rows->reader_came, &rows->lock);
    end_loan(rows);
    rows->gave_way_us = clock_us();
}

struct rows *rows_new(const char *path)
{
    struct rows *rows = mem_zalloc(1, sizeof *rows);

    rows->path = path;
    mutex_init(&rows->lock, LOCK_ROWS);
    cond_init(&rows->progress);
    cond_init(&rows->background);
    cond_init(&rows->taken_back);
    cond_init(&rows->reader_came);
    rows->sharing = (struct meta_sharing){lend_if_held, take_back_if_lent, give_way, rows};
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
    become_holder(rows);
    return rows->meta;
}

struct meta *rows_lock_to_read(struct rows *rows)
{
    rows->readers_waiting++;
    mutex_lock(&rows->lock);
    rows->readers_waiting--;
    rows->readers_come++;
    rows->holder = HELD_TO_READ;
    if (rows->lent)
        cond_wake(&rows->reader_came);
    return rows->meta;
}

bool rows_locked_to_read(const struct rows *rows)
{
    assert_held(&rows->lock);
    return rows->holder == HELD_TO_READ;
}

bool rows_try_upgrade(struct rows *rows)
{
    assert(rows_locked_to_read(rows));
    if (rows->lent)
        return false;
    rows->holder = HELD_TO_CHANGE;
    return true;
}

void rows_unlock(struct rows *rows)
{
    rows->holder = HELD_BY_NOBODY;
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
    if (meta)
        meta_share(meta, &rows->sharing);
}

void rows_wait_for_progress(struct rows *rows)
{
    stop_being_holder(rows);
    cond_wait(&rows->progress, &rows->lock);
    become_holder(rows);
}

void rows_signal_progress(struct rows *rows)
{
    assert_held(&rows->lock);
    cond_wake(&rows->progress);
}

void rows_rest_background(struct rows *rows, uint64_t ms)
{
    stop_being_holder(rows);
    cond_wait_ms(&rows->background, &rows->lock, ms);
    become_holder(rows);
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
    bool failed = meta_failed(rows_lock_to_read(rows));

    if (failed)
        log_failure(rows);
    rows_unlock(rows);
    return failed ? -EIO : 0;
}
