/* Changing a volume's members and its code. Each command writes what it wants in the root, and then
 * works towards that like a repair; so the daemon takes an interrupted one up by itself. */
#include "fs/base/log.h"
#include "fs/heal/aim.h"
#include "fs/heal/plan.h"
#include "fs/heal/presence.h"
#include "fs/heal/repair.h"
#include "fs/heal/survey.h"
#include "fs/heal/verify.h"
#include "fs/store/attach.h"
#include "fs/store/enlist.h"
#include "fs/store/publish.h"
#include "fs/store/shape.h"
#include "fs/store/slips.h"
#include "fs/store/space.h"
#include "fs/store/unsealed.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* A segment that was being written as a change began is missed, and takes one more turn. */
#define TURNS 3

static int begin(struct heal *heal)
{
    int err = engine_need_writable(heal);
    if (err)
        return err;
    if (!mutex_try_lock(&heal->command))
        return log_fail(-EBUSY, "another change of nodes or code is running: wait for it to end");
    engine_look(heal);
    return 0;
}

static int end(struct heal *heal, int err)
{
    mutex_unlock(&heal->command);
    return err < 0 ? err : 0;
}

static int member_at(struct store *store, const char *canonical)
{
    mutex_lock(&store->state);
    int id = root_find_location(&store->root, canonical);
    mutex_unlock(&store->state);
    return id;
}

/* With `admin` held. */
static void start_draining(struct store *store, unsigned id, uint64_t heir)
{
    mutex_lock(&store->state);
    store->root.members[id].flags |= MEMBER_DRAINING;
    store->root.members[id].heir = heir;
    space_update_locked(store);
    mutex_unlock(&store->state);
    store->changes++;
}

static int check_recruits(struct store *store, const struct recruit *recruits, unsigned count)
{
    unsigned total = bit_count(root_members(&store->root));
    int err = 0;

    for (unsigned i = 0; i < count && !err; i++) {
        if (root_find_location(&store->root, recruits[i].location) >= 0)
            continue;
        err = enlist_check(store, &recruits[i]);
        if (!err && ++total > STORE_MAX_NODES)
            err = log_fail(-E2BIG, "a volume has at most %d nodes: remove one first",
                           STORE_MAX_NODES);
    }
    return err;
}

/* The root comes first, so that a crash leaves a blank member, which is made like any other. With
 * `replaced` at 0 or above, that member starts draining onto the one recruit. */
static int enter(struct store *store, const struct recruit *recruits, unsigned count, int replaced)
{
    uint64_t entered = 0;

    mutex_lock(&store->admin);
    int err = check_recruits(store, recruits, count);
    for (unsigned i = 0; i < count && !err; i++)
        if (root_find_location(&store->root, recruits[i].location) < 0)
            err = enlist_try(store, &recruits[i]);
    if (err) {
        mutex_unlock(&store->admin);
        enlist_remove_directories(recruits, count);
        return err;
    }

    slips_warn_of_nodes(store, recruits, count, replaced);
    for (unsigned i = 0; i < count && !err; i++) {
        int id = root_find_location(&store->root, recruits[i].location);
        if (id >= 0) {
            log_info("%s is a node of this volume already", recruits[i].location);
        } else {
            mutex_lock(&store->state);
            id = (int)enlist_enter(&store->root, &recruits[i]);
            store->root.members[id].flags = MEMBER_JOINING;
            mutex_unlock(&store->state);
            entered |= BIT(id);
            err = attach_reset(store, (unsigned)id);
        }
        if (replaced >= 0)
            start_draining(store, (unsigned)replaced, store->root.members[id].uuid);
    }
    if (!err)
        err = publish(store);
    FOR_EACH_BIT (id, entered)
        if (!err && (err = attach_remake(store, id, 0)))
            log_error("cannot make node %s: mend that, or run piggyfs node remove",
                      store->root.members[id].location);
    mutex_unlock(&store->admin);
    return err;
}

/* Widen segments and even out the members, and count what that could not do. */
static int spread(struct heal *heal, const struct heal_progress *progress, struct aim_left *left)
{
    uint64_t refused = heal->shards_refused;

    for (unsigned turn = 0; turn < TURNS; turn++) {
        int err = repair_finish_joining(heal, true, progress);
        if (err >= 0)
            err = aim_count_left(heal, left);
        if (err)
            return err;
        if (left->unmoved == 0)
            break;
    }

    /* A node that has refused a shard counts as full, so that no more moves to it are planned, and
     * none is left over to show the failure. */
    return heal->shards_refused != refused ? aim_check_room(heal, UINT64_MAX) : 0;
}

/* Give new members their share, and check that they have it. */
static int finish_joining(struct heal *heal, const struct recruit *recruits, unsigned count,
                          const struct heal_progress *progress)
{
    struct aim_left left;

    int err = spread(heal, progress, &left);
    for (unsigned i = 0; i < count && !err; i++)
        err = aim_check_node(heal, recruits[i].location);
    if (!err)
        err = aim_check_moved(&left);
    return err ? err : aim_check_wide(heal, &left, false);
}

int heal_node_add(struct heal *heal, const char *const *locations, unsigned count,
                  const struct heal_progress *progress)
{
    struct recruit *recruits = NULL;

    int err = begin(heal);
    if (err)
        return err;
    err = enlist_examine(heal->store, locations, count, &recruits);
    if (!err)
        err = enter(heal->store, recruits, count, -1);
    if (!err)
        err = finish_joining(heal, recruits, count, progress);
    enlist_free(recruits, count);
    return end(heal, err);
}

/* Refuse to go on with only `members`, and a new node of extra_bytes if that is not 0. */
static int check_feasible(struct heal *heal, uint64_t members, const struct store_shape *shape,
                          uint64_t extra_bytes)
{
    unsigned count = bit_count(members) + (extra_bytes > 0);
    struct survey survey;
    bool fits;

    if (count <= shape->r)
        return log_fail(-EINVAL,
                        "that would leave %u working nodes, and %u parity shards need %u: add "
                        "a node, or lower the parity with piggyfs recode",
                        count, shape->r, shape->r + 1);
    int err = survey_take(heal, &survey, NULL);
    if (!err && (survey.doubtful || survey.unreadable_rows))
        return log_fail(-EIO, "some data cannot be read, so it cannot be moved: bring the missing "
                              "nodes back, or delete the files that piggyfs status names");
    if (!err)
        err = survey_fits(heal, members, shape, extra_bytes, &fits);
    if (!err && !fits)
        return log_fail(-ENOSPC,
                        "there would be too little room for the %" PRIu64 " MiB of data: add "
                        "a node or delete files first",
                        div_up(survey.live_bytes, MIB));
    return err;
}

static int finish_draining(struct heal *heal, uint64_t uuid, const struct heal_progress *progress)
{
    struct store *store = heal->store;

    for (unsigned turn = 0; turn < TURNS; turn++) {
        int err = repair_everything(heal, GOAL_REPAIR, "moving", progress);
        mutex_lock(&store->state);
        bool stays = root_find_uuid(&store->root, uuid) >= 0;
        mutex_unlock(&store->state);
        if (err || !stays)
            return err;
    }
    return log_fail(-EIO, "some shards could not be moved, so the node stays, draining. Nothing is "
                          "lost: see piggyfs status, make room, and run this again");
}

static uint64_t uuid_of(struct store *store, int id)
{
    mutex_lock(&store->state);
    uint64_t uuid = store->root.members[id].uuid;
    mutex_unlock(&store->state);
    return uuid;
}

static int remove_member(struct heal *heal, int id, const struct heal_progress *progress)
{
    struct store *store = heal->store;
    struct store_shape shape = shape_of_volume(store);
    uint64_t uuid = uuid_of(store, id);

    int err = check_feasible(heal, members_sets(store).usable & ~BIT(id), &shape, 0);
    if (err)
        return err;
    unsigned data_shards_before = aim_data_shards(store);
    mutex_lock(&store->admin);
    if (uuid && store->root.members[id].uuid == uuid) {
        start_draining(store, (unsigned)id, store->root.members[id].heir);
        err = publish(store);
    }
    mutex_unlock(&store->admin);
    if (err)
        return err;

    unsigned data_shards = aim_data_shards(store);
    if (data_shards < data_shards_before)
        log_warn("too few nodes are left for %u data + %u parity, so segments become %u data + %u "
                 "parity: as safe, but they take more room until a node is added",
                 data_shards_before, shape.r, data_shards, shape.r);
    return finish_draining(heal, uuid, progress);
}

int heal_node_remove(struct heal *heal, const char *location, const struct heal_progress *progress)
{
    unsigned id;

    int err = begin(heal);
    if (err)
        return err;
    err = presence_need_member(heal->store, location, &id);
    if (!err)
        err = remove_member(heal, (int)id, progress);
    return end(heal, err);
}

static int replace_member(struct heal *heal, int old, const struct recruit *recruit,
                          const struct heal_progress *progress)
{
    struct store *store = heal->store;
    struct store_shape shape = shape_of_volume(store);
    struct heal_repair_counts counts;
    uint64_t uuid = uuid_of(store, old);
    int known = member_at(store, recruit->location);

    if (known == old) {
        /* A new disk in the old one's place. */
        int err = heal_node_online(heal, recruit->location);
        if (!err)
            err = heal_repair(heal, progress, &counts);
        return err ? err : aim_check_node(heal, recruit->location);
    }
    if (known < 0 && recruit->found.kind == FOUND_LABEL &&
        recruit->found.label.volume == store->volume && recruit->found.label.uuid == uuid) {
        /* The same node at a new path. */
        int err = presence_move(heal, (unsigned)old, recruit->location);
        if (!err)
            err = repair_everything(heal, GOAL_REPAIR, "repairing", progress);
        return err ? err : aim_check_node(heal, recruit->location);
    }
    if (known >= 0 && !(members_sets(store).draining & BIT(old)))
        return log_fail(-EEXIST,
                        "%s is a node of this volume already: give a new directory, or run "
                        "piggyfs node remove",
                        recruit->location);
    mutex_lock(&store->admin);
    int err = check_recruits(store, recruit, 1);
    mutex_unlock(&store->admin);
    if (!err && known < 0)
        err = check_feasible(heal, members_sets(store).usable & ~BIT(old), &shape,
                             max_u64(recruit->found.probe.free_bytes, 1));
    if (!err)
        err = enter(store, recruit, 1, old);
    if (!err)
        err = finish_draining(heal, uuid, progress);
    return err ? err : finish_joining(heal, recruit, 1, progress);
}

/* OLD is no member. If NEW is one, the two may have been given the wrong way round. */
static void tell_if_swapped(struct store *store, const char *new_location)
{
    int id;

    if (presence_find_member(store, new_location, &id) == 0 && id >= 0)
        log_error("%s is a node: if the two were swapped, give the old node first, as in piggyfs "
                  "node replace VOLUME OLD NEW",
                  new_location);
}

int heal_node_replace(struct heal *heal, const char *old_location, const char *new_location,
                      const struct heal_progress *progress)
{
    struct recruit *recruit = NULL;
    unsigned old;

    int err = begin(heal);
    if (err)
        return err;
    err = presence_need_member(heal->store, old_location, &old);
    if (err == -ENOENT)
        tell_if_swapped(heal->store, new_location);
    if (!err)
        err = enlist_examine(heal->store, &new_location, 1, &recruit);
    if (!err)
        err = replace_member(heal, (int)old, recruit, progress);
    enlist_free(recruit, 1);
    return end(heal, err);
}

int heal_node_clear(struct heal *heal, const char *location, const struct heal_progress *progress)
{
    struct store *store = heal->store;
    unsigned id;

    int err = engine_need_writable(heal);
    if (!err)
        err = presence_need_member(store, location, &id);
    if (err)
        return err;
    mutex_lock(&store->admin);
    mutex_lock(&store->state);
    /* The owner vouches for the disk from now on, and not for what became of its shards. */
    if (members_sets_locked(store).distrusted & BIT(id))
        member_suspect_locked(store, id);
    member_forgive_locked(store, id);
    store->members[id].checksum_errors = 0;
    space_update_locked(store);
    mutex_unlock(&store->state);
    err = publish(store);
    mutex_unlock(&store->admin);
    delay_review(heal, true);
    store->changes++;
    if (err)
        return err;

    /* The first turn may only finish a round that began before the member was last suspected. */
    engine_look(heal);
    for (unsigned turn = 0; turn < 2 && !err && (members_sets(store).unverified & BIT(id)); turn++)
        err = verify_all(heal, progress);
    if (err)
        return err;

    struct member_sets sets = members_sets(store);
    if (!(sets.up & BIT(id)))
        return log_fail(-ENODEV, "node %s is missing, so it cannot be checked: see piggyfs status",
                        location);
    if ((sets.failing | sets.distrusted | sets.unwritable | sets.unverified) & BIT(id))
        return log_fail(-EIO, "node %s still fails: see piggyfs status", location);
    return 0;
}

int heal_rebalance(struct heal *heal, const struct heal_progress *progress)
{
    struct aim_left left;

    int err = begin(heal);
    if (err)
        return err;
    err = spread(heal, progress, &left);
    if (!err)
        err = aim_check_moved(&left);
    if (!err)
        err = aim_check_wide(heal, &left, true);
    if (!err)
        err = aim_check_all_usable(heal);
    return end(heal, err);
}

static int settle_shape(struct store *store, struct store_shape *shape)
{
    struct member_sets sets = members_sets(store);
    struct store_shape now = shape_of_volume(store);
    unsigned nodes = bit_count(sets.all & ~sets.draining);
    pb_code *code;

    if (!shape->r)
        shape->r = now.r;
    if (!shape->k)
        shape->k = (unsigned)min_u64(now.k, max_u64(sub_or_0(nodes, shape->r), 1));

    /* A code that was only the default of its shape gives way to the default of the new one. */
    bool chosen = strcmp(now.code, pb_default_name(now.k, now.r)) != 0 ||
                  strcmp(now.code, pb_default_name(shape->k, shape->r)) == 0;
    for (unsigned i = 0; chosen && !shape->code[0] && i < 2; i++) {
        if (pb_code_open(now.code, shape->k, shape->r, i ? 0 : now.alpha, &code, NULL, 0))
            continue;
        snprintf(shape->code, sizeof shape->code, "%s", now.code);
        shape->alpha = pb_code_alpha(code);
        pb_code_close(code);
    }
    return store_shape_settle(shape, nodes);
}

static int recode(struct heal *heal, const struct store_shape *shape,
                  const struct heal_progress *progress, struct aim_left *left)
{
    struct store *store = heal->store;

    mutex_lock(&store->admin);
    mutex_lock(&store->state);
    store->root.shape = *shape;
    space_update_locked(store);
    mutex_unlock(&store->state);
    int err = publish(store);
    mutex_unlock(&store->admin);
    store->changes++;

    for (unsigned turn = 0; turn < TURNS && !err; turn++) {
        err = repair_everything(heal, GOAL_REPAIR | GOAL_RESHAPE, "recoding", progress);
        store_lock(store);
        if (!err)
            err = unsealed_flush(store, false);
        store_unlock(store);
        if (!err)
            err = aim_count_left(heal, left);
        if (!err && left->unmoved == 0 && left->old_code == 0)
            break;
    }
    if (!err && left->old_code)
        return log_fail(-EIO,
                        "%" PRIu64 " segments keep their old code. Nothing is lost: see piggyfs "
                        "status, make room, and run this again",
                        left->old_code);
    return err;
}

/* Warn of what changes although it was not asked for. */
static void warn_of_unasked(const struct store_shape *now, const struct store_shape *wanted,
                            const struct store_shape *settled)
{
    if (!wanted->k && settled->k != now->k)
        log_warn("there are too few nodes for %u data + %u parity, so the shape becomes %u data + "
                 "%u parity",
                 now->k, settled->r, settled->k, settled->r);

    bool was_default = strcmp(now->code, pb_default_name(now->k, now->r)) == 0;
    if (!wanted->code[0] && !was_default && strcmp(settled->code, now->code) != 0)
        log_warn("%s has no shape of %u data + %u parity, so the code becomes %s", now->code,
                 settled->k, settled->r, settled->code);
}

int heal_recode(struct heal *heal, const struct store_shape *wanted,
                const struct heal_progress *progress)
{
    struct store_shape shape = *wanted;
    struct aim_left left;

    int err = begin(heal);
    if (err)
        return err;
    struct store_shape now = shape_of_volume(heal->store);
    err = settle_shape(heal->store, &shape);
    if (!err)
        err = check_feasible(heal, members_sets(heal->store).usable, &shape, 0);
    if (err)
        return end(heal, err);

    warn_of_unasked(&now, wanted, &shape);
    err = recode(heal, &shape, progress, &left);
    if (!err)
        err = aim_check_moved(&left);
    /* Unequal disks leave segments narrow by design. That is a failure only if a width was asked
     * for. */
    if (!err)
        err = aim_check_wide(heal, &left, wanted->k != 0);
    return end(heal, err);
}
