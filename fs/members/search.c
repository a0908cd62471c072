/* What a location holds decides what becomes of a member that is down: it comes up, is blank, or
 * stays down with a reason. The numbers in brackets are search.h's invariants. */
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

/* Each read of a dead disk fills the kernel's log, and keeps the disk busy for a moment, so that it
 * cannot be unmounted. */
#define FAILED_DISK_PAUSE_MS 3000

/* Listing a large directory twice a second would keep its disk busy. So a location is left alone
 * for this many times as long as it took to identify, up to a limit. */
#define REST_FACTOR 10
#define REST_MAX_MS 60000

/* A disk that is mounted deeper than the old mount point is a new disk put in the node's place. */
static bool on_its_disk(const struct root_member *entry, const struct identity *found)
{
    return strcmp(entry->mount_point, found->probe.mount_point) == 0 ||
           node_contains(entry->mount_point, found->probe.mount_point);
}

/* (2) Whether the member may be made again here. When a disk is not mounted its node looks empty
 * too, and shards written there would fill the filesystem beneath. */
static bool is_blank(const struct root_member *entry, const struct identity *found)
{
    return (found->kind == FOUND_EMPTY || found->kind == FOUND_REMAINS) &&
           (found->has_root || on_its_disk(entry, found));
}

/* A member that was let go stays so for as long as its disk is in place and fails, and the others
 * can take every write. That is told from the probe alone, so that the disk may sleep. */
static bool stays_released(struct members *members, unsigned slot, const struct node_probe *probe)
{
    assert_held(&members->admin);

    struct label label;

    if (label_decode(probe->label_start, probe->label_start_len, &label) ||
        label.volume != members->volume || label.uuid != members->root.members[slot].uuid)
        return false;
    struct member_sets sets = members_sets(members);
    bool others_suffice = bit_count(sets.usable) > members->root.shape.r;
    bool still_fails = (sets.faulty & BIT(slot)) || probe->write_err == -EROFS;
    return (sets.released & BIT(slot)) && others_suffice && still_fails;
}

/* Exchange the locations and nodes of two members that are down. Each keeps its slot and its record
 * of errors. */
static void swap_places(struct members *members, unsigned a, unsigned b)
{
    assert_held(&members->admin);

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
    members->in_slot[a].deadline_factor = members->in_slot[b].deadline_factor;
    members->in_slot[b].deadline_factor = member.deadline_factor;
    members->in_slot[b].node = member.node;
    members->in_slot[b].held = member.held;
    members->root_changed = true;
    mutex_unlock(&members->state);
}

/* For a location where the member's own label was not found. */
static const char *why_not_found(const struct members *members, unsigned slot,
                                 const struct identity *found)
{
    assert_held(&members->admin);

    if (found->kind == FOUND_LABEL) {
        if (found->label.volume != members->volume)
            return "it holds a node of another volume";
        if (root_find_uuid(&members->root, found->label.uuid) >= 0)
            return "it holds a copy of another node, which counts once";
        return "it holds a node that was removed from this volume";
    }
    if (found->kind != FOUND_EMPTY && found->kind != FOUND_REMAINS)
        return found->why;
    if (!is_blank(&members->root.members[slot], found))
        return "its disk is not mounted";
    if (found->kind == FOUND_REMAINS)
        return "its label is gone or damaged";
    return found->probe.exists ? "it is empty" : "its directory is gone";
}

static bool has_our_label(const struct members *members, const struct identity *found)
{
    return found->kind == FOUND_LABEL && found->label.volume == members->volume;
}

/* A result of 0 does not say that the member is up: only that nothing went wrong. */
static int bring_up_or_keep_down(struct members *members, unsigned slot,
                                 const struct identity *found)
{
    assert_held(&members->admin);

    const struct root_member *entry = &members->root.members[slot];

    /* Nothing was learned, so what is known of it stays. */
    if (found->cut_short) {
        attach_let_go(members, slot);
        return -ECANCELED;
    }
    if (has_our_label(members, found) && found->label.uuid == entry->uuid)
        return attach_found_member(members, slot, found);

    /* Whoever opens the volume reads all that is left of a node, and may give it a label later. */
    if (found->kind == FOUND_REMAINS && found->has_root && members->opening)
        return attach_found_member(members, slot, found);

    const char *why = why_not_found(members, slot, found);
    if (is_blank(entry, found)) {
        uint64_t entries = found->entries;
        if (found->probe.exists)
            entries++; /* The directory counts too, so that its removal is seen as a change. */
        attach_keep_blank(members, slot, why, entries);
    } else {
        attach_keep_down(members, slot, why);
    }
    return found->kind == FOUND_NEWER ? -EPROTONOSUPPORT : 0;
}

/* (1) Disks may come back on each other's mount points. Give each member the location where its
 * label was found, and reorder `found` to match. One that is found in two places keeps its own. */
static void follow_labels(struct members *members, uint64_t identified, struct identity *found)
{
    assert_held(&members->admin);

    bool moved;

    do {
        moved = false;
        FOR_EACH_BIT (slot, identified) {
            if (!has_our_label(members, &found[slot]))
                continue;
            int owner = root_find_uuid(&members->root, found[slot].label.uuid);
            if (owner < 0 || !(identified & BIT(owner)))
                continue;
            if (found[owner].kind == FOUND_LABEL &&
                found[owner].label.uuid == found[slot].label.uuid)
                continue;

            struct identity other = found[owner];
            found[owner] = found[slot];
            found[slot] = other;
            swap_places(members, slot, (unsigned)owner);
            moved = true;
        }
    } while (moved);
}

/* Forget the nodes' earlier hangs, so that end_identifying sees only new ones. */
static void begin_identifying(struct members *members, uint64_t slots)
{
    assert_held(&members->admin);

    members->identifying = true;
    FOR_EACH_BIT (slot, slots)
        node_take_hang(members->in_slot[slot].node);
}

/* A disk may answer probes from its cache, and hang on any of the requests that follow. */
static void end_identifying(struct members *members, uint64_t slots)
{
    assert_held(&members->admin);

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

/* Find out what a member's location holds. `probe` is a request to its node, and is freed. */
static void identify_member(struct members *members, unsigned slot, struct node_io *probe,
                            uint64_t until_ms, struct identity *found)
{
    assert_held(&members->admin);

    struct member *member = &members->in_slot[slot];

    identify_location(members, member->node, probe, until_ms, found);
    left_out_reject_original(members, slot, found);
    if (found->probe.exists)
        member->held = true; /* Reading it has attached the node. */
}

/* Decide how long a location is left alone, after an identification that began at began_ms. */
static void schedule_next_search(struct members *members, unsigned slot,
                                 const struct identity *found, uint64_t began_ms)
{
    assert_held(&members->admin);

    struct member *member = &members->in_slot[slot];
    uint64_t took_ms = found->kind == FOUND_NOTHING ? 0 : clock_ms() - began_ms;

    mutex_lock(&members->state);
    member->disk_failed = found->disk_failed;
    /* It may have gone down for another reason, and would then come back unverified. */
    if (found->disk_failed)
        member_suspect_locked(members, slot);
    mutex_unlock(&members->state);
    if (found->disk_failed)
        member->identify_after_ms = clock_ms() + FAILED_DISK_PAUSE_MS;
    else if (!found->cut_short)
        member->identify_after_ms = clock_ms() + min_u64(REST_FACTOR * took_ms, REST_MAX_MS);
}

int search_for_members(struct members *members, uint64_t down, uint64_t until_ms)
{
    assert_held(&members->admin);

    struct identity *found = mem_zalloc(STORE_MAX_NODES, sizeof *found);
    struct node_io *probes[STORE_MAX_NODES];
    uint64_t identified = 0;
    int worst = 0;

    down &= ~members->out_of_reach;
    begin_identifying(members, down);
    FOR_EACH_BIT (slot, down)
        probes[slot] = node_probe(members->in_slot[slot].node);
    FOR_EACH_BIT (slot, down) {
        struct member *member = &members->in_slot[slot];
        uint64_t began = clock_ms();
        if (node_wait(probes[slot]) == -ETIMEDOUT)
            member_note_hang(members, member_get(members, slot));
        if (stays_released(members, slot, node_io_probe(probes[slot]))) {
            node_io_free(probes[slot]);
            attach_keep_down(members, slot, ATTACH_RELEASED);
            member->identify_after_ms = clock_ms() + FAILED_DISK_PAUSE_MS;
            continue;
        }
        identified |= BIT(slot);
        identify_member(members, slot, probes[slot], until_ms, &found[slot]);
        schedule_next_search(members, slot, &found[slot], began);
    }
    follow_labels(members, identified, found);
    FOR_EACH_BIT (slot, identified) {
        int err = bring_up_or_keep_down(members, slot, &found[slot]);
        if (err == -EBUSY || err == -EPROTONOSUPPORT)
            worst = err;
    }
    end_identifying(members, down);
    free(found);
    return worst;
}

/* The member was blank some time ago. Its disk may have come back since, so it is identified once
 * more before anything is written. */
static int remake_if_still_blank(struct members *members, unsigned slot, uint64_t quiet_ms)
{
    assert_held(&members->admin);

    struct member *member = &members->in_slot[slot];
    struct identity found;

    identify_member(members, slot, node_probe(member->node), UINT64_MAX, &found);
    int err = bring_up_or_keep_down(members, slot, &found);
    if (err || (members_sets(members).up & BIT(slot)))
        return err;
    if (!member->blank)
        return -ENODEV;
    if (clock_ms() < member->blank_since_ms + quiet_ms)
        return -EAGAIN;

    /* A new disk starts with a clean record. */
    if (found.kind == FOUND_EMPTY) {
        mutex_lock(&members->state);
        member_forget_errors_locked(members, slot);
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
    return attach_blank_member(members, slot);
}

int search_and_remake(struct members *members, unsigned slot, uint64_t quiet_ms)
{
    assert_held(&members->admin);

    const struct member *member = &members->in_slot[slot];

    if (!member->node || (members_sets(members).up & BIT(slot)))
        return 0;
    if (clock_ms() < member->blank_since_ms + quiet_ms)
        return -EAGAIN;
    begin_identifying(members, BIT(slot));
    int err = remake_if_still_blank(members, slot, quiet_ms);
    end_identifying(members, BIT(slot));
    return err;
}
