#include "fs/members/attach.h"

#include "fs/base/buf.h"
#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/format/root.h"
#include "fs/format/shape.h"
#include "fs/members/damage.h"
#include "fs/members/health.h"
#include "fs/members/identify.h"
#include "fs/members/io.h"
#include "fs/members/left_out.h"
#include "fs/members/private.h"
#include "fs/members/publish.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/node/node.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* Each look at a dead disk fills the kernel's log, and keeps it from being unmounted for a moment.
 */
#define FAILED_DISK_PAUSE_MS 3000

static void let_go(struct member *member)
{
    /* A hung node keeps its descriptors until the next attach replaces them. */
    if (member->held)
        member->held = node_finish(node_detach(member->node)) != 0;
}

void attach_put_down(struct members *members, unsigned slot, const char *why)
{
    struct member *member = &members->in_slot[slot];

    mutex_lock(&members->state);
    if (members->up & BIT(slot))
        member->down_since_ms = clock_ms();
    members->up &= ~BIT(slot);
    members->silent &= ~BIT(slot);
    member->blank = false;
    snprintf(member->why, sizeof member->why, "%s", why);
    space_update_locked(members);
    members->changes++;
    mutex_unlock(&members->state);
    let_go(member);
}

int attach_reset(struct members *members, unsigned slot)
{
    const struct root_member *entry = &members->root.members[slot];
    struct member *member = &members->in_slot[slot];
    struct node *node = NULL;

    int err = entry->uuid ? node_open(entry->location, &members->options.node, &node) : 0;
    if (err)
        return log_errno(err, "cannot open node %s", entry->location);
    if (member->node) {
        node_io_free(member->pending_probe);
        let_go(member);
        members->retired = mem_grow(members->retired, members->retired_count, sizeof node);
        members->retired[members->retired_count++] = member->node;
    }
    mutex_lock(&members->state);
    *member = (struct member){.node = node,
                              .down_since_ms = clock_ms(),
                              .writing_bytes = member->writing_bytes,
                              .failures = member->failures + 1};
    if (entry->flags & MEMBER_OFFLINE)
        snprintf(member->why, sizeof member->why, "%s", ATTACH_OFFLINE);
    members->up &= ~BIT(slot);
    members->silent &= ~BIT(slot);
    members->unwritable &= ~BIT(slot);
    members->suspect &= ~BIT(slot);
    members->unverified &= ~BIT(slot);
    members_load_flags_locked(members, BIT(slot));
    space_update_locked(members);
    mutex_unlock(&members->state);
    members->changes++;
    return 0;
}

static void stay_down(struct members *members, unsigned slot, const char *why, bool blank,
                      uint64_t entries)
{
    struct member *member = &members->in_slot[slot];

    mutex_lock(&members->state);
    if (blank && (!member->blank || member->blank_entries != entries))
        member->blank_since_ms = clock_ms();
    members->changes += member->blank != blank;
    member->blank = blank;
    member->blank_entries = entries;
    snprintf(member->why, sizeof member->why, "%s", why);
    mutex_unlock(&members->state);
    let_go(member);
}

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

static int take_hold(struct members *members, unsigned slot, bool make)
{
    struct member *member = &members->in_slot[slot];
    struct node_io *io = node_attach(member->node, members->hold, make);

    member->held = true;
    int err = node_wait(io);
    if (err)
        stay_down(members, slot, node_io_why(io), false, 0);
    node_io_free(io);
    return err;
}

/* Whether the member's root is one that ours may replace. */
static int check_history(struct members *members, unsigned slot, bool *stale)
{
    struct root theirs;
    const char *why = NULL;
    char unreadable[128];

    int err = identify_root(members->in_slot[slot].node, &theirs);
    enum root_order order = err || theirs.volume != members->volume
                                ? ROOT_OLDER
                                : root_compare(&theirs, &members->root);
    /* Of a proposal that was never settled nothing is lost. */
    bool unknown = !err && order == ROOT_NEWER && theirs.settled > members->root.settled;
    root_free(&theirs);
    snprintf(unreadable, sizeof unreadable, "its root cannot be read: %s", strerror(-err));
    if (err == -EPROTONOSUPPORT)
        why = "its format is newer than this piggyfs: upgrade";
    else if (err && err != -ENOENT && err != -EBADMSG)
        why = unreadable;
    else if (order == ROOT_DIVERGED || unknown)
        why = "it holds a history that this volume does not have: unmount, and run piggyfs recover "
              "with the nodes of the side to keep";
    if (why)
        stay_down(members, slot, why, false, 0);
    *stale = order != ROOT_SAME;
    return why ? -ESTALE : 0;
}

/* The member went down for a missed deadline, and those reads may have failed since. */
static void count_late_failures(struct members *members, unsigned slot)
{
    char name[NODE_NAME_BYTES];

    while (node_take_late_failure(members->in_slot[slot].node, name)) {
        struct shard_id shard = {.slot = (uint8_t)slot};

        member_note_late_failure(members, slot, name);
        if (shard_parse_name(name, &shard))
            damage_note_unreadable(members, shard);
    }
}

/* The member is held and labelled. */
static int bring_up(struct members *members, unsigned slot, const struct node_probe *probe)
{
    struct root_member *entry = &members->root.members[slot];
    struct member *member = &members->in_slot[slot];
    bool stale = false;

    int err = members->opening ? 0 : check_history(members, slot, &stale);
    if (err)
        return err;
    member->root_stale = stale && members->writable && publish_to(members, member->node);
    if (strcmp(entry->mount_point, probe->mount_point) != 0 || (entry->flags & MEMBER_LEFT_OUT)) {
        mutex_lock(&members->state);
        entry->flags &= ~(unsigned)MEMBER_LEFT_OUT;
        free(entry->mount_point);
        entry->mount_point = mem_printf("%s", probe->mount_point);
        members->root_changed = true;
        mutex_unlock(&members->state);
    }
    space_note_probe(members, slot, probe);
    member_note_write_err(members, (struct member_ref){slot, member->attached, member->node},
                          probe->write_err);
    count_late_failures(members, slot);
    member_mark_up(members, slot);
    return 0;
}

static void set_unlabelled(struct members *members, unsigned slot, bool unlabelled)
{
    mutex_lock(&members->state);
    members->in_slot[slot].unlabelled = unlabelled;
    mutex_unlock(&members->state);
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

/* The location may have come to lead elsewhere between looking at it and taking hold of it. */
static int admit(struct members *members, unsigned slot, const struct identity *found)
{
    struct member *member = &members->in_slot[slot];
    struct label label;

    int err = take_hold(members, slot, false);
    if (err)
        return err;
    set_unlabelled(members, slot, found->kind != FOUND_LABEL);
    err = member->unlabelled ? 0 : identify_label(member->node, &label);
    if (err) {
        char *why = mem_printf("its label cannot be read: %s", strerror(-err));
        stay_down(members, slot, why, false, 0);
        free(why);
        return -EAGAIN;
    }
    if (!member->unlabelled && label.uuid != members->root.members[slot].uuid) {
        stay_down(members, slot, "its label changed while it was being read", false, 0);
        return -EAGAIN;
    }
    err = bring_up(members, slot, &found->probe);
    if (!err && !members->opening)
        log_info("node %s is back", node_location(member->node));
    return err;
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

static int put_label(struct members *members, unsigned slot)
{
    struct slice label =
        label_encode((struct label){members->volume, members->root.members[slot].uuid});
    struct node_io *io = node_put(members->in_slot[slot].node, NODE_LABEL, &label, 1);

    int err = node_wait(io);
    if (err)
        log_error("cannot label node %s: %s", members->root.members[slot].location,
                  node_io_why(io));
    node_io_free(io);
    buf_unref(label.buf);
    if (!err)
        set_unlabelled(members, slot, false);
    return err;
}

int attach_relabel(struct members *members, unsigned slot)
{
    return members_sets(members).up & BIT(slot) ? put_label(members, slot) : -ENODEV;
}

static int label_afresh(struct members *members, unsigned slot)
{
    struct member *member = &members->in_slot[slot];
    bool stale;

    int err = take_hold(members, slot, true);
    if (err)
        return log_fail(err, "cannot make node %s: %s", node_location(member->node), member->why);
    err = check_history(members, slot, &stale);
    if (!err)
        err = put_label(members, slot);
    if (err)
        return err;

    struct node_io *io = node_probe(member->node);
    err = node_wait(io);
    if (!err)
        err = bring_up(members, slot, node_io_probe(io));
    node_io_free(io);
    return err;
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
