#include "fs/store/patience.h"

#include "fs/base/clock.h"
#include "fs/base/interrupt.h"
#include "fs/base/log.h"
#include "fs/store/members.h"
#include "fs/store/watch.h"

#include <errno.h>

#define POLL_MS 50
#define RETRY_MS 2000       /* Even if no member seems to have changed. */
#define SHORTAGE_MS 30000   /* How long a shortage of descriptors or memory is given to pass. */
#define BOUNDED_DEADLINES 5 /* For those who cannot wait for ever, such as an unmount. */
#define LOG_AGAIN_MS 60000

struct patience patience_begin(struct store *store)
{
    return (struct patience){clock_ms(), store->attaches, store->shortages};
}

static uint64_t bounded_wait_ms(const struct store *store)
{
    return (uint64_t)BOUNDED_DEADLINES * store->node_options.deadline_ms;
}

/* One step of a wait. With no daemon, or one that is closing, nobody else looks for the members. */
static void pause_for_members(struct store *store)
{
    uint64_t now = clock_ms(), waited_ms = atomic_exchange(&store->waited_ms, now);

    if (!waited_ms || now > waited_ms + LOG_AGAIN_MS)
        log_warn("waiting for %u nodes that do not answer, since there is no way around them",
                 bit_count(members_sets(store).silent));
    clock_sleep_ms(POLL_MS);
    if (!store->watched && mutex_lock_within(&store->admin, POLL_MS)) {
        (void)watch_members(store, WATCH_DUE); /* One that is refused stays down, and says why. */
        mutex_unlock(&store->admin);
    }
}

static int wait_for_a_change(struct store *store, uint64_t silent)
{
    for (uint64_t until = clock_ms() + RETRY_MS;
         members_sets(store).silent == silent && clock_ms() < until;) {
        if (interrupt_requested())
            return -EINTR;
        pause_for_members(store);
    }
    return 0;
}

static bool is_closing(struct store *store)
{
    store_lock(store);
    bool closing = store->closing;
    store_unlock(store);
    return closing;
}

/* Callers that fail within SHORTAGE_MS of each other share one wait. */
static bool shortage_may_pass(struct store *store)
{
    uint64_t now = clock_ms();

    mutex_lock(&store->state);
    if (!store->shortage_met_ms || now > store->shortage_met_ms + SHORTAGE_MS)
        store->shortage_began_ms = now;
    store->shortage_met_ms = now;
    bool may_pass = now < store->shortage_began_ms + SHORTAGE_MS;
    mutex_unlock(&store->state);
    return may_pass;
}

int patience_wait(struct store *store, struct patience *patience, uint64_t members, int err)
{
    uint64_t elapsed_ms = clock_ms() - patience->began_ms, shortages = store->shortages;

    mutex_lock(&store->state);
    struct member_sets sets = members_sets_locked(store);
    uint64_t came_back = sets.up & ~members_steady_locked(store, patience->attaches);
    mutex_unlock(&store->state);

    bool met_shortage = shortages != patience->shortages && shortage_may_pass(store);
    patience->attaches = sets.attaches;
    patience->shortages = shortages;

    if (!(members & (sets.silent | came_back)) && !met_shortage)
        return err;
    if (is_closing(store) && elapsed_ms >= bounded_wait_ms(store))
        return err;
    if (interrupt_requested())
        return -EINTR;
    if (members & came_back)
        return 0;
    if (members & sets.silent)
        return wait_for_a_change(store, sets.silent);
    clock_sleep_ms(POLL_MS);
    return 0;
}

void patience_await_members(struct store *store)
{
    uint64_t until = clock_ms() + bounded_wait_ms(store);

    while (!store->stopping && clock_ms() < until) {
        struct member_sets sets = members_sets(store);

        mutex_lock(&store->state);
        bool too_many = bit_count(sets.all & ~sets.up) > store->root.shape.r;
        mutex_unlock(&store->state);
        if (!too_many || !sets.silent)
            return;
        pause_for_members(store);
    }
}

/* The volume file's failure is not mended by any member. Nor is a lack of room, unless so many are
 * silent that their room is what lacks. */
static int wait_after_write(struct store *store, struct patience *patience, int err)
{
    bool volume_file_failed = meta_failed(store_lock(store));
    store_unlock(store);

    if (volume_file_failed || (err != -EIO && err != -ENOSPC))
        return err;
    if (err == -ENOSPC && !members_too_many_silent(store) &&
        members_sets(store).attaches == patience->attaches)
        return err;
    return patience_wait(store, patience, UINT64_MAX, err);
}

int store_begin_patiently(struct store *store, enum store_intent intent, size_t bytes,
                          struct meta **meta)
{
    struct patience patience = patience_begin(store);
    int err;

    while ((err = store_begin(store, intent, bytes, meta)))
        if ((err = wait_after_write(store, &patience, err)))
            break;
    return err;
}

int store_commit_patiently(struct store *store)
{
    struct patience patience = patience_begin(store);
    int err;

    while ((err = store_commit(store)))
        if ((err = wait_after_write(store, &patience, err)))
            break;
    return err;
}
