/* The checks with which node add, node replace, rebalance and recode end, so that none of them
 * reports success with its work half done. See aim.h. */
#include "fs/heal/aim.h"

#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/format/shape.h"
#include "fs/heal/delay.h"
#include "fs/heal/engine.h"
#include "fs/heal/heal.h"
#include "fs/heal/plan.h"
#include "fs/heal/private.h"
#include "fs/heal/survey.h"
#include "fs/heal/walk.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/members/view.h"
#include "meta/segment.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

unsigned aim_data_shards(struct heal *heal)
{
    struct member_sets sets = members_sets(heal->members);
    struct store_shape shape = members_shape(heal->members);
    uint64_t nodes_for_data = sub_or_0(bit_count(sets.data & ~sets.draining), shape.r);

    return (unsigned)min_u64(shape.k, max_u64(nodes_for_data, 1));
}

struct count {
    struct heal *heal;
    struct outlook outlook;
    unsigned data_shards;
    struct aim_left left;
};

/* Add a segment that is in use to the first count of aim_left that applies to it. */
static int count_segment(void *arg, const struct meta_segment *row, const struct segment *segment)
{
    struct count *count = arg;
    struct segment target;

    if (!segment || !row->live)
        return 0;
    enum action action = plan_segment(&count->outlook, row, segment, &target);

    /* A writer unsettles the balance all the time, so a shard that could move counts only if moving
     * it has failed. */
    bool move_failed = delay_is_running(count->heal, CHORE_MOVE, row->id);

    if (move_failed || action != ACTION_NONE)
        count->left.unmoved++;
    else if (!plan_has_code(count->heal, &count->outlook.shape, segment))
        count->left.old_code++;
    else if (segment->shape.k < count->data_shards)
        count->left.narrow++;
    return 0;
}

int aim_count_left(struct heal *heal, struct aim_left *out)
{
    struct count count = {.heal = heal, .data_shards = aim_data_shards(heal)};

    int err = plan_outlook(heal, GOAL_RESHAPE, 0, &count.outlook);
    if (!err)
        err = walk_segments(heal, 0, count_segment, &count);
    *out = count.left;
    return err;
}

/* Say why one member in `slots` takes no new shards, or return NULL if all do. The caller frees it.
 */
static char *describe_unusable(struct heal *heal, uint64_t slots)
{
    char *text = NULL;

    struct members_view *view = members_describe(heal->members);
    struct member_sets sets = view->sets;
    FOR_EACH_BIT (slot, slots & sets.all) {
        const char *location = view->in_slot[slot].location;
        if (!(sets.up & BIT(slot)))
            text = mem_printf("node %s is missing (%s)", location, view->in_slot[slot].why_down);
        else if (sets.unwritable & BIT(slot))
            text = mem_printf("node %s cannot be written", location);
        else if (sets.faulty & BIT(slot))
            text = mem_printf("node %s is faulty", location);
        else if (sets.draining & BIT(slot))
            text = mem_printf("node %s is being removed", location);
        if (text)
            break;
    }
    members_view_free(view);
    return text;
}

static int check_usable(struct heal *heal, uint64_t slots)
{
    engine_probe(heal);
    char *unusable = describe_unusable(heal, slots);
    if (!unusable)
        return 0;
    if (slots & members_sets(heal->members).data)
        log_error("%s, so it has not had its share of the data: see piggyfs status", unusable);
    else
        log_error("%s, so it does not hold the journal: see piggyfs status", unusable);
    free(unusable);
    return -ENODEV;
}

int aim_check_all_usable(struct heal *heal)
{
    return check_usable(heal, members_sets(heal->members).data);
}

int aim_check_node(struct heal *heal, const char *location)
{
    struct survey survey;

    int slot = members_find_location(heal->members, location);
    if (slot < 0)
        return log_fail(-ENODEV, "node %s was being removed, and has now left: add it again",
                        location);

    int err = check_usable(heal, BIT(slot));
    if (!err)
        err = survey_take(heal, SURVEY_EXACT, &survey, NULL);
    if (err)
        return err;
    if (survey.bad_members & BIT(slot))
        return log_fail(-EIO, "node %s lacks some of its shards: see piggyfs status", location);
    /* A small volume may have no shard to give it, which is a failure only if it is full. */
    return survey.used_bytes[slot] == 0 ? aim_check_room(heal, BIT(slot)) : 0;
}

int aim_check_room(struct heal *heal, uint64_t slots)
{
    int64_t spare[STORE_MAX_NODES];
    int err = 0;

    space_spare(heal->members, spare);
    struct members_view *view = members_describe(heal->members);
    FOR_EACH_BIT (slot, slots & view->sets.usable)
        if (spare[slot] <= 0)
            err = log_fail(-ENOSPC,
                           "node %s has no room for its share of the data: make room on its disk "
                           "(bytes, inodes or quota), and run piggyfs rebalance",
                           view->in_slot[slot].location);
    members_view_free(view);
    return err;
}

int aim_check_moved(const struct aim_left *left)
{
    if (left->unmoved == 0)
        return 0;
    return log_fail(-EIO,
                    "%" PRIu64 " segments could not be moved, and stay as they were: see piggyfs "
                    "status, make room on the nodes or replace the one that fails, and run piggyfs "
                    "rebalance",
                    left->unmoved);
}

int aim_check_wide(struct heal *heal, const struct aim_left *left, bool required)
{
    uint64_t segments = left->narrow + left->old_code;

    if (segments == 0)
        return 0;
    struct member_sets sets = members_sets(heal->members);
    char *unusable = describe_unusable(heal, sets.data & ~sets.draining);
    char *text = mem_printf("%" PRIu64 " segments are not yet %u data + %u parity, since %s. "
                            "Nothing is lost: %s, and run piggyfs rebalance",
                            segments, aim_data_shards(heal), members_shape(heal->members).r,
                            unusable ? unusable : "too few nodes have room",
                            unusable ? "see piggyfs status" : "add a node or delete files");
    int err = 0;
    if (required)
        err = log_fail(unusable ? -ENODEV : -ENOSPC, "%s", text);
    else
        log_warn("%s", text);
    free(text);
    free(unusable);
    return err;
}
