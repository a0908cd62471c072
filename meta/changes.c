/* Row changes on their way to the journal and to the disk.
 *
 * The recorder notes the changes, and a cut takes them out as one of SQLite's changesets. Replay
 * applies such changesets. Either way a copy is kept until the next save, because a commit that the
 * disk refuses rolls back changes that programs have already been told of. */
#include "meta/changes.h"

#include "meta/changeset.h"
#include "meta/fold.h"
#include "meta/past.h"
#include "meta/recorder.h"
#include "meta/schema.h"
#include "meta/sharing.h"
#include "meta/sql.h"
#include "meta/watch.h"

#include <assert.h>
#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* A changeset that is in the open transaction, and not yet on the disk. */
struct unsaved {
    struct unsaved *next;
    size_t len;
    bool invert; /* It was applied backwards, to undo it. */
    uint8_t changes[];
};

static int open_recorder(struct meta *meta)
{
    int result = recorder_open(meta->db, &meta->recorder);

    if (result == SQLITE_OK)
        recorder_set_listener(meta->recorder, watch_change, meta);
    for (unsigned i = 0; i < schema_table_count && result == SQLITE_OK; i++)
        if (schema_columns(i, meta->format))
            result = recorder_add_table(meta->recorder, schema_tables[i].name);
    return sql_result(meta, result);
}

int changes_start(struct meta *meta)
{
    int err = meta->recorder ? 0 : open_recorder(meta);

    if (!err)
        recorder_start(meta->recorder);
    past_forget(meta); /* The rows have been changed behind its back. */
    meta->changes_at_cut = sqlite3_total_changes64(meta->db);
    return err;
}

static void forget_unsaved(struct meta *meta)
{
    while (meta->unsaved) {
        struct unsaved *next = meta->unsaved->next;
        free(meta->unsaved);
        meta->unsaved = next;
    }
    meta->unsaved_last = NULL;
    meta->unsaved_bytes = 0;
}

void changes_free(struct meta *meta)
{
    recorder_close(meta->recorder);
    meta->recorder = NULL;
    forget_unsaved(meta);
}

static int keep_unsaved(struct meta *meta, const uint8_t *changes, size_t len, bool invert)
{
    struct unsaved *kept = malloc(sizeof *kept + len);

    if (!kept)
        return sql_result(meta, SQLITE_NOMEM);
    *kept = (struct unsaved){.len = len, .invert = invert};
    if (len)
        memcpy(kept->changes, changes, len);
    if (meta->unsaved_last)
        meta->unsaved_last->next = kept;
    else
        meta->unsaved = kept;
    meta->unsaved_last = kept;
    meta->unsaved_bytes += sizeof *kept + len;
    return 0;
}

/* A copy for the caller to free. It is not NULL even if it is empty. */
static int duplicate(struct meta *meta, const void *data, size_t len, uint8_t **out)
{
    *out = malloc(len + 1);
    if (!*out)
        return sql_result(meta, SQLITE_NOMEM);
    if (len)
        memcpy(*out, data, len);
    return 0;
}

uint64_t meta_dirty_rows(struct meta *meta)
{
    return (uint64_t)(sqlite3_total_changes64(meta->db) - meta->changes_at_cut);
}

size_t meta_unsaved_bytes(const struct meta *meta)
{
    return meta->unsaved_bytes;
}

/* The recorder reads each changed row back, which takes long if there are many. */
static int let_readers_in(void *arg)
{
    struct meta *meta = arg;

    sharing_give_way(meta);
    return meta->failed ? SQLITE_ABORT : SQLITE_OK;
}

int meta_cut(struct meta *meta, uint8_t **changes, size_t *len)
{
    if (meta->failed)
        return -EIO;
    int err = sql_end_run(meta);
    if (!err)
        err = sql_result(meta, recorder_take(meta->recorder, let_readers_in, meta, changes, len));
    if (err)
        return err;
    meta->changes_at_cut = sqlite3_total_changes64(meta->db);
    err = keep_unsaved(meta, *changes, *len, /*invert=*/false);
    if (err) {
        free(*changes);
        *changes = NULL;
    }
    return err;
}

int meta_cut_more(struct meta *meta, uint8_t **changes, size_t *len)
{
    uint8_t *later = NULL, *both = NULL;
    size_t later_len = 0;
    void *raw = NULL;
    int size = 0;

    int err = meta_cut(meta, &later, &later_len);
    if (!err)
        err = sql_result(
            meta, sqlite3changeset_concat((int)*len, *changes, (int)later_len, later, &size, &raw));
    /* Replay would refuse such a record, and with it all that follow. */
    if (!err && !changeset_well_formed(raw, (size_t)size))
        err = sql_result(meta, SQLITE_INTERNAL);
    if (!err)
        err = duplicate(meta, raw, (size_t)size, &both);
    if (!err) {
        free(*changes);
        *changes = both;
        *len = (size_t)size;
    }
    sqlite3_free(raw);
    free(later);
    return err;
}

/* A change that does not fit the rows belongs to another history, or the rows are damaged. */
static int on_conflict(void *arg, int conflict, sqlite3_changeset_iter *change)
{
    (void)arg;
    (void)conflict;
    (void)change;
    return SQLITE_CHANGESET_ABORT;
}

static bool has_key_of(const struct changeset_table *theirs, const struct schema_table *ours)
{
    for (unsigned column = 0; column < theirs->columns; column++) {
        unsigned place = column < ours->key_columns ? column + 1 : 0;
        if (theirs->key_places[column] != place)
            return false;
    }
    return true;
}

/* Whether it is a recorded table, as this file's format or an earlier one has it. SQLite passes
 * over the changes to a table that has fewer columns or another key, and reports success. */
static bool is_our_table(void *arg, const struct changeset_table *theirs)
{
    const struct meta *meta = arg;

    for (unsigned i = 0; i < schema_table_count; i++) {
        if (strcmp(theirs->name, schema_tables[i].name) != 0)
            continue;
        for (unsigned format = 1; format <= meta->format; format++)
            if (theirs->columns == schema_columns(i, format))
                return has_key_of(theirs, &schema_tables[i]);
    }
    return false;
}

static int apply(struct meta *meta, const uint8_t *changes, size_t len, bool invert)
{
    int flags = SQLITE_CHANGESETAPPLY_NOSAVEPOINT | (invert ? SQLITE_CHANGESETAPPLY_INVERT : 0);

    if (len > INT_MAX)
        return sql_refuse(meta, -EBADMSG, "a journal record is too long");
    if (meta->recorder)
        recorder_pause(meta->recorder);
    int result = sqlite3changeset_apply_v2(meta->db, (int)len, (void *)changes, NULL, on_conflict,
                                           NULL, NULL, NULL, flags);
    if (result == SQLITE_ABORT)
        return sql_refuse(meta, -EBADMSG, "a journal record does not fit the rows");
    /* If the connection itself has seen no corruption, it is the changeset that is corrupt. */
    if (result == SQLITE_CORRUPT && sqlite3_errcode(meta->db) != SQLITE_CORRUPT)
        return sql_refuse(meta, -EBADMSG, "a journal record is malformed");
    return result == SQLITE_OK ? changes_start(meta) : sql_result(meta, result);
}

int meta_apply(struct meta *meta, const uint8_t *changes, size_t len, bool invert)
{
    if (!changeset_well_formed(changes, len))
        return sql_refuse(meta, -EBADMSG, "a journal record is malformed");
    if (!changeset_fits(changes, len, is_our_table, meta))
        return sql_refuse(meta, -EBADMSG, "a journal record does not fit the tables");
    if (meta->failed)
        return -EIO;
    int err = apply(meta, changes, len, invert);
    if (err || meta->in_memory_only)
        return err;
    return keep_unsaved(meta, changes, len, invert);
}

static bool disk_refused(int result)
{
    return (result & 0xff) == SQLITE_FULL || (result & 0xff) == SQLITE_IOERR;
}

/* A failed commit takes the whole transaction with it, so its changes are made again. */
static int redo_unsaved(struct meta *meta)
{
    int err = sqlite3_get_autocommit(meta->db) ? 0 : sql_script(meta, "ROLLBACK");

    if (!err)
        err = sql_script(meta, "BEGIN IMMEDIATE");
    meta->redoing = true;
    for (struct unsaved *kept = meta->unsaved; kept && !err; kept = kept->next)
        err = apply(meta, kept->changes, kept->len, kept->invert);
    meta->redoing = false;
    return err;
}

int meta_save(struct meta *meta, struct meta_position position, const struct meta_note_value *notes,
              size_t note_count)
{
    assert(!meta->in_memory_only);
    int err =
        sql_run(meta, "UPDATE local SET epoch = ?, seq = ?, clean = ?",
                SQL_ARGS(SQL_INT(position.epoch), SQL_INT(position.seq), SQL_INT(position.clean)));
    for (size_t i = 0; i < note_count && !err; i++)
        err = sql_run(meta, "INSERT OR REPLACE INTO note VALUES (?, ?)",
                      SQL_ARGS(SQL_INT(notes[i].note), SQL_BLOB(notes[i].data, notes[i].len)));
    if (err)
        return err;

    int result = sqlite3_exec(meta->db, "COMMIT", NULL, NULL, NULL);
    if (disk_refused(result)) {
        /* This failure does not stick. The journal has the changes, and a later save may work. */
        snprintf(meta->error, sizeof meta->error, "%s", sqlite3_errstr(result));
        err = redo_unsaved(meta);
    } else {
        forget_unsaved(meta);
        err = result == SQLITE_OK ? sql_script(meta, "BEGIN IMMEDIATE") : sql_result(meta, result);
    }
    /* The position, the notes and whatever was redone are no changes for the next cut. */
    meta->changes_at_cut = sqlite3_total_changes64(meta->db);
    if (err)
        return err;
    return result == SQLITE_OK ? 0 : -EAGAIN;
}

/* A fold syncs the log first, but only if it has pages to move, which a reader can prevent. */
static int sync_log(struct meta *meta)
{
    sqlite3_file *log = NULL;
    int result = sqlite3_file_control(meta->db, "main", SQLITE_FCNTL_JOURNAL_POINTER, &log);

    if (result == SQLITE_OK && log && log->pMethods)
        result = log->pMethods->xSync(log, SQLITE_SYNC_NORMAL);
    return result;
}

int meta_sync(struct meta *meta)
{
    int err = meta->failed ? -EIO : sql_script(meta, "COMMIT");
    if (err)
        return err;

    int result = sync_log(meta);
    if (result == SQLITE_OK) {
        /* If the file cannot grow, the synced log still holds everything. */
        int folded = fold_log(meta);
        if (folded != SQLITE_BUSY && folded != SQLITE_FULL)
            result = folded;
    }
    if (disk_refused(result))
        snprintf(meta->error, sizeof meta->error, "%s", sqlite3_errstr(result));
    else
        err = sql_result(meta, result);
    if (!err)
        err = sql_script(meta, "BEGIN IMMEDIATE");
    if (err)
        return err;
    return result == SQLITE_OK ? 0 : -EAGAIN;
}

static int take_position(sqlite3_stmt *stmt, void *arg)
{
    *(struct meta_position *)arg = (struct meta_position){
        .epoch = sql_u64(stmt, 0),
        .seq = sql_u64(stmt, 1),
        .clean = sql_u64(stmt, 2) != 0,
    };
    return 0;
}

int meta_position(struct meta *meta, struct meta_position *out)
{
    int err =
        sql_first(meta, "SELECT epoch, seq, clean FROM local", SQL_NO_ARGS, take_position, out);
    return err == -ENOENT ? sql_refuse(meta, -EUCLEAN, "its position is missing") : err;
}

struct note_copy {
    struct meta *meta;
    uint8_t **data;
    size_t *len;
};

static int take_note(sqlite3_stmt *stmt, void *arg)
{
    struct note_copy *copy = arg;
    const void *value = sqlite3_column_blob(stmt, 0);

    *copy->len = (size_t)sqlite3_column_bytes(stmt, 0);
    return duplicate(copy->meta, value, *copy->len, copy->data);
}

int meta_note(struct meta *meta, enum meta_note note, uint8_t **data, size_t *len)
{
    struct note_copy copy = {meta, data, len};

    *data = NULL;
    *len = 0;
    return sql_each(meta, "SELECT value FROM note WHERE id = ?", SQL_ARGS(SQL_INT(note)), take_note,
                    &copy);
}
