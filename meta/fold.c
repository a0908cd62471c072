/* Folding the log into the volume file.
 *
 * A fold that met a damaged frame would stop with some pages moved. The next opening would cut the
 * log at that frame, and lay what is left over newer pages: a mixture, with sound checksums. So
 * every frame is read before any is moved. A damaged log stays, and the file is then only behind.
 */
#include "meta/fold.h"
#include "meta/pages.h"
#include "meta/sql.h"

#define FOLD_FRAMES 2000 /* The log is folded once it has this many, about 8 MiB. */

/* Read the frames that have not been checked. Reading is enough, as pages.c verifies each. */
static int check_log(struct meta *meta)
{
    sqlite3_file *log = NULL;
    uint8_t page[PAGE_BYTES];

    int result = sqlite3_file_control(meta->db, "main", SQLITE_FCNTL_JOURNAL_POINTER, &log);
    while (result == SQLITE_OK && meta->checked_frames < meta->log_frames) {
        result = log->pMethods->xRead(log, page, PAGE_BYTES, LOG_PAGE_AT(meta->checked_frames));
        if (result == SQLITE_OK)
            meta->checked_frames++;
    }
    return result;
}

int fold_log(struct meta *meta)
{
    int frames = 0, moved = 0, result = check_log(meta);

    if (result == SQLITE_OK)
        result =
            sqlite3_wal_checkpoint_v2(meta->db, "main", SQLITE_CHECKPOINT_PASSIVE, &frames, &moved);
    if (result == SQLITE_OK && moved == frames)
        meta->log_frames = meta->checked_frames = 0; /* The next commit may start the log again. */
    return result;
}

static int after_commit(void *arg, sqlite3 *db, const char *name, int frames)
{
    struct meta *meta = arg;

    (void)db;
    (void)name;
    meta->log_frames = frames;
    /* After any other failure the log still holds everything, and the next commit tries again. */
    if (frames >= FOLD_FRAMES && fold_log(meta) == SQLITE_CORRUPT)
        sql_result(meta, SQLITE_CORRUPT);
    return SQLITE_OK;
}

void fold_when_due(struct meta *meta)
{
    sqlite3_wal_hook(meta->db, after_commit, meta);
}

void fold_prepare_close(struct meta *meta)
{
    /* A frame may have gone bad since it was checked, so all are read again. */
    meta->checked_frames = 0;
    if (meta->log_frames && check_log(meta) != SQLITE_OK)
        (void)sqlite3_db_config(meta->db, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, NULL);
}
