#include "fs/heal/aim.h"

#include "fs/base/log.h"
#include "fs/heal/plan.h"
#include "fs/heal/survey.h"
#include "fs/store/shape.h"
#include "fs/store/space.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

unsigned aim_data_shards(struct store *store)
{
    struct member_sets sets = members_sets(store);
    struct store_shape shape = shape_of_volume(store);
    uint64_t nodes_for_data = sub_or_0(bit_count(sets.all & ~sets.draining), shape.r);

    return (unsigned)min_u64(shape.k, max_u64(nodes_for_data, 1));
}

struct count {
    struct heal *heal;
    struct outlook outlook;
    unsigned data_shards;
    struct aim_left left;
};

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
    else if (!plan_has_code(count->heal->store, &count->outlook.shape, segment))
        count->left.old_code++;
    else if (segment->shape.k < count->data_shards)
        count->left.narrow++;
    return 0;
}

int aim_count_left(struct heal *heal, struct aim_left *out)
{
    struct count count = {.heal = heal, .data_shards = aim_data_shards(heal->store)};

    int err = plan_outlook(heal, GOAL_RESHAPE, 0, &count.outlook);
    if (!err)
        err = engine_walk(heal, 0, count_segment, &count);
    *out = count.left;
    return err;
}

/* Say why one of `members` takes no new shards, or return NULL if all do. The caller frees it. */
static char *describe_unusable(struct store *store, uint64_t members)
{
    char *text = NULL;

    mutex_lock(&store->state);
    struct member_sets sets = members_sets_locked(store);
    FOR_EACH_BIT (id, members & sets.all) {
        const char *location = store->root.members[id].location;
        if (!(sets.up & BIT(id)))
            text = mem_printf("node %s is missing (%s)", location, store->members[id].why);
        else if (sets.unwritable & BIT(id))
            text = mem_printf("node %s cannot be written", location);
        else if (sets.faulty & BIT(id))
            text = mem_printf("node %s is faulty", location);
        else if (sets.draining & BIT(id))
            text = mem_printf("node %s is being removed", location);
        if (text)
            break;
    }
    mutex_unlock(&store->state);
    return text;
}

static int check_usable(struct heal *heal, uint64_t members)
{
    engine_look(heal);
    char *unusable = describe_unusable(heal->store, members);
    if (!unusable)
        return 0;
    log_error("%s, so it has not had its share of the data: see piggyfs status", unusable);
    free(unusable);
    return -ENODEV;
}

int aim_check_all_usable(struct heal *heal)
{
    return check_usable(heal, UINT64_MAX);
}

int aim_check_node(struct heal *heal, const char *location)
{
    struct store *store = heal->store;
    struct survey survey;

    mutex_lock(&store->state);
    int id = root_find_location(&store->root, location);
    mutex_unlock(&store->state);
    if (id < 0)
        return log_fail(-ENODEV, "node %s was being removed, and has now left: add it again",
                        location);

    int err = check_usable(heal, BIT(id));
    if (!err)
        err = survey_take(heal, &survey, NULL);
    if (err)
        return err;
    if (survey.bad_members & BIT(id))
        return log_fail(-EIO, "node %s lacks some of its shards: see piggyfs status", location);
    return survey.used_bytes[id] == 0 ? aim_check_room(heal, BIT(id)) : 0;
}

int aim_check_room(struct heal *heal, uint64_t members)
{
    struct store *store = heal->store;
    int64_t spare[STORE_MAX_NODES];
    int err = 0;

    space_spare(store, spare);
    mutex_lock(&store->state);
    FOR_EACH_BIT (id, members & members_sets_locked(store).usable)
        if (spare[id] <= 0)
            err = log_fail(-ENOSPC,
                           "node %s has no room for its share of the data: make room on its disk "
                           "(bytes, inodes or quota), and run piggyfs rebalance",
                           store->root.members[id].location);
    mutex_unlock(&store->state);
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
    struct store *store = heal->store;
    uint64_t segments = left->narrow + left->old_code;

    if (segments == 0)
        return 0;
    char *unusable = describe_unusable(store, ~members_sets(store).draining);
    char *text = mem_printf("%" PRIu64 " segments are not yet %u data + %u parity, since %s. "
                            "Nothing is lost: %s, and run piggyfs rebalance",
                            segments, aim_data_shards(store), shape_of_volume(store).r,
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
