#include "fs/heal/presence.h"

#include "fs/base/log.h"
#include "fs/heal/repair.h"
#include "fs/heal/scan.h"
#include "fs/store/attach.h"
#include "fs/store/journal.h"
#include "fs/store/publish.h"
#include "fs/store/shape.h"
#include "fs/store/watch.h"

#include <errno.h>
#include <stdlib.h>

/* A bucket may be named without its size, or with another. */
static int member_at(struct store *store, const char *location)
{
    int id = -1;

    mutex_lock(&store->state);
    FOR_EACH_BIT (other, root_members(&store->root))
        if (node_same_place(store->root.members[other].location, location))
            id = (int)other;
    mutex_unlock(&store->state);
    return id;
}

int presence_find_member(struct store *store, const char *location, int *id)
{
    char *canonical;

    *id = member_at(store, location); /* A dead disk may not let its path be resolved. */
    if (*id >= 0)
        return 0;
    int err = node_canonical_in_time(location, &store->node_options, &canonical);
    if (err && err != -ETIMEDOUT)
        return err;
    *id = member_at(store, canonical);
    free(canonical);
    if (err && *id < 0)
        return log_fail(
            err, "%s: a disk on this path does not answer: name the node as piggyfs status does",
            location);
    return 0;
}

int presence_need_member(struct store *store, const char *location, unsigned *id)
{
    int found;

    int err = presence_find_member(store, location, &found);
    if (err)
        return err;
    if (found < 0)
        return log_fail(
            -ENOENT,
            "%s is not a node of this volume, or has left it already: piggyfs status lists them",
            location);
    *id = (unsigned)found;
    return 0;
}

void presence_release_emptied(struct heal *heal, const struct survey *survey)
{
    struct store *store = heal->store;
    struct member_sets sets = members_sets(store);
    uint64_t failing = sets.failing & sets.up & ~sets.draining & ~sets.working;
    unsigned fewest;

    if (!failing || bit_count(sets.usable) <= shape_of_volume(store).r ||
        journal_short_files(store, &fewest))
        return;
    /* Until the moves are durable, a crash would bring back rows that name those members. */
    if (store_commit(store))
        return;
    mutex_lock(&store->admin);
    FOR_EACH_BIT (id, failing & members_sets(store).up) {
        if (survey->used_bytes[id])
            continue;
        mutex_lock(&store->state);
        store->members[id].released = true;
        mutex_unlock(&store->state);
        attach_put_down(store, id, ATTACH_RELEASED);
        log_info("node %s: %s", store->root.members[id].location, ATTACH_RELEASED);
    }
    mutex_unlock(&store->admin);
}

struct dependence {
    struct store *store;
    unsigned id;
};

/* Returns 1 if the segment could not be read without the member. */
static int depends_on_member(void *arg, const struct meta_segment *row,
                             const struct segment *segment)
{
    const struct dependence *on = arg;

    if (!segment || !row->live)
        return 0;
    struct damage damage = damage_of(on->store, segment);
    damage.damaged |= damage.unverified;
    FOR_EACH_BIT (i, low_bits(segment_width(segment))) {
        if (segment->node[i] != on->id || ((damage.away | damage.missing) & BIT(i)))
            continue;
        damage.away |= BIT(i);
        return survey_margin(on->store, segment, damage) < 0;
    }
    return 0;
}

/* Whether all that can be read now could still be read without the member. */
static int can_do_without(struct heal *heal, unsigned id, bool *can)
{
    struct member_sets sets = members_sets(heal->store);

    *can = true;
    if (!(sets.up & BIT(id)))
        return 0;
    int result = engine_walk(heal, 0, depends_on_member, &(struct dependence){heal->store, id});
    *can = result == 0 &&
           bit_count(sets.all & ~sets.up & ~sets.released) < shape_of_volume(heal->store).r;
    return result < 0 ? result : 0;
}

static int set_offline(struct store *store, unsigned id)
{
    mutex_lock(&store->admin);
    mutex_lock(&store->state);
    store->offline |= BIT(id);
    mutex_unlock(&store->state);
    attach_put_down(store, id, ATTACH_OFFLINE);
    bool let_go = !store->members[id].held;
    int err = store->writable ? publish(store) : 0;
    if (!err && !let_go)
        log_warn("node %s does not answer, and keeps its disk busy until it does: umount -l "
                 "detaches that disk all the same",
                 store->root.members[id].location);
    mutex_unlock(&store->admin);
    return err;
}

/* A rescue mounts read-only, and must be able to do without a disk that hangs. The choice then
 * lasts until the unmount. Where nothing is mounted either, it would be lost at once. */
static int need_writable_or_mounted(struct heal *heal)
{
    return heal->store->options.mount_point ? 0 : engine_need_writable(heal);
}

int heal_node_offline(struct heal *heal, const char *location, bool force)
{
    struct store *store = heal->store;
    bool spare = true;
    unsigned id;

    int err = need_writable_or_mounted(heal);
    if (!err)
        err = presence_need_member(store, location, &id);
    if (err)
        return err;

    /* Two of these at once could each count on the other's member. */
    if (!mutex_try_lock(&heal->presence))
        return log_fail(-EBUSY, "another node is being taken offline: wait for that to end");
    engine_glance(heal);
    err = scan_members(heal, 0, NULL);
    if (!err && !force)
        err = can_do_without(heal, id, &spare);
    struct member_sets sets = members_sets(store);
    if (!err && !((store->writable ? sets.working : sets.up) & ~BIT(id)))
        err = log_fail(-EINVAL, "%s is the last node that works: unmount the volume instead",
                       location);
    if (!err && !spare)
        err = log_fail(-EIO,
                       "some files could not be read without %s: wait until piggyfs status shows a "
                       "tolerance above 0, or use --force",
                       location);
    if (!err)
        err = set_offline(store, id);
    mutex_unlock(&heal->presence);

    /* Its copies of the journal are all that would otherwise wait for the background. */
    if (!err && store->writable)
        (void)repair_journal(heal);
    return err;
}

/* With `admin` held. Look for the member now, and fail unless it is up or can be made again. */
static int take_back(struct store *store, unsigned id)
{
    const struct member *member = &store->members[id];

    mutex_lock(&store->state);
    store->offline &= ~BIT(id);
    store->members[id].released = false;
    store->members[id].hangs = 0;
    store->root_changed = true;
    mutex_unlock(&store->state);
    (void)watch_members(store, WATCH_ALL); /* One that is refused stays down, and says why. */
    int err = store->writable ? publish(store) : 0;

    mutex_lock(&store->state);
    if (!err && !(store->up & BIT(id)) && !member->blank)
        err = log_fail(-ENODEV, "node %s is not there (%s), and is used again as soon as it is",
                       store->root.members[id].location, member->why);
    mutex_unlock(&store->state);
    return err;
}

int heal_node_online(struct heal *heal, const char *location)
{
    struct store *store = heal->store;
    unsigned id;

    int err = need_writable_or_mounted(heal);
    if (!err)
        err = presence_need_member(store, location, &id);
    if (err)
        return err;
    mutex_lock(&store->admin);
    err = take_back(store, id);
    mutex_unlock(&store->admin);
    return err;
}

int presence_move(struct heal *heal, unsigned id, const char *location)
{
    struct store *store = heal->store;
    struct root_member *entry = &store->root.members[id];
    bool same_place = member_at(store, location) == (int)id, spare = true;

    /* What lies there may be an old copy, so it counts for nothing until it has been listed. */
    int err = scan_members(heal, 0, NULL);
    if (!err && !same_place)
        err = can_do_without(heal, id, &spare);
    if (!err && !spare)
        err = log_fail(-EIO,
                       "%s is a copy of a node that is in use, and may be older than that: run "
                       "piggyfs repair first",
                       location);
    if (err)
        return err;

    mutex_lock(&store->admin);
    if (!same_place && (members_sets(store).up & BIT(id)))
        log_warn("%s is a second copy of this node now, and is left alone", entry->location);
    mutex_lock(&store->state);
    members_save_flags_locked(store);
    free(entry->location);
    entry->location = mem_printf("%s", location);
    entry->flags &= ~(unsigned)MEMBER_LEFT_OUT; /* The owner has given it this place. */
    mutex_unlock(&store->state);
    err = attach_reset(store, id);
    if (!err)
        err = take_back(store, id);
    mutex_unlock(&store->admin);
    return err;
}
