/* A queue of the steps that SQLite believes it has taken on its two files. spool.h has the
 * invariants. The steps are taken through descriptors of the spool's own. */
#include "meta/spool.h"

#include "meta/spool_io.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/queue.h>
#include <sys/stat.h>
#include <unistd.h>

/* The log is written in order, so its frames are gathered into writes of up to this length. */
#define LOG_WRITE_BYTES ((size_t)64 << 10)

/* Every process that uses the log's index has a read lock on this byte of it. One that finds no
 * lock there builds the index anew from the log, and one that finds a write lock tries again. */
#define INDEX_USERS_BYTE 128

enum step_kind {
    STEP_WRITE,
    STEP_TRUNCATE,
    STEP_SYNC,
};

struct step {
    enum step_kind kind;
    enum spool_file file;
    int64_t offset; /* For a truncation, the new size. */
    size_t len, capacity;
    TAILQ_ENTRY(step) in_order, in_file;
    uint8_t data[];
};

_Static_assert(sizeof(struct step) <= SPOOL_STEP_BYTES, "a fold's room is counted with this");

TAILQ_HEAD(steps, step);

enum spool_state {
    SPOOL_RESTING,
    SPOOL_WRITING,    /* A thread is emptying it. */
    SPOOL_COLLECTING, /* A save is filling it. */
    SPOOL_BYPASSED,   /* A save is under way, but goes straight to the disk. */
};

struct spool {
    int fds[SPOOL_FILES], index_fd;

    /* For all that follows. Only the thread that took the state out of SPOOL_RESTING changes the
     * steps, so that one may read them without the lock. */
    pthread_mutex_t lock;
    pthread_cond_t resting;
    enum spool_state state;
    struct steps steps, steps_of[SPOOL_FILES];
    size_t bytes;
    bool log_synced;      /* See spool_note_log_synced. */
    bool others_kept_out; /* We hold the write lock on INDEX_USERS_BYTE. */
};

static void must(int result)
{
    if (result)
        abort();
}

static void lock(struct spool *spool)
{
    must(pthread_mutex_lock(&spool->lock));
}

static void unlock(struct spool *spool)
{
    must(pthread_mutex_unlock(&spool->lock));
}

static int open_existing(const char *path, int *fd)
{
    if (!path)
        return -ENOMEM;
    *fd = open(path, O_RDWR | O_CLOEXEC | O_NOFOLLOW);
    return *fd < 0 ? -errno : 0;
}

int spool_open(sqlite3 *db, struct spool **out)
{
    const char *path = sqlite3_db_filename(db, "main");
    struct spool *spool = malloc(sizeof *spool);

    *out = spool;
    if (!spool)
        return -ENOMEM;
    *spool = (struct spool){.fds = {-1, -1},
                            .index_fd = -1,
                            .lock = PTHREAD_MUTEX_INITIALIZER,
                            .resting = PTHREAD_COND_INITIALIZER};
    TAILQ_INIT(&spool->steps);
    for (unsigned file = 0; file < SPOOL_FILES; file++)
        TAILQ_INIT(&spool->steps_of[file]);

    char *index = sqlite3_mprintf("%s-shm", path);
    int err = open_existing(path, &spool->fds[SPOOL_DATABASE]);
    if (!err)
        err = open_existing(sqlite3_filename_wal(path), &spool->fds[SPOOL_LOG]);
    if (!err)
        err = open_existing(index, &spool->index_fd);
    sqlite3_free(index);
    return err;
}

/* Forget the steps before `kept`, or all if that is NULL. */
static void drop_steps_before(struct spool *spool, const struct step *kept)
{
    struct step *step = TAILQ_FIRST(&spool->steps);

    while (step != kept) {
        struct step *next = TAILQ_NEXT(step, in_order);

        lock(spool);
        TAILQ_REMOVE(&spool->steps, step, in_order);
        TAILQ_REMOVE(&spool->steps_of[step->file], step, in_file);
        spool->bytes -= sizeof *step + step->capacity;
        unlock(spool);
        free(step);
        step = next;
    }
}

void spool_close(struct spool *spool)
{
    if (!spool)
        return;
    drop_steps_before(spool, NULL);
    for (unsigned file = 0; file < SPOOL_FILES; file++)
        if (spool->fds[file] >= 0)
            close(spool->fds[file]);
    if (spool->index_fd >= 0)
        close(spool->index_fd);
    free(spool);
}

/* Changing a lock's type is atomic, so the read lock that SQLite took is never without an heir. */
static bool lock_index(struct spool *spool, short type)
{
    struct flock range = {
        .l_type = type, .l_whence = SEEK_SET, .l_start = INDEX_USERS_BYTE, .l_len = 1};

    return fcntl(spool->index_fd, F_SETLK, &range) == 0;
}

/* Locked. */
static void wait_until_resting(struct spool *spool)
{
    while (spool->state != SPOOL_RESTING)
        must(pthread_cond_wait(&spool->resting, &spool->lock));
}

static void go_to_rest(struct spool *spool)
{
    lock(spool);
    if (!spool->bytes && spool->others_kept_out && lock_index(spool, F_RDLCK))
        spool->others_kept_out = false;
    spool->state = SPOOL_RESTING;
    must(pthread_cond_broadcast(&spool->resting));
    unlock(spool);
}

static int write_whole(int fd, const uint8_t *data, size_t len, int64_t offset)
{
    for (size_t done = 0; done < len;) {
        ssize_t written = pwrite(fd, data + done, len - done, offset + (int64_t)done);

        if (written < 0 && errno == EINTR)
            continue;
        if (written <= 0)
            return written ? -errno : -ENOSPC;
        done += (size_t)written;
    }
    return 0;
}

static int take_step(struct spool *spool, const struct step *step)
{
    int fd = spool->fds[step->file], result;

    if (step->kind == STEP_WRITE)
        return write_whole(fd, step->data, step->len, step->offset);
    do
        result = step->kind == STEP_SYNC ? fdatasync(fd) : ftruncate(fd, step->offset);
    while (result && errno == EINTR);
    return result ? -errno : 0;
}

/* After a sync has failed, the kernel takes its pages for written, and a second would prove
 * nothing. So the steps since the last sync are kept, and the next try takes them again. Earlier
 * ones must not be taken again: they may write a log that has been folded since. */
static int take_steps(struct spool *spool)
{
    const struct step sync_database = {.kind = STEP_SYNC, .file = SPOOL_DATABASE};
    struct step *step = TAILQ_FIRST(&spool->steps);
    bool database_unsynced = false;

    while (step) {
        struct step *next = TAILQ_NEXT(step, in_order);
        bool drops = step->kind == STEP_SYNC || !next;

        int err = take_step(spool, step);
        if (step->file == SPOOL_DATABASE)
            database_unsynced = step->kind != STEP_SYNC;
        /* SQLite does not sync a fold that a reader has cut short, and never writes those pages
         * again. If a later sync failed, we would no longer have them either. */
        if (!err && drops && database_unsynced) {
            err = take_step(spool, &sync_database);
            database_unsynced = false;
        }
        if (err)
            return err;
        if (drops)
            drop_steps_before(spool, next);
        step = next;
    }
    return 0;
}

static int write_in_turn(struct spool *spool)
{
    lock(spool);
    wait_until_resting(spool);
    spool->state = SPOOL_WRITING;
    unlock(spool);

    int err = take_steps(spool);
    go_to_rest(spool);
    return err;
}

int meta_spool_write(struct meta *meta)
{
    return meta->spool ? write_in_turn(meta->spool) : 0;
}

static size_t bytes_of(struct spool *spool)
{
    lock(spool);
    size_t bytes = spool->bytes;
    unlock(spool);
    return bytes;
}

size_t meta_spool_bytes(struct meta *meta)
{
    return meta->spool ? bytes_of(meta->spool) : 0;
}

void meta_spool_begin(struct meta *meta)
{
    struct spool *spool = meta->spool;

    if (!spool)
        return;
    lock(spool);
    wait_until_resting(spool);
    assert(spool->bytes == 0);
    if (spool->log_synced && lock_index(spool, F_WRLCK))
        spool->others_kept_out = true;
    spool->state = spool->others_kept_out ? SPOOL_COLLECTING : SPOOL_BYPASSED;
    unlock(spool);
}

void meta_spool_end(struct meta *meta)
{
    if (meta->spool)
        go_to_rest(meta->spool);
}

void spool_note_log_synced(struct spool *spool)
{
    lock(spool);
    spool->log_synced = true;
    unlock(spool);
}

static bool is_in_save(const struct spool *spool)
{
    return spool->state == SPOOL_COLLECTING || spool->state == SPOOL_BYPASSED;
}

void spool_make_room(struct spool *spool, size_t bytes)
{
    lock(spool);
    bool spooling = is_in_save(spool) && spool->others_kept_out;
    bool fits = spool->bytes + bytes <= SPOOL_BYTES_MAX;
    unlock(spool);

    /* After a failure the steps stay, and whoever writes them next reports it. */
    if (!spooling || (!fits && take_steps(spool) != 0))
        return;
    lock(spool);
    spool->state = SPOOL_COLLECTING;
    unlock(spool);
}

/* Locked. Add the bytes to the last step, if they continue it and it has room. */
static bool extend_last_write(struct spool *spool, const struct step *wanted, const void *data)
{
    struct step *last = TAILQ_LAST(&spool->steps, steps);

    if (wanted->kind != STEP_WRITE || !last || last->kind != STEP_WRITE ||
        last->file != wanted->file || last->offset + (int64_t)last->len != wanted->offset ||
        wanted->len > last->capacity - last->len)
        return false;
    memcpy(last->data + last->len, data, wanted->len);
    last->len += wanted->len;
    return true;
}

/* Locked. False if there is no room for it. */
static bool add_step(struct spool *spool, const struct step *wanted, const void *data)
{
    size_t capacity = wanted->len;

    if (wanted->kind == STEP_WRITE && wanted->file == SPOOL_LOG && capacity < LOG_WRITE_BYTES)
        capacity = LOG_WRITE_BYTES;
    size_t bytes = sizeof *wanted + capacity;
    struct step *step = spool->bytes + bytes <= SPOOL_BYTES_MAX ? malloc(bytes) : NULL;
    if (!step)
        return false;
    *step = *wanted;
    step->capacity = capacity;
    if (data)
        memcpy(step->data, data, step->len);
    TAILQ_INSERT_TAIL(&spool->steps, step, in_order);
    TAILQ_INSERT_TAIL(&spool->steps_of[step->file], step, in_file);
    spool->bytes += bytes;
    return true;
}

/* Spool a step, or else clear the way for it. Once one has not fitted, the rest go to the disk too.
 * A fold's sync has to: if it failed later on, we could not write all of its pages again. */
static int offer_step(struct spool *spool, const struct step *wanted, const void *data)
{
    lock(spool);
    if (spool->state == SPOOL_COLLECTING && !extend_last_write(spool, wanted, data) &&
        !add_step(spool, wanted, data))
        spool->state = SPOOL_BYPASSED;
    bool spooled = spool->state == SPOOL_COLLECTING, in_save = is_in_save(spool);
    bool empty = spool->bytes == 0;
    unlock(spool);

    if (spooled)
        return SQLITE_OK;
    if (empty)
        return SPOOL_PASS;
    int err = in_save ? take_steps(spool) : write_in_turn(spool);
    if (!err)
        return SPOOL_PASS;
    return err == -ENOSPC ? SQLITE_FULL : SQLITE_IOERR_WRITE;
}

int spool_write(struct spool *spool, enum spool_file file, const void *data, size_t len,
                int64_t offset)
{
    return offer_step(
        spool, &(struct step){.kind = STEP_WRITE, .file = file, .offset = offset, .len = len},
        data);
}

int spool_truncate(struct spool *spool, enum spool_file file, int64_t size)
{
    return offer_step(spool, &(struct step){.kind = STEP_TRUNCATE, .file = file, .offset = size},
                      NULL);
}

int spool_sync(struct spool *spool, enum spool_file file)
{
    return offer_step(spool, &(struct step){.kind = STEP_SYNC, .file = file}, NULL);
}

static int64_t end_of(const struct step *step)
{
    return step->offset + (int64_t)step->len;
}

/* Locked. Some of the steps may have been taken already, which leads to the same size. */
static int size_after_steps(struct spool *spool, enum spool_file file, int64_t *size)
{
    const struct step *step;
    struct stat st;

    if (fstat(spool->fds[file], &st))
        return SQLITE_IOERR_FSTAT;
    *size = st.st_size;
    TAILQ_FOREACH (step, &spool->steps_of[file], in_file) {
        if (step->kind == STEP_TRUNCATE)
            *size = step->offset;
        else if (step->kind == STEP_WRITE && end_of(step) > *size)
            *size = end_of(step);
    }
    return SQLITE_OK;
}

int spool_size(struct spool *spool, enum spool_file file, int64_t *size)
{
    lock(spool);
    int result = spool->bytes ? size_after_steps(spool, file, size) : SPOOL_PASS;
    unlock(spool);
    return result;
}

/* As SQLite wants it, what lies past the end of the file reads as zeros. */
static int read_from_disk(int fd, uint8_t *data, size_t len, int64_t offset)
{
    for (size_t done = 0; done < len;) {
        ssize_t got = pread(fd, data + done, len - done, offset + (int64_t)done);

        if (got < 0 && errno == EINTR)
            continue;
        if (got < 0)
            return SQLITE_IOERR_READ;
        if (got == 0) {
            memset(data + done, 0, len - done);
            return SQLITE_IOERR_SHORT_READ;
        }
        done += (size_t)got;
    }
    return SQLITE_OK;
}

/* Whether the step changes any byte of [from, to). */
static bool touches(const struct step *step, int64_t from, int64_t to)
{
    if (step->kind == STEP_TRUNCATE)
        return step->offset < to;
    return step->kind == STEP_WRITE && step->offset < to && end_of(step) > from;
}

/* Do to `data`, which holds [from, to) of the file, what the step does to the file. */
static void lay_over(const struct step *step, uint8_t *data, int64_t from, int64_t to)
{
    int64_t start = step->offset > from ? step->offset : from;
    int64_t end = end_of(step) < to ? end_of(step) : to;

    if (step->kind == STEP_TRUNCATE)
        memset(data + (start - from), 0, (size_t)(to - start));
    else
        memcpy(data + (start - from), step->data + (start - step->offset), (size_t)(end - start));
}

/* Locked, so that no step is dropped meanwhile. This is rare: SQLite reads pages and headers, and
 * has written each of those in one piece. */
static int piece_together(struct spool *spool, enum spool_file file, uint8_t *data, int64_t from,
                          int64_t to)
{
    const struct step *step;
    int64_t size;

    int result = read_from_disk(spool->fds[file], data, (size_t)(to - from), from);
    if (result == SQLITE_OK || result == SQLITE_IOERR_SHORT_READ)
        result = size_after_steps(spool, file, &size);
    if (result != SQLITE_OK)
        return result;
    TAILQ_FOREACH (step, &spool->steps_of[file], in_file)
        if (touches(step, from, to))
            lay_over(step, data, from, to);
    return to <= size ? SQLITE_OK : SQLITE_IOERR_SHORT_READ;
}

int spool_read(struct spool *spool, enum spool_file file, void *data, size_t len, int64_t offset)
{
    int64_t end = offset + (int64_t)len;
    int result = SQLITE_OK;

    lock(spool);
    const struct step *newest = TAILQ_LAST(&spool->steps_of[file], steps);
    while (newest && !touches(newest, offset, end))
        newest = TAILQ_PREV(newest, steps, in_file);

    if (!newest)
        result = SPOOL_PASS;
    else if (newest->kind == STEP_WRITE && newest->offset <= offset && end <= end_of(newest))
        lay_over(newest, data, offset, end);
    else
        result = piece_together(spool, file, data, offset, end);
    unlock(spool);
    return result;
}

int spool_read_through(struct spool *spool, enum spool_file file, void *data, size_t len,
                       int64_t offset)
{
    int result = spool_read(spool, file, data, len, offset);

    return result == SPOOL_PASS ? read_from_disk(spool->fds[file], data, len, offset) : result;
}
