/* What the commands that add, drain or remove a node, or change the code, do to the root. Moving
 * the shards afterwards is the work of fs/heal. */
#include "fs/members/change.h"

#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/root.h"
#include "fs/format/shape.h"
#include "fs/members/attach.h"
#include "fs/members/enlist.h"
#include "fs/members/health.h"
#include "fs/members/identify.h"
#include "fs/members/private.h"
#include "fs/members/publish.h"
#include "fs/members/search.h"
#include "fs/members/slips.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/node/node.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

/* `successor` is the uuid of the member that should take over its shards, or 0. */
static void start_draining(struct members *members, unsigned slot, uint64_t successor)
{
    assert_held(&members->admin);

    mutex_lock(&members->state);
    members->root.members[slot].flags |= MEMBER_DRAINING;
    members->root.members[slot].successor = successor;
    space_update_locked(members);
    mutex_unlock(&members->state);
    members->changes++;
}

/* A member keeps its role, since a data member may hold shards, and a journal member be small. */
static int check_same_role(const struct root_member *member, const struct candidate *candidate)
{
    bool journal_only = member->flags & MEMBER_JOURNAL_ONLY;

    if (journal_only == candidate->journal_only)
        return 0;
    return log_fail(-EEXIST,
                    "%s is a %s node of this volume already: to change its role, remove it first",
                    candidate->location, journal_only ? "journal" : "data");
}

static int check_journal_fits(struct members *members, const struct candidate *candidate)
{
    uint64_t free_bytes = candidate->found.probe.free_bytes;
    uint64_t least = space_journal_needs(members).least_bytes;

    if (free_bytes >= least)
        return 0;
    return log_fail(-ENOSPC,
                    "%s is too small for a journal node: it has %" PRIu64 " KiB free, and the "
                    "journal needs at least %" PRIu64 " KiB",
                    candidate->location, free_bytes / KIB, div_up(least, KIB));
}

static int check_candidates(struct members *members, const struct candidate *candidates,
                            unsigned count)
{
    assert_held(&members->admin);

    unsigned total = bit_count(root_members(&members->root));
    int err = 0;

    for (unsigned i = 0; i < count && !err; i++) {
        int slot = root_find_location(&members->root, candidates[i].location);
        if (slot >= 0) {
            err = check_same_role(&members->root.members[slot], &candidates[i]);
            continue;
        }
        err = enlist_check(members, &candidates[i]);
        if (!err && candidates[i].journal_only)
            err = check_journal_fits(members, &candidates[i]);
        total++;
        if (!err && total > STORE_MAX_NODES)
            err = log_fail(-E2BIG, "a volume has at most %d nodes: remove one first",
                           STORE_MAX_NODES);
    }
    return err;
}

/* A journal member has no share of the data to get. It is bypassed until it is made, so that a
 * crash does not leave more than r members away. */
static unsigned first_flags(const struct candidate *candidate)
{
    return candidate->journal_only ? MEMBER_JOURNAL_ONLY | MEMBER_BYPASSED : MEMBER_JOINING;
}

/* Every candidate is checked and tried before any is entered, so that a refusal changes nothing.
 * Then the root comes before the labels, so that a crash leaves a blank member, which is made like
 * any other. */
int members_enter(struct members *members, const struct candidate *candidates, unsigned count,
                  int replaced)
{
    uint64_t entered = 0;

    mutex_lock(&members->admin);
    int err = check_candidates(members, candidates, count);
    for (unsigned i = 0; i < count && !err; i++)
        if (root_find_location(&members->root, candidates[i].location) < 0)
            err = enlist_try_making(members, &candidates[i]);
    if (err) {
        mutex_unlock(&members->admin);
        enlist_remove_directories(candidates, count);
        return err;
    }

    slips_warn_of_nodes(members, candidates, count, replaced);
    for (unsigned i = 0; i < count && !err; i++) {
        int slot = root_find_location(&members->root, candidates[i].location);
        if (slot >= 0) {
            log_info("%s is a node of this volume already", candidates[i].location);
        } else {
            mutex_lock(&members->state);
            slot = (int)enlist_enter(&members->root, &candidates[i]);
            members->root.members[slot].flags = first_flags(&candidates[i]);
            members->entering |= BIT(slot);
            mutex_unlock(&members->state);
            entered |= BIT(slot);
            err = attach_reset(members, (unsigned)slot);
        }
        if (replaced >= 0)
            start_draining(members, (unsigned)replaced, members->root.members[slot].uuid);
    }
    if (!err)
        err = publish_root(members);
    FOR_EACH_BIT (slot, entered) {
        if (err)
            break;
        err = search_and_remake(members, slot, 0);
        if (err)
            log_error("cannot make node %s: mend that, or run piggyfs node remove",
                      members->root.members[slot].location);
    }
    mutex_lock(&members->state);
    members->entering = 0;
    mutex_unlock(&members->state);
    if (!err && (entered & root_bypassed(&members->root)))
        err = publish_root(members); /* They are up, so this one counts on them. */
    mutex_unlock(&members->admin);
    return err;
}

int members_check_candidates(struct members *members, const struct candidate *candidates,
                             unsigned count)
{
    mutex_lock(&members->admin);
    int err = check_candidates(members, candidates, count);
    mutex_unlock(&members->admin);
    return err;
}

int members_end_joining(struct members *members, uint64_t slots)
{
    mutex_lock(&members->admin);
    mutex_lock(&members->state);
    FOR_EACH_BIT (slot, slots)
        members->root.members[slot].flags &= ~(unsigned)MEMBER_JOINING;
    mutex_unlock(&members->state);
    int err = publish_root(members);
    mutex_unlock(&members->admin);
    return err;
}

int members_drain(struct members *members, unsigned slot, uint64_t uuid)
{
    int err = 0;

    mutex_lock(&members->admin);
    if (uuid && members->root.members[slot].uuid == uuid) {
        start_draining(members, slot, members->root.members[slot].successor);
        err = publish_root(members);
    }
    mutex_unlock(&members->admin);
    return err;
}

int members_set_shape(struct members *members, const struct store_shape *shape,
                      uint64_t shard_bytes)
{
    mutex_lock(&members->admin);
    mutex_lock(&members->state);
    members->root.shape = *shape;
    members->root.shard_bytes = shard_bytes;
    space_update_locked(members);
    mutex_unlock(&members->state);
    int err = publish_root(members);
    mutex_unlock(&members->admin);
    members->changes++;
    return err;
}

int members_clear_faults(struct members *members, unsigned slot)
{
    mutex_lock(&members->admin);
    mutex_lock(&members->state);
    /* The owner vouches for the disk from now on, and not for what became of its shards. */
    if (members_sets_locked(members).distrusted & BIT(slot))
        member_suspect_locked(members, slot);
    member_forget_errors_locked(members, slot);
    members->in_slot[slot].checksum_errors = 0;
    space_update_locked(members);
    mutex_unlock(&members->state);
    int err = publish_root(members);
    mutex_unlock(&members->admin);
    members->changes++;
    return err;
}

int members_take_out(struct members *members, unsigned slot)
{
    mutex_lock(&members->admin);
    struct node *node = member_get(members, slot).node;
    mutex_lock(&members->state);
    struct root_member entry = members->root.members[slot];
    members->root.members[slot] = (struct root_member){0};
    members->up &= ~BIT(slot);
    mutex_unlock(&members->state);

    int err = publish_root(members);

    /* Until a root without it is safe, an opening may still count on its files. */
    int erase_err = 0;
    if (!err && node)
        erase_err = enlist_erase_former(members, node, entry.uuid);
    if (erase_err == -EEXIST)
        log_warn("%s has another node's label, so it is not emptied", entry.location);
    else if (erase_err)
        log_warn("cannot empty %s: the volume does not need what is left there", entry.location);
    int reset = attach_reset(members, slot);
    mutex_unlock(&members->admin);
    if (!err)
        log_info("node %s has left the volume", entry.location);
    free(entry.location);
    free(entry.mount_point);
    return err ? err : reset;
}
