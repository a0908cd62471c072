#include "fs/store/history.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/rng.h"
#include "fs/store/attach.h"
#include "fs/store/examine.h"
#include "fs/store/left_out.h"
#include "fs/store/members.h"
#include "fs/store/publish.h"
#include "fs/store/sidecar.h"
#include "fs/store/watch.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define BUSY_POLL_MS 100

static void swap_text(char **a, char **b)
{
    char *kept = *a;

    *a = *b;
    *b = kept;
}

int history_adopt(struct store *store, struct root *root)
{
    uint64_t changed = 0, up = members_sets(store).up;
    int err = 0;

    for (unsigned id = 0; id < STORE_MAX_NODES; id++) {
        struct root_member *was = &store->root.members[id], *now = &root->members[id];
        if (was->uuid == now->uuid && (up & BIT(id))) {
            /* Whoever the root has in that place gets the one that this member has left. */
            int displaced = root_find_location(root, was->location);
            if (displaced >= 0) {
                swap_text(&root->members[displaced].location, &now->location);
                swap_text(&root->members[displaced].mount_point, &now->mount_point);
            }
            swap_text(&was->location, &now->location);
            swap_text(&was->mount_point, &now->mount_point);
            now->flags &= ~(unsigned)MEMBER_LEFT_OUT;
        } else if (was->uuid || now->uuid) {
            /* A recovery that wrote nothing to the nodes left this in the volume file alone. */
            if (was->uuid == now->uuid && root_member_is_ceded(was) &&
                strcmp(was->location, now->location) == 0)
                root_member_cede(now);
            changed |= BIT(id);
        }
    }
    mutex_lock(&store->state);
    root_free(&store->root);
    store->root = *root;
    store->volume = root->volume;
    members_load_flags_locked(store, UINT64_MAX);
    mutex_unlock(&store->state);
    *root = (struct root){0};
    FOR_EACH_BIT (id, changed)
        if (!err)
            err = attach_reset(store, id);
    return err;
}

static int bring_members_up(struct store *store)
{
    uint64_t deadline = clock_ms() + store->options.wait_ms;
    int err;

    while ((err = watch_members(store, WATCH_ALL)) == -EBUSY && clock_ms() < deadline)
        clock_sleep_ms(BUSY_POLL_MS);
    if (!err && members_sets(store).up)
        return 0;
    uint64_t looked_for = root_members(&store->root) & ~store->recovery.out_of_reach;
    FOR_EACH_BIT (id, looked_for & ~members_sets(store).up)
        log_error("node %s: %s", store->root.members[id].location, store->members[id].why);
    if (err == -EBUSY)
        return log_fail(err, "the nodes of %s are in use: unmount the other mount first",
                        store->path);
    return err ? err : log_fail(-ENODEV, "no node of %s is there: mount their disks", store->path);
}

static int refuse_divergence(struct store *store, const struct root *roots, uint64_t readable,
                             const struct root *newest)
{
    log_error("the history of %s has split in two, and the sides are never mixed", store->path);
    FOR_EACH_BIT (id, readable)
        log_error("side %s: node %s", root_compare(&roots[id], newest) == ROOT_DIVERGED ? "B" : "A",
                  store->root.members[id].location);
    if (store->meta)
        log_error("side A: the volume file");
    return log_fail(-ESTALE, "run piggyfs recover --force with the nodes of the side to keep");
}

/* Returns 1 if a member's root was newer, and has been adopted. */
static int compare_roots(struct store *store, uint64_t may_lose, uint32_t *last_counter)
{
    struct root *roots = mem_zalloc(STORE_MAX_NODES, sizeof *roots), *newest = &store->root;
    uint64_t readable = 0;
    int result = 0;

    FOR_EACH_BIT (id, members_sets(store).up) {
        struct member_ref ref = member_get(store, id);
        int err = ref.node ? examine_root(ref.node, &roots[id]) : -ENODEV;
        if (err == -EPROTONOSUPPORT)
            result = log_fail(err, "node %s is of a newer format than this piggyfs: upgrade",
                              node_location(ref.node));
        else if (err && err != -ENOENT && err != -EBADMSG && ref.node)
            member_mark_down(store, ref, "its root cannot be read");
        if (err || roots[id].volume != store->volume)
            continue;
        readable |= BIT(id);
        *last_counter = (uint32_t)max_u64(*last_counter, root_tip(&roots[id])->counter);
        if (root_compare(&roots[id], newest) == ROOT_NEWER)
            newest = &roots[id];
    }
    FOR_EACH_BIT (id, readable) {
        if (result || root_compare(&roots[id], newest) != ROOT_DIVERGED)
            continue;
        if (!(may_lose & BIT(id))) {
            result = refuse_divergence(store, roots, readable, newest);
            continue;
        }
        log_warn("giving up the history on node %s", store->root.members[id].location);
        root_abandon(newest, &roots[id]);
    }
    store->level_at_open = 0;
    FOR_EACH_BIT (id, readable)
        if (root_compare(&roots[id], newest) != ROOT_OLDER)
            store->level_at_open |= BIT(id);
    store->stale_at_open = readable & ~store->level_at_open;
    if (!result && newest != &store->root) {
        result = history_adopt(store, newest);
        result = result ? result : 1;
    }
    for (unsigned id = 0; id < STORE_MAX_NODES; id++)
        root_free(&roots[id]);
    free(roots);
    return result;
}

/* Whether the nodes in the lock file's list are a later form of this volume, which has none of the
 * members that are up. They may also be copies of those, or of another volume that once had this
 * name. */
static bool list_disowns_those_up(struct store *store, char *const *listed, unsigned count)
{
    uint64_t up = members_sets(store).up;
    bool same_volume = false, still_member = false;

    for (unsigned i = 0; i < count; i++) {
        int id = root_find_location(&store->root, listed[i]);
        if (id >= 0 && (up & BIT(id)))
            return false;
        same_volume |= id >= 0;
    }
    for (unsigned i = 0; i < count; i++) {
        struct root theirs;
        if (!left_out_load_root(store, listed[i], &theirs) && theirs.volume == store->volume) {
            same_volume = true;
            FOR_EACH_BIT (id, up)
                still_member |= root_find_uuid(&theirs, store->root.members[id].uuid) >= 0;
        }
        root_free(&theirs);
    }
    return same_volume && !still_member;
}

/* A node that was down when it was removed still looks like a member, and an old volume file agrees
 * with it. Any other member would have a newer root. With none of those there, only the lock file
 * knows better, since it lists the nodes of the last root that was written. */
static int refuse_removed_nodes(struct store *store)
{
    char *listed[STORE_MAX_NODES];
    unsigned count = sidecar_load_locations(store->path, listed);
    int err = 0;

    if (list_disowns_those_up(store, listed, count)) {
        FOR_EACH_BIT (id, members_sets(store).up)
            log_error("node %s has been removed from the volume", store->root.members[id].location);
        for (unsigned i = 0; i < count; i++)
            log_error("the volume was last written with node %s", listed[i]);
        err = log_fail(-ENODEV,
                       "%s is an old volume file, and none of the nodes that it finds is current: "
                       "run piggyfs recover --force with the current ones",
                       store->path);
    }
    for (unsigned i = 0; i < count; i++)
        free(listed[i]);
    return err;
}

int history_choose(struct store *store, uint64_t may_lose, uint32_t *last_counter)
{
    int result;

    *last_counter =
        (uint32_t)max_u64(root_tip(&store->root)->counter, store->recovery.last_counter);
    mutex_lock(&store->admin);
    for (unsigned round = 0; !(result = bring_members_up(store)); round++) {
        result = compare_roots(store, may_lose, last_counter);
        if (result != 1)
            break;
        if (round == STORE_MAX_NODES) {
            result =
                log_fail(-ESTALE, "the nodes of %s do not agree on a newest root", store->path);
            break;
        }
    }
    if (!result && store->meta)
        result = refuse_removed_nodes(store);
    mutex_unlock(&store->admin);
    return result;
}

int history_start_epoch(struct store *store, uint32_t counter, uint64_t seq)
{
    store->epoch = (struct epoch){counter, rng_u64(), seq + 1};
    mutex_lock(&store->admin);
    mutex_lock(&store->state);
    root_add_epoch(&store->root, store->epoch);
    mutex_unlock(&store->state);
    int err = publish(store);
    if (!err) {
        mutex_lock(&store->state);
        store->root.settled = counter;
        mutex_unlock(&store->state);
        err = publish(store);
    }
    store->checkpoint_wanted |= store->root.epoch_count > ROOT_EPOCHS_KEPT;
    store->writable = !err;
    mutex_unlock(&store->admin);
    return err;
}
