/* The store's background threads, which run from the end of opening until closing. */
#include "fs/store/threads.h"

#include "fs/base/clock.h"
#include "fs/base/util.h"
#include "fs/members/table.h"
#include "fs/store/checkpoint.h"
#include "fs/store/commit.h"
#include "fs/store/private.h"
#include "fs/store/rows.h"
#include "fs/store/save.h"
#include "fs/store/store.h"

#include <assert.h>

#define COMMIT_INTERVAL_MS 2000
#define STREAM_POLL_MS 25 /* While a commit waits for a stream to fill its segment. */
#define CHECKPOINT_POLL_MS 500
#define CHECKPOINT_RETRY_MS 5000 /* After one has failed, however much it is due. */

enum wake_up {
    WAKE_ON_TIME,
    WAKE_IF_CHECKPOINT_DUE, /* Or on time, whichever is first. */
};

/* Returns false once the store is closing. */
static bool sleep_until(struct store *store, uint64_t until_ms, enum wake_up wake_up)
{
    rows_lock(store->rows);
    while (!store->closing) {
        uint64_t now = clock_ms();
        if (now >= until_ms)
            break;
        if (wake_up == WAKE_IF_CHECKPOINT_DUE && checkpoint_due(store->checkpointer))
            break;
        rows_rest_background(store->rows, until_ms - now);
    }
    bool open = !store->closing;
    rows_unlock(store->rows);
    return open;
}

static void *run_commits(void *arg)
{
    struct store *store = arg;
    uint64_t last_tick_ms = clock_ms();

    while (sleep_until(store, last_tick_ms + COMMIT_INTERVAL_MS, WAKE_ON_TIME)) {
        uint64_t since_ms = last_tick_ms;

        /* The cause of a failure has been logged, and fsync reports it. */
        last_tick_ms = clock_ms();
        while (commit_tick_patiently(store->committer, since_ms) == COMMIT_WAITS)
            if (!sleep_until(store, clock_ms() + STREAM_POLL_MS, WAKE_ON_TIME))
                break;
    }
    return NULL;
}

static void *run_checkpoints(void *arg)
{
    struct store *store = arg;
    uint64_t pause_ms = CHECKPOINT_POLL_MS;
    enum wake_up wake_up = WAKE_IF_CHECKPOINT_DUE;

    while (sleep_until(store, clock_ms() + pause_ms, wake_up)) {
        int err = checkpoint_due(store->checkpointer) ? checkpoint_take(store->checkpointer) : 0;

        /* One that failed is still due, and would otherwise be tried again without a pause. */
        pause_ms = err ? CHECKPOINT_RETRY_MS : CHECKPOINT_POLL_MS;
        wake_up = err ? WAKE_ON_TIME : WAKE_IF_CHECKPOINT_DUE;
    }
    return NULL;
}

static int start_thread(struct store *store, const char *name, void *(*run)(void *arg))
{
    assert(store->thread_count < COUNT_OF(store->threads));
    int err = thread_start(&store->threads[store->thread_count], name, run, store);
    if (!err)
        store->thread_count++;
    return err;
}

int store_start_threads(struct store *store)
{
    if (store->options.inline_work)
        return 0;
    int err = saver_start_thread(store->saver);
    if (!err)
        err = start_thread(store, "commit", run_commits);
    return err ? err : start_thread(store, "checkpoint", run_checkpoints);
}

void store_stop_threads(struct store *store)
{
    rows_lock(store->rows);
    store->closing = true;
    members_begin_closing(store->members);
    rows_wake_background(store->rows);
    rows_unlock(store->rows);
    checkpoint_hold_off(store->checkpointer);
    while (store->thread_count)
        thread_join(store->threads[--store->thread_count]);
    checkpoint_allow(store->checkpointer);
    saver_stop_thread(store->saver);
}
