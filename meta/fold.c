/* Folding the log into the volume file.
 *
 * A fold that met a damaged frame would stop with some pages moved. The next opening would cut the
 * log at that frame, and lay what is left over newer pages: a mixture, with sound checksums. So
 * every frame is read before any is moved. A damaged log stays, and the file is then only behind.
 */
#include "meta/fold.h"
#include "meta/pages.h"
#include "meta/sharing.h"
#include "meta/spool.h"
#include "meta/spool_io.h"
#include "meta/sql.h"

#define FOLD_FRAMES 2000 /* The log is folded once it has this many, about 8 MiB. */

/* Read the frames that have not been checked. This makes no use of the connection. */
static int check_log(struct meta *meta)
{
    while (meta->checked_frames < meta->log_frames) {
        int result = pages_check_frame(meta, meta->checked_frames);
        if (result != SQLITE_OK)
            return result;
        meta->checked_frames++;
    }
    return SQLITE_OK;
}

int fold_log(struct meta *meta)
{
    int frames = 0, moved = 0;

    if (!meta->spool)
        return SQLITE_OK; /* A temporary database has no log. */

    /* Whatever may wait for the disk is done now. The fold then finds the frames in the kernel's
     * cache, and room in the spool for their pages. */
    sharing_lend(meta);
    spool_make_room(meta->spool, (size_t)meta->log_frames * (PAGE_BYTES + SPOOL_STEP_BYTES));
    int result = check_log(meta);
    sharing_take_back(meta);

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
    if (meta_spool_write(meta) != 0 || check_log(meta) != SQLITE_OK)
        (void)sqlite3_db_config(meta->db, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, NULL);
}
