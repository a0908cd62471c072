/* A program's reads: finding where each run of bytes lies, and waiting where nodes are silent. */
#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/members/patience.h"
#include "fs/segment/pieces.h"
#include "fs/segment/plain_read.h"
#include "fs/store/ahead.h"
#include "fs/store/catalog.h"
#include "fs/store/moves.h"
#include "fs/store/private.h"
#include "fs/store/store.h"
#include "fs/store/unsealed.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#define LOSS_LOG_MS 60000

static bool run_fits(const struct store_run *run, uint64_t length)
{
    return run->start <= length && run->length <= length - run->start;
}

/* Fill `out` at once if the run is a hole or is in memory. Otherwise add it to what is
 * to be read once the lock is given up. */
static int resolve_run(struct store *store, const struct store_run *run, uint8_t *out,
                       struct plain_read *reading)
{
    struct frame_table table;
    struct segment segment;

    store_assert_locked(store);
    if (!run->segment) {
        memset(out, 0, run->length);
        return 0;
    }
    const struct unsealed *unsealed = unsealed_find(store->unsealed, run->segment);
    if (unsealed && run_fits(run, unsealed->len)) {
        moves_read(&unsealed->order.moves, unsealed->buf->data, run->start, run->length, out);
        return 0;
    }
    if (catalog_get_with_table(store->catalog, run->segment, &segment, &table) ||
        !run_fits(run, segment_plain_length(&segment)))
        return log_fail(-EIO, "bytes of segment %" PRIx64 " are lost: piggyfs fsck names the files",
                        run->segment);
    plain_read_add(reading, &segment, &table, (struct plain_run){run->start, run->length, out});
    return 0;
}

/* A read has failed. Returns -EAGAIN, after a wait, if silent members may yet answer. The caller
 * holds no pin, which would keep repair waiting too. */
static int wait_or_give_up(struct store *store, struct patience *patience,
                           const struct pieces_failure *failure)
{
    int err = patience_wait(store->members, patience, failure->worth_waiting_for, -EIO);

    if (err == -EIO && log_is_due(&store->loss_logged_ms, LOSS_LOG_MS))
        log_error("too many shards of segment %" PRIx64
                  " are lost to read it: piggyfs status names the files",
                  failure->segment);
    return err ? err : -EAGAIN;
}

int store_read_ahead_unlock(struct store *store, const struct store_run *runs, size_t count,
                            void *out, struct store_ahead *ahead)
{
    struct lookahead lookahead = {0};
    struct pieces_failure failure;
    struct plain_read reading = {0};
    uint8_t *at = out;
    int err = 0;

    store_assert_locked(store);
    for (size_t i = 0; i < count && !err; i++) {
        err = resolve_run(store, &runs[i], at, &reading);
        at += runs[i].length;
    }
    lookahead_resolve(store, ahead, &lookahead);
    unsigned pin = catalog_pin(store->catalog);
    store_unlock(store);

    struct patience patience = patience_begin(store->members);
    store->foreground_ms = clock_ms();
    if (!err)
        plain_read_start(store->segments, &reading);
    lookahead_start(store, ahead, &lookahead);
    int unread = err ? 0 : plain_read_finish(store->segments, &reading, &failure);
    catalog_unpin(store->catalog, pin);
    if (unread == -EBADMSG)
        err = -EIO; /* The shards have answered, so waiting would not help. */
    else if (unread)
        err = wait_or_give_up(store, &patience, &failure);
    plain_read_free(&reading);
    return err;
}

int store_read_unlock(struct store *store, const struct store_run *runs, size_t count, void *out)
{
    return store_read_ahead_unlock(store, runs, count, out, &(struct store_ahead){0});
}
