#include "fs/members/search.h"

#include "fs/base/clock.h"
#include "fs/base/util.h"
#include "fs/format/root.h"
#include "fs/format/shape.h"
#include "fs/members/attach.h"
#include "fs/members/health.h"
#include "fs/members/identify.h"
#include "fs/members/left_out.h"
#include "fs/members/private.h"
#include "fs/members/table.h"
#include "fs/node/node.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* Each look at a dead disk fills the kernel's log, and keeps it from being unmounted for a moment.
 */
#define FAILED_DISK_PAUSE_MS 3000

/* A disk that is mounted deeper than the old mount point is a new disk put in the node's place. */
static bool on_its_disk(const struct root_member *entry, const struct identity *found)
{
    return strcmp(entry->mount_point, found->probe.mount_point) == 0 ||
           node_contains(entry->mount_point, found->probe.mount_point);
}

static bool is_blank(const struct root_member *entry, const struct identity *found)
{
    return (found->kind == FOUND_EMPTY || found->kind == FOUND_REMAINS) &&
           (found->has_root || on_its_disk(entry, found));
}

/* A member that was let go stays so for as long as its disk is in place and fails, and the others
 * can take every write. That is told from the probe alone, so that the disk may sleep. */
static bool stays_released(struct members *members, unsigned slot, const struct node_probe *probe)
{
    struct label label;

    if (label_decode(probe->label_start, probe->label_start_len, &label) ||
        label.volume != members->volume || label.uuid != members->root.members[slot].uuid)
        return false;
    struct member_sets sets = members_sets(members);
    return (sets.released & BIT(slot)) && bit_count(sets.usable) > members->root.shape.r &&
           ((sets.faulty & BIT(slot)) || probe->write_err == -EROFS);
}

static void swap_places(struct members *members, unsigned a, unsigned b)
{
    struct root_member *x = &members->root.members[a], *y = &members->root.members[b];

    mutex_lock(&members->state);
    struct root_member entry = *x;
    struct member member = members->in_slot[a];
    x->location = y->location;
    x->mount_point = y->mount_point;
    y->location = entry.location;
    y->mount_point = entry.mount_point;
    members->in_slot[a].node = members->in_slot[b].node;
    members->in_slot[a].held = members->in_slot[b].held;
    members->in_slot[b].node = member.node;
    members->in_slot[b].held = member.held;
    members->root_changed = true;
    mutex_unlock(&members->state);
}

static int act_on(struct members *members, unsigned slot, const struct identity *found)
{
    const struct root_member *entry = &members->root.members[slot];
    bool labelled = found->kind == FOUND_LABEL, ours = found->label.volume == members->volume;
    const char *why = found->why;

    if (found->cut_short) {
        let_go(&members->in_slot[slot]);
        return -ECANCELED;
    }
    /* Whoever opens the volume reads all that is left of a node, and may give it a label later. */
    if ((labelled && ours && found->label.uuid == entry->uuid) ||
        (found->kind == FOUND_REMAINS && found->has_root && members->opening))
        return admit(members, slot, found);

    if (labelled && !ours)
        why = "it holds a node of another volume";
    else if (labelled && root_find_uuid(&members->root, found->label.uuid) >= 0)
        why = "it holds a copy of another node, which counts once";
    else if (labelled)
        why = "it holds a node that was removed from this volume";
    else if (is_blank(entry, found))
        why = found->kind == FOUND_REMAINS ? "its label is gone or damaged"
              : found->probe.exists        ? "it is empty"
                                           : "its directory is gone";
    else if (found->kind == FOUND_EMPTY || found->kind == FOUND_REMAINS)
        why = "its disk is not mounted";
    stay_down(members, slot, why, is_blank(entry, found), found->entries + found->probe.exists);
    return found->kind == FOUND_NEWER ? -EPROTONOSUPPORT : 0;
}

/* Let each finding follow its label. A member that is found in two places keeps its own. */
static void follow_labels(struct members *members, uint64_t examined, struct identity *found)
{
    for (bool moved = true; moved;) {
        moved = false;
        FOR_EACH_BIT (slot, examined) {
            int owner =
                found[slot].kind == FOUND_LABEL && found[slot].label.volume == members->volume
                    ? root_find_uuid(&members->root, found[slot].label.uuid)
                    : -1;
            if (owner < 0 || !(examined & BIT(owner)) ||
                (found[owner].kind == FOUND_LABEL &&
                 found[owner].label.uuid == found[slot].label.uuid))
                continue;
            struct identity other = found[owner];
            found[owner] = found[slot];
            found[slot] = other;
            swap_places(members, slot, (unsigned)owner);
            moved = true;
        }
    }
}

static void begin_examining(struct members *members, uint64_t slots)
{
    members->identifying = true;
    FOR_EACH_BIT (slot, slots)
        node_take_hang(members->in_slot[slot].node);
}

/* A disk may answer probes from its cache, and hang on any of the requests that follow. */
static void end_examining(struct members *members, uint64_t slots)
{
    FOR_EACH_BIT (slot, slots) {
        if (node_take_hang(members->in_slot[slot].node)) {
            member_note_hang(members, member_get(members, slot));
        } else {
            mutex_lock(&members->state);
            if (!members->in_slot[slot].slow)
                members->silent &= ~BIT(slot); /* It has answered, so waiting for it is no use. */
            mutex_unlock(&members->state);
        }
    }
    members->identifying = false;
}

int attach_look_for(struct members *members, uint64_t down, uint64_t until_ms)
{
    struct identity *found = mem_zalloc(STORE_MAX_NODES, sizeof *found);
    struct node_io *probes[STORE_MAX_NODES];
    uint64_t examined = 0;
    int worst = 0;

    down &= ~members->out_of_reach;
    begin_examining(members, down);
    FOR_EACH_BIT (slot, down)
        probes[slot] = node_probe(members->in_slot[slot].node);
    FOR_EACH_BIT (slot, down) {
        struct member *member = &members->in_slot[slot];
        uint64_t began = clock_ms();
        if (node_wait(probes[slot]) == -ETIMEDOUT)
            member_note_hang(members, member_get(members, slot));
        if (stays_released(members, slot, node_io_probe(probes[slot]))) {
            node_io_free(probes[slot]);
            stay_down(members, slot, ATTACH_RELEASED, false, 0);
            member->identify_after_ms = clock_ms() + FAILED_DISK_PAUSE_MS;
            continue;
        }
        examined |= BIT(slot);
        identify(members, member->node, probes[slot], until_ms, &found[slot]);
        left_out_vet(members, slot, &found[slot]);
        member->held |= found[slot].probe.exists;
        /* Listing a large directory twice a second would keep its disk busy. */
        uint64_t cost = found[slot].kind == FOUND_NOTHING ? 0 : clock_ms() - began;
        mutex_lock(&members->state);
        member->disk_failed = found[slot].disk_failed;
        mutex_unlock(&members->state);
        if (found[slot].disk_failed)
            member->identify_after_ms = clock_ms() + FAILED_DISK_PAUSE_MS;
        else if (!found[slot].cut_short)
            member->identify_after_ms = clock_ms() + min_u64(10 * cost, 60000);
    }
    follow_labels(members, examined, found);
    FOR_EACH_BIT (slot, examined) {
        int err = act_on(members, slot, &found[slot]);
        if (err == -EBUSY || err == -EPROTONOSUPPORT)
            worst = err;
    }
    end_examining(members, down);
    free(found);
    return worst;
}

static int remake(struct members *members, unsigned slot, uint64_t quiet_ms)
{
    struct member *member = &members->in_slot[slot];
    struct identity found;

    identify(members, member->node, node_probe(member->node), UINT64_MAX, &found);
    left_out_vet(members, slot, &found);
    member->held |= found.probe.exists;
    int err = act_on(members, slot, &found);
    if (err || (members_sets(members).up & BIT(slot)))
        return err;
    if (!member->blank)
        return -ENODEV;
    if (clock_ms() < member->blank_since_ms + quiet_ms)
        return -EAGAIN;

    /* A new disk starts with a clean record. */
    if (found.kind == FOUND_EMPTY) {
        mutex_lock(&members->state);
        member_forgive_locked(members, slot);
        members->suspect &= ~BIT(slot);
        members->unverified &= ~BIT(slot);
        mutex_unlock(&members->state);
    }
    /* Whatever cost it its label may have damaged the shards that are left. */
    if (found.kind == FOUND_REMAINS && !node_traits(member->node).remote) {
        mutex_lock(&members->state);
        member_suspect_locked(members, slot);
        mutex_unlock(&members->state);
    }
    return label_afresh(members, slot);
}

int attach_remake(struct members *members, unsigned slot, uint64_t quiet_ms)
{
    const struct member *member = &members->in_slot[slot];

    if (!member->node || (members_sets(members).up & BIT(slot)))
        return 0;
    if (clock_ms() < member->blank_since_ms + quiet_ms)
        return -EAGAIN;
    begin_examining(members, BIT(slot));
    int err = remake(members, slot, quiet_ms);
    end_examining(members, BIT(slot));
    return err;
}
