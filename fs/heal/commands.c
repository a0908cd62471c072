/* Changing a volume's members and its code. Each command writes what it wants in the root, and then
 * works towards that like a repair; so the daemon takes an interrupted one up by itself. */
#include "codec/piggyback.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/defaults.h"
#include "fs/format/shape.h"
#include "fs/heal/aim.h"
#include "fs/heal/arrange.h"
#include "fs/heal/delay.h"
#include "fs/heal/engine.h"
#include "fs/heal/heal.h"
#include "fs/heal/journal_nodes.h"
#include "fs/heal/plan.h"
#include "fs/heal/presence.h"
#include "fs/heal/private.h"
#include "fs/heal/recompress.h"
#include "fs/heal/repair.h"
#include "fs/heal/resize.h"
#include "fs/heal/survey.h"
#include "fs/heal/verify.h"
#include "fs/members/change.h"
#include "fs/members/enlist.h"
#include "fs/members/format.h"
#include "fs/members/identify.h"
#include "fs/members/kind.h"
#include "fs/members/presence.h"
#include "fs/members/publish.h"
#include "fs/members/table.h"
#include "fs/store/checkpoint.h"
#include "fs/store/parts.h"
#include "fs/store/store.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* A segment that was being written as a change began is missed, and takes one more turn. */
#define TURNS 3

/* Take the `command` lock, which is held if this succeeds, and probe the members. */
static int begin_command(struct heal *heal)
{
    int err = engine_need_writable(heal);
    if (err)
        return err;
    if (!mutex_try_lock(&heal->command))
        return log_fail(-EBUSY, "another change of nodes or code is running: wait for it to end");
    engine_probe(heal);
    return 0;
}

/* Give the lock up, and return the command's result. */
static int end_command(struct heal *heal, int err)
{
    mutex_unlock(&heal->command);
    return err < 0 ? err : 0;
}

/* Widen segments and even out the members, and count what that could not do. */
static int spread(struct heal *heal, const struct heal_progress *progress, struct aim_left *left)
{
    assert_held(&heal->command);
    uint64_t refused = heal->shards_refused;

    for (unsigned turn = 0; turn < TURNS; turn++) {
        int err = repair_finish_joining(heal, REPAIR_FOR_COMMAND, progress);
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
static int finish_joining(struct heal *heal, const struct candidate *candidates, unsigned count,
                          const struct heal_progress *progress)
{
    struct aim_left left;

    int err = spread(heal, progress, &left);
    for (unsigned i = 0; i < count && !err; i++)
        err = aim_check_node(heal, candidates[i].location);
    if (!err)
        err = aim_check_moved(&left);
    return err ? err : aim_check_wide(heal, &left, false);
}

int heal_node_add(struct heal *heal, const char *const *locations, unsigned count,
                  const struct heal_progress *progress)
{
    struct candidate *candidates = NULL;

    int err = begin_command(heal);
    if (err)
        return err;
    err = enlist_identify(heal->members, locations, count, &candidates);
    if (!err)
        err = members_enter(heal->members, candidates, count, -1); /* They replace no member. */
    if (!err)
        err = finish_joining(heal, candidates, count, progress);
    enlist_free(candidates, count);
    return end_command(heal, err);
}

/* Move the journal to new journal members, and check that they work. */
static int finish_journal_nodes(struct heal *heal, const struct candidate *candidates,
                                unsigned count)
{
    /* An interrupted run of the command may have left some blank. */
    int err = repair_remake_all(heal);

    members_publish_if_behind(heal->members);
    for (unsigned i = 0; i < count && !err; i++)
        err = aim_check_node(heal, candidates[i].location);

    /* A checkpoint starts a new journal file, and deletes the earlier ones. */
    return err ? err : checkpoint_take(heal->checkpointer);
}

int heal_node_add_journal(struct heal *heal, const char *const *locations, unsigned count)
{
    struct candidate *candidates = NULL;

    int err = journal_nodes_check_locations(heal, locations, count);
    if (!err)
        err = begin_command(heal);
    if (err)
        return err;
    err = enlist_identify(heal->members, locations, count, &candidates);
    for (unsigned i = 0; i < count && !err; i++)
        candidates[i].journal_only = true;
    if (!err)
        err = members_enter(heal->members, candidates, count, -1); /* They replace no member. */
    if (!err)
        err = finish_journal_nodes(heal, candidates, count);
    enlist_free(candidates, count);
    return end_command(heal, err);
}

/* Refuse a change after which the data could not be kept in `shape` on the members in `slots`, and
 * on a new node of extra_bytes if that is not 0. */
static int check_feasible(struct heal *heal, uint64_t slots, const struct store_shape *shape,
                          uint64_t extra_bytes)
{
    unsigned count = bit_count(slots);
    struct survey survey;

    assert_held(&heal->command);
    if (extra_bytes > 0)
        count++;
    if (count <= shape->r)
        return log_fail(-EINVAL,
                        "that would leave %u working nodes, and %u parity shards need %u: add "
                        "a node, or lower the parity with piggyfs recode",
                        count, shape->r, shape->r + 1);
    int err = survey_take(heal, SURVEY_QUICK, &survey, NULL);
    if (!err && (survey.doubtful || survey.unreadable_rows))
        return log_fail(-EIO, "some data cannot be read, so it cannot be moved: bring the missing "
                              "nodes back, or delete the files that piggyfs status names");
    if (!err && !survey_fits(heal, slots, shape, extra_bytes))
        return log_fail(-ENOSPC,
                        "there would be too little room for the %" PRIu64 " MiB of data: add "
                        "a node or delete files first",
                        div_up(survey.stored_bytes, MIB));
    return err;
}

/* Repair until the member has left the volume. It is named by its uuid, since its slot is free from
 * then on. */
static int finish_draining(struct heal *heal, uint64_t uuid, const struct heal_progress *progress)
{
    assert_held(&heal->command);
    for (unsigned turn = 0; turn < TURNS; turn++) {
        int err = repair_everything(heal, GOAL_REPAIR, "moving", progress);
        bool stays = members_find_uuid(heal->members, uuid) >= 0;
        if (err || !stays)
            return err;
    }
    return log_fail(-EIO, "some shards could not be moved, so the node stays, draining. Nothing is "
                          "lost: see piggyfs status, make room, and run this again");
}

static bool is_journal_member(struct heal *heal, unsigned slot)
{
    return members_sets(heal->members).journal_only & BIT(slot);
}

static int remove_journal_member(struct heal *heal, unsigned slot,
                                 const struct heal_progress *progress)
{
    uint64_t uuid = members_uuid(heal->members, slot);

    assert_held(&heal->command);
    if (!journal_nodes_can_spare(heal, slot))
        return log_fail(-EINVAL,
                        "that would leave too few working nodes for the journal's %u copies: mend "
                        "or replace the others first",
                        members_journal_copies(heal->members));
    int err = members_drain(heal->members, slot, uuid);
    return err ? err : finish_draining(heal, uuid, progress);
}

static int remove_member(struct heal *heal, unsigned slot, const struct heal_progress *progress)
{
    struct store_shape shape = members_shape(heal->members);
    uint64_t uuid = members_uuid(heal->members, slot);

    assert_held(&heal->command);
    int err = check_feasible(heal, members_sets(heal->members).usable & ~BIT(slot), &shape, 0);
    if (err)
        return err;
    unsigned data_shards_before = aim_data_shards(heal);
    err = members_drain(heal->members, slot, uuid);
    if (err)
        return err;

    unsigned data_shards = aim_data_shards(heal);
    if (data_shards < data_shards_before)
        log_warn("too few nodes are left for %u data + %u parity, so segments become %u data + %u "
                 "parity: as safe, but they take more room until a node is added",
                 data_shards_before, shape.r, data_shards, shape.r);
    return finish_draining(heal, uuid, progress);
}

int heal_node_remove(struct heal *heal, const char *location, const struct heal_progress *progress)
{
    unsigned slot;

    int err = begin_command(heal);
    if (err)
        return err;
    err = members_need_typed(heal->members, location, &slot);
    if (!err && is_journal_member(heal, slot))
        err = remove_journal_member(heal, slot, progress);
    else if (!err)
        err = remove_member(heal, slot, progress);
    return end_command(heal, err);
}

/* The candidate is the old member's own location, the old member at another location, or a new node
 * onto which the old one is drained. */
static int replace_member(struct heal *heal, int old, const struct candidate *candidate,
                          const struct heal_progress *progress)
{
    struct store_shape shape = members_shape(heal->members);
    struct heal_repair_counts counts;
    uint64_t uuid = members_uuid(heal->members, (unsigned)old);
    int known = members_find_location(heal->members, candidate->location);

    assert_held(&heal->command);
    if (known == old) {
        /* A new disk in the old one's place. */
        int err = heal_node_online(heal, candidate->location);
        if (!err)
            err = heal_repair(heal, progress, &counts);
        return err ? err : aim_check_node(heal, candidate->location);
    }
    if (known < 0 && candidate->found.kind == FOUND_LABEL &&
        candidate->found.label.volume == members_volume(heal->members) &&
        candidate->found.label.uuid == uuid) {
        /* The same node at a new path. */
        int err = presence_move(heal, (unsigned)old, candidate->location);
        if (!err)
            err = repair_everything(heal, GOAL_REPAIR, "repairing", progress);
        return err ? err : aim_check_node(heal, candidate->location);
    }
    /* If the old member is draining, a candidate that is a member already may be left from an
     * interrupted run of this command, which is then resumed. */
    if (known >= 0 && !(members_sets(heal->members).draining & BIT(old)))
        return log_fail(-EEXIST,
                        "%s is a node of this volume already: give a new directory, or run "
                        "piggyfs node remove",
                        candidate->location);
    int err = members_check_candidates(heal->members, candidate, 1);
    if (!err && known < 0 && !candidate->journal_only)
        err = check_feasible(heal, members_sets(heal->members).usable & ~BIT(old), &shape,
                             max_u64(candidate->found.probe.free_bytes, 1));
    if (!err)
        err = members_enter(heal->members, candidate, 1, old);
    if (!err)
        err = finish_draining(heal, uuid, progress);
    if (err)
        return err;
    if (candidate->journal_only)
        return finish_journal_nodes(heal, candidate, 1);
    return finish_joining(heal, candidate, 1, progress);
}

/* OLD is no member. If NEW is one, the two may have been given the wrong way round. */
static void hint_if_swapped(struct heal *heal, const char *new_location)
{
    int slot;

    if (members_find_typed(heal->members, new_location, &slot) == 0 && slot >= 0)
        log_error("%s is a node: if the two were swapped, give the old node first, as in piggyfs "
                  "node replace VOLUME OLD NEW",
                  new_location);
}

int heal_node_replace(struct heal *heal, const char *old_location, const char *new_location,
                      const struct heal_progress *progress)
{
    struct candidate *candidate = NULL;
    unsigned old;

    int err = begin_command(heal);
    if (err)
        return err;
    err = members_need_typed(heal->members, old_location, &old);
    if (err == -ENOENT)
        hint_if_swapped(heal, new_location);
    bool journal_only = !err && is_journal_member(heal, old);
    if (journal_only)
        err = journal_nodes_check_locations(heal, &new_location, 1);
    if (!err)
        err = enlist_identify(heal->members, &new_location, 1, &candidate);
    if (!err) {
        candidate->journal_only = journal_only;
        err = replace_member(heal, (int)old, candidate, progress);
    }
    enlist_free(candidate, 1);
    return end_command(heal, err);
}

int heal_node_clear(struct heal *heal, const char *location, const struct heal_progress *progress)
{
    unsigned slot;

    int err = engine_need_writable(heal);
    if (!err)
        err = members_need_typed(heal->members, location, &slot);
    if (err)
        return err;
    err = members_clear_faults(heal->members, slot);
    delay_review(heal, true);
    if (err)
        return err;

    /* The first turn may only finish a round that began before the member was last suspected. */
    engine_probe(heal);
    for (unsigned turn = 0;
         turn < 2 && !err && (members_sets(heal->members).unverified & BIT(slot)); turn++)
        err = verify_all(heal, progress);
    if (err)
        return err;

    struct member_sets sets = members_sets(heal->members);
    if (!(sets.up & BIT(slot)))
        return log_fail(-ENODEV, "node %s is missing, so it cannot be checked: see piggyfs status",
                        location);
    if ((sets.failing | sets.distrusted | sets.unwritable | sets.unverified) & BIT(slot))
        return log_fail(-EIO, "node %s still fails: see piggyfs status", location);
    return 0;
}

int heal_rebalance(struct heal *heal, const struct heal_progress *progress)
{
    struct aim_left left;

    int err = begin_command(heal);
    if (err)
        return err;
    err = spread(heal, progress, &left);
    if (!err)
        err = arrange_everything(heal, progress);
    if (err > 0) /* The copies may have left the members uneven again. */
        err = spread(heal, progress, &left);
    if (!err)
        err = aim_check_moved(&left);
    if (!err)
        err = aim_check_wide(heal, &left, true);
    if (!err)
        err = aim_check_all_usable(heal);
    return end_command(heal, err);
}

/* Give `shape` that code, if it exists for its k and r. Returns whether it does. */
static bool adopt_code(struct store_shape *shape, const char *name, unsigned alpha)
{
    pb_code *code;

    if (pb_code_open(name, shape->k, shape->r, alpha, &code, NULL, 0))
        return false;
    snprintf(shape->code, sizeof shape->code, "%s", name);
    shape->alpha = pb_code_alpha(code);
    pb_code_close(code);
    return true;
}

/* The code that the volume gets for the k and r of `shape`, if nobody names one. A volume of format
 * 1 gets what 0.1.0 would give it. */
static const char *default_code(struct heal *heal, const struct store_shape *shape,
                                uint64_t shard_bytes)
{
    if (members_format(heal->members) == FORMAT_1)
        return pb_default_name(shape->k, shape->r);
    return defaults_code(kind_of_members(heal->members), shape->k, shape->r, shard_bytes);
}

/* The volume may be from before its nodes were of this kind, so the plain default counts too. */
static bool has_default_code(struct heal *heal)
{
    struct store_shape now = members_shape(heal->members);

    return strcmp(now.code, pb_default_name(now.k, now.r)) == 0 ||
           strcmp(now.code, default_code(heal, &now, members_shard_bytes(heal->members))) == 0;
}

/* Fill in what the user has left out of `shape` from the volume's present one, and check the
 * result. */
static int settle_shape(struct heal *heal, struct store_shape *shape, uint64_t shard_bytes)
{
    struct member_sets sets = members_sets(heal->members);
    struct store_shape now = members_shape(heal->members);
    unsigned nodes = bit_count(sets.data & ~sets.draining);

    if (!shape->r)
        shape->r = now.r;
    if (!shape->k)
        shape->k = (unsigned)min_u64(now.k, max_u64(sub_or_0(nodes, shape->r), 1));

    if (!shape->code[0]) {
        const char *usual = default_code(heal, shape, shard_bytes);
        bool same_width = shape->k == now.k && shape->r == now.r;

        /* A code that was only the default of its shape gives way to the default of a new one. The
         * present alpha may not suit that, and with 0 the code picks its own. */
        bool keep = same_width || !has_default_code(heal) || strcmp(now.code, usual) == 0;
        if (!keep || !(adopt_code(shape, now.code, now.alpha) || adopt_code(shape, now.code, 0)))
            snprintf(shape->code, sizeof shape->code, "%s", usual);
    }
    int err = store_shape_settle(shape, nodes);
    if (!err && !shape_is_in_format1(shape))
        err = members_need_format2(heal->members, shape->code);
    return err;
}

/* Rewrite the segments in the volume's shape, and count those that are left. */
static int recode(struct heal *heal, const struct heal_progress *progress, struct aim_left *left)
{
    int err = 0;

    assert_held(&heal->command);
    for (unsigned turn = 0; turn < TURNS && !err; turn++) {
        err = repair_everything(heal, GOAL_REPAIR | GOAL_RESHAPE, "recoding", progress);
        /* Segments that are being written in the old shape have to be sealed to be counted. */
        store_lock(heal->store);
        if (!err)
            err = store_seal(heal->store, false);
        store_unlock(heal->store);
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
static void warn_of_unasked(struct heal *heal, const struct store_shape *wanted,
                            const struct store_shape *settled)
{
    const struct store_shape now = members_shape(heal->members);

    if (!wanted->k && settled->k != now.k)
        log_warn("there are too few nodes for %u data + %u parity, so the shape becomes %u data + "
                 "%u parity",
                 now.k, settled->r, settled->k, settled->r);

    if (!wanted->code[0] && !has_default_code(heal) && strcmp(settled->code, now.code) != 0)
        log_warn("%s has no shape of %u data + %u parity, so the code becomes %s", now.code,
                 settled->k, settled->r, settled->code);
}

static int run_recode(struct heal *heal, const struct store_shape *wanted,
                      uint64_t wanted_shard_bytes, bool recompresses,
                      const struct heal_progress *progress)
{
    struct store_shape shape = *wanted;
    struct aim_left left;

    int err = begin_command(heal);
    if (err)
        return err;
    uint64_t shard_bytes =
        wanted_shard_bytes ? wanted_shard_bytes : members_shard_bytes(heal->members);
    err = shape_check_shard_bytes(shard_bytes);
    if (!err)
        err = settle_shape(heal, &shape, shard_bytes);
    if (!err)
        err = check_feasible(heal, members_sets(heal->members).usable, &shape, 0);
    if (!err && recompresses)
        err = recompress_check_room(heal);
    if (err)
        return end_command(heal, err);

    warn_of_unasked(heal, wanted, &shape);
    /* This comes before the background can see the new code. */
    heal->resizing = wanted_shard_bytes != 0 || recompresses;
    err = members_set_shape(heal->members, &shape, shard_bytes);

    /* What is copied gets the new code too, and so moves only once. Shards that are missing must
     * not wait for all that. */
    if (!err && wanted_shard_bytes) {
        err = repair_everything(heal, GOAL_REPAIR, "repairing", progress);
        if (!err)
            err = resize_segments(heal, progress);
    }
    if (!err && recompresses)
        err = recompress_segments(heal, progress);
    if (atomic_exchange(&heal->resizing, false))
        heal->resize_ended = true;
    if (!err)
        err = recode(heal, progress, &left);
    if (!err)
        err = aim_check_moved(&left);
    /* Unequal disks leave segments narrow by design. That is a failure only if a width was asked
     * for. */
    if (!err)
        err = aim_check_wide(heal, &left, wanted->k != 0);
    return end_command(heal, err);
}

int heal_recode(struct heal *heal, const struct store_shape *shape, uint64_t shard_bytes,
                const struct heal_progress *progress)
{
    return run_recode(heal, shape, shard_bytes, false, progress);
}

int heal_recompress(struct heal *heal, const struct store_shape *shape, uint64_t shard_bytes,
                    const struct heal_progress *progress)
{
    int err = members_need_format2(heal->members, "compression");

    return err ? err : run_recode(heal, shape, shard_bytes, true, progress);
}
