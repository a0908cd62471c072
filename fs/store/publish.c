#include "fs/store/publish.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/store/members.h"
#include "fs/store/sidecar.h"

#include <errno.h>

#define RETRY_MS 10000
#define ATTEMPTS 4

int publish_to(struct store *store, struct node *node)
{
    struct slice root = root_encode(&store->root);
    int err = node_finish(node_put(node, ROOT_NAME, &root, 1));

    buf_unref(root.buf);
    return err;
}

static bool is_enough(struct store *store, uint64_t done)
{
    struct member_sets sets = members_sets(store);

    done &= sets.up;
    return done && (bit_count(done) > store->root.shape.r || !(sets.working & ~done));
}

int publish(struct store *store)
{
    struct root *root = &store->root;
    uint64_t done = 0;
    int err = -EIO;

    mutex_lock(&store->state);
    members_save_flags_locked(store);
    root->generation++;
    store->root_changed = store->root_confirmed = false;
    mutex_unlock(&store->state);

    struct slice encoded = root_encode(root);
    for (unsigned attempt = 0; attempt < ATTEMPTS && !is_enough(store, done); attempt++)
        done |= members_put(store, members_sets(store).up & ~done, ROOT_NAME, encoded, &err);
    buf_unref(encoded.buf);
    FOR_EACH_BIT (id, root_members(root))
        store->members[id].root_stale = !(done & BIT(id));
    store->root_retry_ms = clock_ms() + RETRY_MS;
    store->save_wanted = true;
    sidecar_save_locations(store->lock_fd, root);
    if (!is_enough(store, done))
        return log_errno(err == -ENOSPC || err == -EROFS ? err : -EIO,
                         "too few nodes took the volume's new root");

    mutex_lock(&store->state);
    store->root_confirmed = true;
    mutex_unlock(&store->state);
    return 0;
}

/* Writing a new generation to all would keep every disk awake for as long as one refuses it. */
static void retry_stale(struct store *store, uint64_t stale)
{
    struct slice encoded = root_encode(&store->root);
    int err = 0; /* Each failure is logged, and counted against its member. */

    FOR_EACH_BIT (id, members_put(store, stale, ROOT_NAME, encoded, &err))
        store->members[id].root_stale = false;
    buf_unref(encoded.buf);
    store->root_retry_ms = clock_ms() + RETRY_MS;
}

void publish_if_behind(struct store *store)
{
    struct member_sets sets = members_sets(store);
    bool may_retry = sets.up && clock_ms() >= store->root_retry_ms;
    uint64_t stale = 0;

    FOR_EACH_BIT (id, sets.working)
        if (store->members[id].root_stale)
            stale |= BIT(id);
    if (store->root_changed || members_flags_changed(store) ||
        (may_retry && !store->root_confirmed))
        (void)publish(store); /* It has logged the cause, and is tried again. */
    else if (may_retry && stale)
        retry_stale(store, stale);
}
