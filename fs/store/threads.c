#include "fs/store/threads.h"

#include "fs/base/clock.h"
#include "fs/base/util.h"
#include "fs/members/table.h"
#include "fs/store/checkpoint.h"
#include "fs/store/commit.h"
#include "fs/store/private.h"
#include "fs/store/rows.h"
#include "fs/store/store.h"

#define COMMIT_INTERVAL_MS 2000
#define CHECKPOINT_RETRY_MS 5000

/* Wait until `until`, or, if `eager`, until a checkpoint is due. False once the store is closing.
 */
static bool rest(struct store *store, uint64_t until, bool eager)
{
    rows_lock(store->rows);
    for (uint64_t now; !store->closing && (now = clock_ms()) < until;) {
        if (eager && checkpoint_due(store->checkpointer))
            break;
        rows_rest_background(store->rows, until - now);
    }
    bool open = !store->closing;
    rows_unlock(store->rows);
    return open;
}

static void *run_commits(void *arg)
{
    struct store *store = arg;

    for (uint64_t next = clock_ms() + COMMIT_INTERVAL_MS; rest(store, next, false);) {
        next = clock_ms() + COMMIT_INTERVAL_MS;
        (void)commit_tick(store->committer); /* It has logged the cause, and fsync reports it. */
    }
    return NULL;
}

static void *run_checkpoints(void *arg)
{
    struct store *store = arg;

    for (bool failed = false;
         rest(store, clock_ms() + (failed ? CHECKPOINT_RETRY_MS : 500), !failed);)
        failed = checkpoint_due(store->checkpointer) && checkpoint_take(store->checkpointer);
    return NULL;
}

int store_start_threads(struct store *store)
{
    if (store->options.inline_work)
        return 0;
    int err = thread_start(&store->threads[0], "commit", run_commits, store);
    store->thread_count += !err;
    if (!err)
        err = thread_start(&store->threads[1], "checkpoint", run_checkpoints, store);
    store->thread_count += !err;
    return err;
}

void store_stop_threads(struct store *store)
{
    rows_lock(store->rows);
    store->closing = true;
    members_begin_closing(store->members);
    rows_wake_background(store->rows);
    rows_unlock(store->rows);
    while (store->thread_count)
        thread_join(store->threads[--store->thread_count]);
}
