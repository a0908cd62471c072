/* The commands node offline and node online, and following a member to a new path. Taking a member
 * away moves no data, so most of this checks that nothing becomes unreadable by it. */
#include "fs/heal/presence.h"

#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/heal/engine.h"
#include "fs/heal/heal.h"
#include "fs/heal/inventory.h"
#include "fs/heal/journal_nodes.h"
#include "fs/heal/private.h"
#include "fs/heal/repair.h"
#include "fs/heal/survey.h"
#include "fs/heal/walk.h"
#include "fs/journal/journal.h"
#include "fs/members/damage.h"
#include "fs/members/presence.h"
#include "fs/members/table.h"
#include "fs/store/parts.h"
#include "fs/store/store.h"
#include "meta/segment.h"

#include <errno.h>
#include <stdlib.h>

struct dependence {
    struct heal *heal;
    unsigned slot;
};

/* Returns 1 if the segment could not be read without the member. */
static int depends_on_member(void *arg, const struct meta_segment *row,
                             const struct segment *segment)
{
    const struct dependence *on = arg;

    if (!segment || !row->live)
        return 0;
    struct damage damage = damage_of(on->heal->members, segment);
    /* Shards that have not been read since their member failed cannot be counted on. */
    damage.damaged |= damage.unverified;
    FOR_EACH_BIT (i, low_bits(segment_width(segment))) {
        if (segment->slot[i] != on->slot || ((damage.away | damage.missing) & BIT(i)))
            continue;
        damage.away |= BIT(i);
        return survey_margin(on->heal, segment, damage) < 0 ? 1 : 0;
    }
    return 0;
}

/* A journal member is not among those that are away, once the others have taken its copies. */
static bool can_be_bypassed(struct heal *heal, unsigned slot)
{
    return (members_sets(heal->members).journal_only & BIT(slot)) && store_writable(heal->store) &&
           journal_nodes_can_spare(heal, slot) && journal_has_all_copies(heal->journal);
}

/* Whether all that can be read now could still be read without the member. */
static int can_do_without(struct heal *heal, unsigned slot, bool *can)
{
    struct member_sets sets = members_sets(heal->members);

    *can = true;
    if (!(sets.up & BIT(slot)))
        return 0;
    int result = walk_segments(heal, 0, depends_on_member, &(struct dependence){heal, slot});

    /* The journal has r + 1 copies, so with this member no more than r may be away. */
    bool few_away = bit_count(sets.away & ~sets.released) < members_shape(heal->members).r;

    *can = result == 0 && (few_away || can_be_bypassed(heal, slot));
    return result < 0 ? result : 0;
}

/* A rescue mounts read-only, and must be able to do without a disk that hangs. The choice then
 * lasts until the unmount. Where nothing is mounted either, it would be lost at once. */
static int need_writable_or_mounted(struct heal *heal)
{
    return store_options(heal->store)->mount_point ? 0 : engine_need_writable(heal);
}

int heal_node_offline(struct heal *heal, const char *location, bool force)
{
    bool dispensable = true;
    unsigned slot;

    int err = need_writable_or_mounted(heal);
    if (!err)
        err = members_need_typed(heal->members, location, &slot);
    if (err)
        return err;

    /* Two of these at once could each count on the other's member. */
    if (!mutex_try_lock(&heal->presence))
        return log_fail(-EBUSY, "another node is being taken offline: wait for that to end");
    engine_probe_briefly(heal);
    err = inventory_take(heal, 0);
    if (!err && !force)
        err = can_do_without(heal, slot, &dispensable);
    struct member_sets sets = members_sets(heal->members);
    uint64_t serving = store_writable(heal->store) ? sets.working : sets.up;
    if (!err && !(serving & ~BIT(slot)))
        err = log_fail(-EINVAL, "%s is the last node that works: unmount the volume instead",
                       location);
    if (!err && (serving & sets.data) == BIT(slot))
        err = log_fail(-EINVAL, "%s is the last data node that works: unmount the volume instead",
                       location);
    if (!err && !dispensable)
        err = log_fail(-EIO,
                       "some files could not be read without %s: wait until piggyfs status shows a "
                       "tolerance above 0, or use --force",
                       location);
    if (!err)
        err = members_set_offline(heal->members, slot);
    mutex_unlock(&heal->presence);

    /* Its copies of the journal are all that would otherwise wait for the background. */
    if (!err && store_writable(heal->store))
        (void)repair_journal(heal);
    return err;
}

int heal_node_online(struct heal *heal, const char *location)
{
    unsigned slot;

    int err = need_writable_or_mounted(heal);
    if (!err)
        err = members_need_typed(heal->members, location, &slot);
    if (err)
        return err;
    return members_set_online(heal->members, slot);
}

int presence_move(struct heal *heal, unsigned slot, const char *location)
{
    bool same_place = members_find_place(heal->members, location) == (int)slot;
    bool dispensable = true;

    assert_held(&heal->command);

    /* What lies there may be an old copy, so it counts for nothing until it has been listed. */
    int err = inventory_take(heal, 0);
    if (!err && !same_place)
        err = can_do_without(heal, slot, &dispensable);
    if (!err && !dispensable)
        err = log_fail(-EIO,
                       "%s is a copy of a node that is in use, and may be older than that: run "
                       "piggyfs repair first",
                       location);
    return err ? err : members_move(heal->members, slot, location);
}
