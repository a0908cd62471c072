/* Saving the volume file: committing SQLite's transaction, with a position that tells replay
 * where to go on, and with notes. */
#include "fs/store/save.h"

#include "fs/base/budget.h"
#include "fs/base/buf.h"
#include "fs/base/bytes.h"
#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/pool.h"
#include "fs/base/util.h"
#include "fs/format/frame.h"
#include "fs/members/keys.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/store/rows.h"
#include "fs/store/sidecar.h"
#include "meta/changes.h"
#include "meta/encryption.h"
#include "meta/meta.h"
#include "meta/spool.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define UNSAVED_BYTES_MAX (1 * MIB)
#define SAVE_INTERVAL_MS 1000
#define INDEXED_JOURNAL_BYTES (16 * MIB) /* A shorter journal is simply read at every opening. */

/* With this much unsaved, the disk is failing, whatever room it has. */
#define REFUSED_BYTES_MAX (32 * MIB)

/* Under the rows' lock. */
struct saver {
    struct rows *rows;
    struct members *members;
    struct journal *journal;
    struct census *census;

    uint64_t saved_ms; /* When a save was last tried. */
    bool undo_saved;   /* The last save was ahead of the journal. */
    bool disk_full;    /* See saver_disk_is_full. */
    bool file_gone;    /* It was deleted or moved, and that has been logged. */
    bool head_refused; /* Its head could not be written, and that has been logged. */
    uint64_t scrub_cursor;
    _Atomic bool save_wanted; /* Even if no row has changed. */
    _Atomic bool journal_trusted;

    struct pool *thread; /* Writes the spool. May be NULL. */
    unsigned jobs;       /* That it has been given, and has not finished. */
    size_t spool_bytes;  /* As the budget knows them. */
};

struct saver *saver_new(struct rows *rows, struct members *members, struct journal *journal,
                        struct census *census)
{
    struct saver *saver = mem_zalloc(1, sizeof *saver);

    saver->rows = rows;
    saver->members = members;
    saver->journal = journal;
    saver->census = census;
    return saver;
}

void saver_free(struct saver *saver)
{
    budget_give(BUDGET_WRITES, saver->spool_bytes);
    free(saver);
}

int saver_start_thread(struct saver *saver)
{
    struct pool *thread;

    int err = pool_open("save", 1, &thread);
    if (err)
        return err;
    rows_lock(saver->rows);
    saver->thread = thread;
    rows_unlock(saver->rows);
    return 0;
}

void saver_stop_thread(struct saver *saver)
{
    rows_lock(saver->rows);
    struct pool *thread = saver->thread;
    saver->thread = NULL;
    rows_unlock(saver->rows);
    pool_close(thread);
}

void saver_want_save(struct saver *saver)
{
    saver->save_wanted = true;
}

bool saver_is_due(struct saver *saver)
{
    struct meta *meta = rows_meta(saver->rows);

    rows_assert_locked(saver->rows);
    /* A record must not wait for a disk that is still busy with the last save. */
    if (saver->jobs)
        return false;
    if (clock_ms() - saver->saved_ms >= SAVE_INTERVAL_MS)
        return true;
    /* Each refused save costs a replay of all that is unsaved. */
    return !saver->disk_full && meta_unsaved_bytes(meta) > UNSAVED_BYTES_MAX;
}

bool saver_is_busy(struct saver *saver)
{
    rows_assert_locked(saver->rows);
    return saver->jobs > 0;
}

bool saver_holds_changes_back(struct saver *saver)
{
    return saver_is_busy(saver) && meta_unsaved_bytes(rows_meta(saver->rows)) > UNSAVED_BYTES_MAX;
}

bool saver_is_behind(struct saver *saver)
{
    struct meta *meta = rows_meta(saver->rows);

    rows_assert_locked(saver->rows);
    if (saver->jobs)
        return false;
    return saver->save_wanted || saver->undo_saved || meta_unsaved_bytes(meta) > 0 ||
           meta_spool_bytes(meta) > 0;
}

bool saver_take_ballast(struct saver *saver)
{
    if (saver->disk_full && meta_unsaved_bytes(rows_meta(saver->rows)) > REFUSED_BYTES_MAX)
        return false;
    rows_lend(saver->rows);
    bool taken = sidecar_take_ballast(rows_path(saver->rows));
    rows_take_back(saver->rows);
    if (taken)
        saver->disk_full = false;
    return taken;
}

bool saver_disk_is_full(struct saver *saver)
{
    rows_assert_locked(saver->rows);
    return saver->disk_full;
}

/* The disk has refused a write. Give up the ballast, so that deletions can still be saved. */
static void note_full_disk(struct saver *saver, const char *cause)
{
    rows_assert_locked(saver->rows);
    if (!saver->disk_full)
        log_warn("cannot write %s (%s): the nodes keep everything, but only deleting works until "
                 "its disk has room",
                 rows_path(saver->rows), cause);
    saver->disk_full = true;
    rows_lend(saver->rows);
    sidecar_drop_ballast(rows_path(saver->rows));
    rows_take_back(saver->rows);
}

static void count_spool(struct saver *saver)
{
    size_t bytes = meta_spool_bytes(rows_meta(saver->rows));

    budget_give(BUDGET_WRITES, saver->spool_bytes);
    budget_take(BUDGET_WRITES, bytes);
    saver->spool_bytes = bytes;
}

static int write_spool(struct saver *saver)
{
    struct meta *meta = rows_meta(saver->rows);

    rows_lend(saver->rows);
    int err = meta_spool_write(meta);
    rows_take_back(saver->rows);
    return err;
}

int saver_finish(struct saver *saver)
{
    int err = meta_spool_bytes(rows_meta(saver->rows)) ? write_spool(saver) : 0;

    if (err) {
        note_full_disk(saver, strerror(-err));
        err = write_spool(saver); /* In the ballast's room. */
    }
    count_spool(saver);
    return err ? -EAGAIN : 0;
}

/* The thread's job. Writers go on too while it waits for the disk, unless that refuses. */
static void write_spool_in_background(void *arg)
{
    struct saver *saver = arg;
    struct meta *meta = rows_lock_to_read(saver->rows);

    rows_unlock(saver->rows);
    int err = meta_spool_write(meta);

    rows_lock(saver->rows);
    if (err) {
        note_full_disk(saver, strerror(-err));
        (void)saver_finish(saver); /* If it fails again, the next save tries. */
    }
    count_spool(saver);
    saver->jobs--;
    rows_signal_progress(saver->rows);
    rows_unlock(saver->rows);
}

/* The members keep room for a checkpoint, and so need to know how large the database is. */
static void note_size(struct saver *saver)
{
    uint64_t bytes;

    rows_assert_locked(saver->rows);
    if (meta_size(rows_meta(saver->rows), &bytes))
        return; /* The failure sticks, and the next change reports it. */
    space_set_database_bytes(saver->members, bytes);
}

int saver_write_head(struct members *members, struct meta *meta)
{
    if (!members_key(members))
        return 0;

    struct slice head = members_encode_file_head(members);
    int err = meta_write_head(meta, slice_data(head));
    buf_unref(head.buf);
    return err;
}

void saver_update_head(struct saver *saver)
{
    bool refused = saver_write_head(saver->members, rows_meta(saver->rows)) != 0;

    if (refused && !saver->head_refused)
        log_warn("cannot write the key slots to %s, which may keep old ones for now",
                 rows_path(saver->rows));
    saver->head_refused = refused;
}

static int commit_rows(struct saver *saver, uint64_t seq, enum save_mark mark, const uint8_t *undo,
                       size_t undo_len)
{
    struct meta *meta = rows_meta(saver->rows);
    struct meta_position position = {
        .epoch = members_epoch(saver->members).id, .seq = seq, .clean = mark == SAVE_CLOSED};
    struct writer census = {0}, index = {0};
    uint8_t cursor[8];

    rows_assert_locked(saver->rows);
    saver->save_wanted = false;
    saver_update_head(saver);
    struct slice root = members_encode_root(saver->members);
    bytes_store(cursor, saver->scrub_cursor, sizeof cursor);
    census_write_note(saver->census, position, undo_len, &census);
    if (saver->journal_trusted &&
        (census_is_large(saver->census) || journal_bytes(saver->journal) > INDEXED_JOURNAL_BYTES))
        journal_write_index(saver->journal, &index);
    struct meta_note_value notes[] = {
        {META_NOTE_ROOT, slice_data(root), frame_unpadded_len(root)},
        {META_NOTE_UNDO, undo, undo_len},
        {META_NOTE_SCRUB, cursor, sizeof cursor},
        {META_NOTE_CENSUS, census.data, census.len},
        {META_NOTE_JOURNAL, index.data, index.len},
    };

    int err = meta_save(meta, position, notes, COUNT_OF(notes));
    if (err == -EAGAIN) {
        note_full_disk(saver, meta_error(meta));
        err = meta_save(meta, position, notes, COUNT_OF(notes)); /* In the ballast's room. */
    }
    buf_unref(root.buf);
    free(census.data);
    free(index.data);
    note_size(saver);
    return err == -EAGAIN ? err : rows_result(saver->rows, err);
}

static int save(struct saver *saver, uint64_t seq, const uint8_t *undo, size_t undo_len)
{
    struct meta *meta = rows_meta(saver->rows);

    int err = saver_finish(saver);
    if (!err) {
        meta_spool_begin(meta);
        err = commit_rows(saver, seq, SAVE_IN_USE, undo, undo_len);
        meta_spool_end(meta);
        count_spool(saver);
    }
    saver->saved_ms = clock_ms();
    if (err || !saver->spool_bytes)
        return err;
    if (!saver->thread)
        return saver_finish(saver);
    saver->jobs++;
    pool_run(saver->thread, write_spool_in_background, saver);
    return 0;
}

int saver_save(struct saver *saver, uint64_t seq)
{
    rows_assert_locked(saver->rows);
    saver->undo_saved = false;
    return save(saver, seq, NULL, 0);
}

int saver_save_ahead(struct saver *saver, uint64_t seq, const uint8_t *changes, size_t len)
{
    rows_assert_locked(saver->rows);

    /* Replay steps back one record only if it finds an undo note. An empty changeset writes none,
     * so the earlier number has to be saved. The rows are the same for both. */
    uint64_t saved_seq = len == 0 ? seq - 1 : seq;

    saver->undo_saved = true;
    return save(saver, saved_seq, changes, len);
}

int saver_save_synced(struct saver *saver, uint64_t seq, enum save_mark mark)
{
    rows_assert_locked(saver->rows);
    saver->undo_saved = false;
    int err = saver_finish(saver);
    if (!err)
        err = commit_rows(saver, seq, mark, NULL, 0);
    saver->saved_ms = clock_ms();
    if (err)
        return err;
    err = meta_sync(rows_meta(saver->rows));
    if (err != -EAGAIN)
        return rows_result(saver->rows, err);
    note_full_disk(saver, meta_error(rows_meta(saver->rows)));
    return err;
}

void saver_notice_moved_file(struct saver *saver)
{
    struct meta *meta = rows_meta(saver->rows);

    /* Looking up the path may have to wait behind a write. */
    if (saver->file_gone || saver->jobs)
        return;
    rows_lend(saver->rows);
    bool moved = meta_moved(meta);
    rows_take_back(saver->rows);
    if (!moved)
        return;
    saver->file_gone = true;
    log_warn("the volume file %s was deleted or moved. Nothing is lost, and unmounting writes "
             "it again; after a crash, run piggyfs recover",
             rows_path(saver->rows));
}

void saver_trust_journal(struct saver *saver, bool trusted)
{
    saver->journal_trusted = trusted;
}

uint64_t saver_scrub_cursor(struct saver *saver)
{
    rows_assert_locked(saver->rows);
    return saver->scrub_cursor;
}

void saver_set_scrub_cursor(struct saver *saver, uint64_t segment)
{
    rows_assert_locked(saver->rows);
    saver->scrub_cursor = segment;
}
