/* When a volume is opened, the volume file and the members may each have a different root: after a
 * crash, or because some were away. This finds the newest, and refuses to mix two histories. */
#include "fs/members/history.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/rng.h"
#include "fs/base/util.h"
#include "fs/format/frame.h"
#include "fs/format/root.h"
#include "fs/format/shape.h"
#include "fs/members/attach.h"
#include "fs/members/flags.h"
#include "fs/members/health.h"
#include "fs/members/identify.h"
#include "fs/members/left_out.h"
#include "fs/members/private.h"
#include "fs/members/publish.h"
#include "fs/members/table.h"
#include "fs/members/watch.h"
#include "fs/node/node.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define BUSY_POLL_MS 100 /* Between tries, while another process holds the nodes. */

static void swap_text(char **a, char **b)
{
    char *kept = *a;

    *a = *b;
    *b = kept;
}

/* Replace our root with `root`, which is left empty. A member that is up has been found by its
 * label, so it keeps its location, whatever the new root says. Every other slot gets a new node. */
static int adopt_root(struct members *members, struct root *root)
{
    assert_held(&members->admin);

    uint64_t changed = 0, up = members_sets(members).up;
    int err = 0;

    assert(root->key == members->key);
    for (unsigned slot = 0; slot < STORE_MAX_NODES; slot++) {
        struct root_member *was = &members->root.members[slot], *now = &root->members[slot];
        if (was->uuid == now->uuid && (up & BIT(slot))) {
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
            changed |= BIT(slot);
        }
    }
    mutex_lock(&members->state);
    root_free(&members->root);
    members->root = *root;
    members->volume = root->volume;
    members_load_flags_locked(members, UINT64_MAX);
    mutex_unlock(&members->state);
    *root = (struct root){0};
    FOR_EACH_BIT (slot, changed)
        if (!err)
            err = attach_reset(members, slot);
    return err;
}

int history_adopt(struct members *members, struct root *root)
{
    mutex_lock(&members->admin);
    int err = adopt_root(members, root);
    mutex_unlock(&members->admin);
    return err;
}

/* Bring up all that can be found, waiting a while for another process to let go of them. Fails,
 * with a message, if none is up or one cannot be used by us. */
static int bring_members_up(struct members *members)
{
    assert_held(&members->admin);

    uint64_t deadline = clock_ms() + members->options.wait_ms;

    int err = watch_probe(members, PROBE_ALL);
    while (err == -EBUSY && clock_ms() < deadline) {
        clock_sleep_ms(BUSY_POLL_MS);
        err = watch_probe(members, PROBE_ALL);
    }
    if (!err && members_sets(members).up)
        return 0;
    uint64_t looked_for = root_members(&members->root) & ~members->out_of_reach;
    FOR_EACH_BIT (slot, looked_for & ~members_sets(members).up)
        log_error("node %s: %s", members->root.members[slot].location, members->in_slot[slot].why);
    if (err == -EBUSY)
        return log_fail(err, "the nodes of %s are in use: unmount the other mount first",
                        members->options.path);
    if (err)
        return err;
    return log_fail(-ENODEV, "no node of %s is there: mount their disks", members->options.path);
}

static int refuse_divergence(struct members *members, const struct root *roots, uint64_t readable,
                             const struct root *newest, bool has_volume_file)
{
    assert_held(&members->admin);

    log_error("the history of %s has split in two, and the sides are never mixed",
              members->options.path);
    FOR_EACH_BIT (slot, readable)
        log_error("side %s: node %s",
                  root_compare(&roots[slot], newest) == ROOT_DIVERGED ? "B" : "A",
                  members->root.members[slot].location);
    if (has_volume_file)
        log_error("side A: the volume file");
    return log_fail(-ESTALE, "run piggyfs recover --force with the nodes of the side to keep");
}

/* Those of `slots` that have not heard of the last settled epoch. An older root alone says less: a
 * crash may have cut a publication short. */
static uint64_t missed_last_epoch(const struct root *newest, const struct root *roots,
                                  uint64_t slots)
{
    uint64_t missed = 0;

    FOR_EACH_BIT (slot, slots)
        if (!root_is_level_with(&roots[slot], newest) &&
            root_compare(&roots[slot], newest) == ROOT_OLDER)
            missed |= BIT(slot);
    return missed;
}

/* See history.h's invariant 3. Format 1 cannot tell them from members that were away. */
static uint64_t find_old_copies(const struct root *newest, const struct root *roots, uint64_t slots)
{
    if (newest->format < FORMAT_2)
        return 0;
    return missed_last_epoch(newest, roots, slots) & ~root_members_with(newest, MEMBER_ABSENT);
}

uint64_t history_data_lacks_from(const struct root *newest, const struct root *roots,
                                 uint64_t readable)
{
    uint64_t data = readable & ~root_journal_members(newest), settled = 0;

    /* Up to r of them are lost nodes like any others. */
    if (bit_count(data) <= newest->shape.r || missed_last_epoch(newest, roots, data) != data ||
        !find_old_copies(newest, roots, data))
        return 0;
    FOR_EACH_BIT (slot, data)
        settled = max_u64(settled, roots[slot].settled);
    for (size_t i = 0; i < newest->epoch_count; i++)
        if (newest->epochs[i].counter > settled)
            return newest->epochs[i].first_seq;
    return 0;
}

/* Read the roots of the members that are up. If one is newer than ours, adopt it and set
 * *adopted. */
static int compare_roots(struct members *members, uint64_t may_lose, bool has_volume_file,
                         struct history_choice *choice, bool *adopted)
{
    assert_held(&members->admin);

    struct root *roots = mem_zalloc(STORE_MAX_NODES, sizeof *roots), *newest = &members->root;
    uint64_t readable = 0;
    int result = 0;

    FOR_EACH_BIT (slot, members_sets(members).up) {
        struct member_ref ref = member_get(members, slot);
        int err = ref.node ? identify_root(members, ref.node, &roots[slot]) : -ENODEV;
        if (err == -EPROTONOSUPPORT)
            result = log_fail(
                err, "node %s is of a newer format than this piggyfs: install a later release",
                node_location(ref.node));
        else if (err && err != -ENOENT && err != -EBADMSG && ref.node)
            member_mark_down(members, ref, "its root cannot be read");
        if (err || roots[slot].volume != members->volume)
            continue;
        readable |= BIT(slot);
        choice->last_counter =
            (uint32_t)max_u64(choice->last_counter, root_tip(&roots[slot])->counter);
        if (root_compare(&roots[slot], newest) == ROOT_NEWER)
            newest = &roots[slot];
    }

    /* Every root has to lead to the newest one, unless the owner has agreed to lose it. */
    FOR_EACH_BIT (slot, readable) {
        if (result || root_compare(&roots[slot], newest) != ROOT_DIVERGED)
            continue;
        if (!(may_lose & BIT(slot))) {
            result = refuse_divergence(members, roots, readable, newest, has_volume_file);
            continue;
        }
        log_warn("giving up the history on node %s", members->root.members[slot].location);
        root_abandon(newest, &roots[slot]);
    }
    choice->level = 0;
    FOR_EACH_BIT (slot, readable)
        if (root_compare(&roots[slot], newest) != ROOT_OLDER)
            choice->level |= BIT(slot);
    choice->stale = readable & ~choice->level;
    choice->old_copies = find_old_copies(newest, roots, readable);
    choice->data_lacks_from = history_data_lacks_from(newest, roots, readable);
    choice->earlier_format = 0;
    FOR_EACH_BIT (slot, choice->stale)
        if (roots[slot].format < newest->format)
            choice->earlier_format |= BIT(slot);
    if (!result && newest != &members->root) {
        result = adopt_root(members, newest);
        *adopted = true;
    }
    for (unsigned slot = 0; slot < STORE_MAX_NODES; slot++)
        root_free(&roots[slot]);
    free(roots);
    return result;
}

/* Whether the nodes in the lock file's list are a later form of this volume, which has none of the
 * members that are up. They may also be copies of those, or of another volume that once had this
 * name. */
static bool list_disowns_those_up(struct members *members, char *const *listed, unsigned count)
{
    assert_held(&members->admin);

    uint64_t up = members_sets(members).up;
    bool same_volume = false, still_member = false;

    for (unsigned i = 0; i < count; i++) {
        int slot = root_find_location(&members->root, listed[i]);
        if (slot >= 0 && (up & BIT(slot)))
            return false;
        if (slot >= 0)
            same_volume = true;
    }
    for (unsigned i = 0; i < count; i++) {
        struct root theirs;
        if (!left_out_load_root(members, listed[i], &theirs) && theirs.volume == members->volume) {
            same_volume = true;
            FOR_EACH_BIT (slot, up)
                if (root_find_uuid(&theirs, members->root.members[slot].uuid) >= 0)
                    still_member = true;
        }
        root_free(&theirs);
    }
    return same_volume && !still_member;
}

/* A node that was down when it was removed still looks like a member, and an old volume file agrees
 * with it. Any other member would have a newer root. With none of those there, only the lock file
 * knows better, since it lists the nodes of the last root that was written. */
int history_refuse_removed(struct members *members, char *const *listed, unsigned count)
{
    int err = 0;

    mutex_lock(&members->admin);
    if (list_disowns_those_up(members, listed, count)) {
        FOR_EACH_BIT (slot, members_sets(members).up)
            log_error("node %s has been removed from the volume",
                      members->root.members[slot].location);
        for (unsigned i = 0; i < count; i++)
            log_error("the volume was last written with node %s", listed[i]);
        err = log_fail(-ENODEV,
                       "%s is an old volume file, and none of the nodes that it finds is current: "
                       "run piggyfs recover --force with the current ones",
                       members->options.path);
    }
    mutex_unlock(&members->admin);
    return err;
}

/* A newer root may name members that ours did not, and those may have a newer root still. So this
 * goes on until no member that is up has one. */
static int follow_newest_root(struct members *members, uint64_t may_lose, bool has_volume_file,
                              struct history_choice *choice)
{
    assert_held(&members->admin);

    for (unsigned round = 0; round <= STORE_MAX_NODES; round++) {
        bool adopted = false;

        int err = bring_members_up(members);
        if (!err)
            err = compare_roots(members, may_lose, has_volume_file, choice, &adopted);
        if (err || !adopted)
            return err;
    }
    return log_fail(-ESTALE, "the nodes of %s do not agree on a newest root",
                    members->options.path);
}

int history_choose(struct members *members, uint64_t may_lose, bool has_volume_file,
                   struct history_choice *choice)
{
    *choice = (struct history_choice){.last_counter = root_tip(&members->root)->counter};
    mutex_lock(&members->admin);
    int result = follow_newest_root(members, may_lose, has_volume_file, choice);
    members->epoch = *root_tip(&members->root);
    mutex_unlock(&members->admin);
    return result;
}

/* The proposal has just been published. See history.h's invariant 3. */
static void flag_absent_members_locked(struct members *members)
{
    assert_held(&members->admin);
    assert_held(&members->state);

    if (members->root.format < FORMAT_2)
        return;
    FOR_EACH_BIT (slot, root_members(&members->root)) {
        if (members->in_slot[slot].root_stale)
            members->root.members[slot].flags |= MEMBER_ABSENT;
        else
            members->root.members[slot].flags &= ~(unsigned)MEMBER_ABSENT;
    }
}

/* The first publication proposes the epoch and the second settles it: see history.h's invariant
 * 1. */
int history_start_epoch(struct members *members, uint32_t counter, uint64_t seq)
{
    members->epoch = (struct epoch){counter, rng_u64(), seq + 1};
    mutex_lock(&members->admin);
    mutex_lock(&members->state);
    root_add_epoch(&members->root, members->epoch);
    mutex_unlock(&members->state);
    int err = publish_root(members);
    if (!err) {
        mutex_lock(&members->state);
        members->root.settled = counter;
        flag_absent_members_locked(members);
        mutex_unlock(&members->state);
        err = publish_root(members);
    }
    members->writable = !err;
    mutex_unlock(&members->admin);
    return err;
}
