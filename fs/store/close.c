/* Closing a volume: making everything durable, and leaving it so that the next opening has
 * little to read and need not wait for members that are away. */
#include "fs/store/close.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/journal/journal.h"
#include "fs/members/ballast_keep.h"
#include "fs/members/io.h"
#include "fs/members/publish.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/segment/segment.h"
#include "fs/store/census.h"
#include "fs/store/checkpoint.h"
#include "fs/store/collect.h"
#include "fs/store/commit.h"
#include "fs/store/private.h"
#include "fs/store/rows.h"
#include "fs/store/sidecar.h"
#include "fs/store/store.h"
#include "fs/store/threads.h"
#include "fs/store/unsealed.h"
#include "meta/meta.h"

#include <stdlib.h>
#include <unistd.h>

/* A journal within both of these may be left at closing, without a checkpoint. */
#define RESTING_JOURNAL_BYTES (256 * KIB)
#define RESTING_JOURNAL_FILES 16

#define COLLECT_MS 1500 /* What is left to delete after this long waits for the next mount. */

/* A journal costs r + 1 times its length, so a long one is not left behind. A larger database may
 * leave a longer one, since its checkpoint costs more. A slow checkpoint is left to the next mount,
 * unless the journal cannot stand in for it. */
static bool needs_checkpoint(struct store *store)
{
    if (checkpoint_is_slow(store->checkpointer))
        return checkpoint_is_wanted(store->checkpointer);

    uint64_t limit = max_u64(RESTING_JOURNAL_BYTES, space_database_bytes(store->members) / 32);

    return checkpoint_due(store->checkpointer) || journal_bytes(store->journal) > limit ||
           journal_file_count(store->journal) > RESTING_JOURNAL_FILES;
}

static void collect_until(struct store *store, uint64_t until_ms)
{
    do
        (void)collect_garbage(store);
    while (collect_is_behind(store) && clock_ms() < until_ms);
}

/* The volume file was deleted or moved while in use, but SQLite still has it open. Copy it back to
 * its path. */
static int write_volume_file_again(struct store *store)
{
    struct meta *meta = rows_meta_while_alone(store->rows);
    char *copy = mem_printf("%s" SIDECAR_NEW, store->path);

    int err = sidecar_remove_database(store->path, SIDECAR_NEW);
    if (!err) {
        err = meta_copy_to(meta, copy);
        if (err)
            log_error("cannot write %s again (%s): run piggyfs recover", store->path,
                      meta_error(meta));
    }
    free(copy);
    rows_replace_meta(store->rows, NULL);
    if (err)
        return err;
    sidecar_pass_on_owner(store->path, store->lock_fd);
    return sidecar_swap_in(store->path, SIDECAR_DISCARD_FORMER);
}

/* Only the first commit matters to the user's data. The other steps log what fails, and the next
 * opening copes. */
int close_finish_journal(struct store *store, bool *at_rest)
{
    *at_rest = false;
    store_stop_threads(store);
    store_lock(store);
    (void)unsealed_flush(store->unsealed, true);
    store_unlock(store);
    int err = store_commit_patiently(store);

    /* The next opening must know which members have failed. */
    segment_io_notice_failures(store->segments);
    members_publish_if_behind(store->members);
    if (err)
        return err;

    uint64_t until_ms = clock_ms() + COLLECT_MS;
    collect_until(store, until_ms);
    if (needs_checkpoint(store)) {
        (void)checkpoint_take(store->checkpointer);
        collect_until(store, until_ms); /* A checkpoint makes garbage of the one before. */
    }
    ballast_shrink(store->members);
    unsealed_wait_for_sealers(store->unsealed);
    if (census_is_large(store->census))
        members_save_summaries(store->members);
    *at_rest = store_commit(store) == 0;
    return 0;
}

int close_mark_volume_file(struct store *store)
{
    store_lock(store);
    int err = commit_save_synced(store->committer, SAVE_CLOSED);
    store_unlock(store);
    return err;
}

static int finish_writing(struct store *store)
{
    bool at_rest;

    int err = close_finish_journal(store, &at_rest);
    if (!at_rest)
        return err;
    if (!close_mark_volume_file(store) && meta_moved(rows_meta_while_alone(store->rows)) &&
        access(store->path, F_OK) != 0)
        (void)write_volume_file_again(store);
    return 0;
}

int store_close(struct store *store)
{
    int err = members_writable(store->members) ? finish_writing(store) : 0;

    store_abandon(store);
    return err;
}
