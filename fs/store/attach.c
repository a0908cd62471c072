#include "fs/store/attach.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/store/damage.h"
#include "fs/store/examine.h"
#include "fs/store/left_out.h"
#include "fs/store/publish.h"
#include "fs/store/space.h"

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

void attach_put_down(struct store *store, unsigned id, const char *why)
{
    struct member *member = &store->members[id];

    mutex_lock(&store->state);
    if (store->up & BIT(id))
        member->down_since_ms = clock_ms();
    store->up &= ~BIT(id);
    store->silent &= ~BIT(id);
    member->blank = false;
    snprintf(member->why, sizeof member->why, "%s", why);
    space_update_locked(store);
    store->changes++;
    mutex_unlock(&store->state);
    let_go(member);
}

int attach_reset(struct store *store, unsigned id)
{
    const struct root_member *entry = &store->root.members[id];
    struct member *member = &store->members[id];
    struct node *node = NULL;

    int err = entry->uuid ? node_open(entry->location, &store->node_options, &node) : 0;
    if (err)
        return log_errno(err, "cannot open node %s", entry->location);
    if (member->node) {
        node_io_free(member->scout);
        let_go(member);
        store->retired = mem_grow(store->retired, store->retired_count, sizeof node);
        store->retired[store->retired_count++] = member->node;
    }
    mutex_lock(&store->state);
    *member = (struct member){.node = node,
                              .down_since_ms = clock_ms(),
                              .writing_bytes = member->writing_bytes,
                              .failures = member->failures + 1};
    if (entry->flags & MEMBER_OFFLINE)
        snprintf(member->why, sizeof member->why, "%s", ATTACH_OFFLINE);
    store->up &= ~BIT(id);
    store->silent &= ~BIT(id);
    store->unwritable &= ~BIT(id);
    store->suspect &= ~BIT(id);
    store->unverified &= ~BIT(id);
    members_load_flags_locked(store, BIT(id));
    space_update_locked(store);
    mutex_unlock(&store->state);
    store->changes++;
    return 0;
}

static void stay_down(struct store *store, unsigned id, const char *why, bool blank,
                      uint64_t entries)
{
    struct member *member = &store->members[id];

    mutex_lock(&store->state);
    if (blank && (!member->blank || member->blank_entries != entries))
        member->blank_since_ms = clock_ms();
    store->changes += member->blank != blank;
    member->blank = blank;
    member->blank_entries = entries;
    snprintf(member->why, sizeof member->why, "%s", why);
    mutex_unlock(&store->state);
    let_go(member);
}

/* A disk that is mounted deeper than the old mount point is a new disk put in the node's place. */
static bool on_its_disk(const struct root_member *entry, const struct finding *found)
{
    return strcmp(entry->mount_point, found->probe.mount_point) == 0 ||
           node_contains(entry->mount_point, found->probe.mount_point);
}

static bool is_blank(const struct root_member *entry, const struct finding *found)
{
    return (found->kind == FOUND_EMPTY || found->kind == FOUND_REMAINS) &&
           (found->has_root || on_its_disk(entry, found));
}

static int take_hold(struct store *store, unsigned id, bool make)
{
    static const enum node_hold holds[] = {[STORE_WRITE] = NODE_HOLD_EXCLUSIVE,
                                           [STORE_READ] = NODE_HOLD_SHARED,
                                           [STORE_INSPECT] = NODE_HOLD_NONE};
    struct member *member = &store->members[id];
    struct node_io *io = node_attach(member->node, holds[store->options.mode], make);

    member->held = true;
    int err = node_wait(io);
    if (err)
        stay_down(store, id, node_io_why(io), false, 0);
    node_io_free(io);
    return err;
}

/* Whether the member's root is one that ours may replace. */
static int check_history(struct store *store, unsigned id, bool *stale)
{
    struct root theirs;
    const char *why = NULL;
    char unreadable[128];

    int err = examine_root(store->members[id].node, &theirs);
    enum root_order order =
        err || theirs.volume != store->volume ? ROOT_OLDER : root_compare(&theirs, &store->root);
    /* Of a proposal that was never settled nothing is lost. */
    bool unknown = !err && order == ROOT_NEWER && theirs.settled > store->root.settled;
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
        stay_down(store, id, why, false, 0);
    *stale = order != ROOT_SAME;
    return why ? -ESTALE : 0;
}

/* The member went down for a missed deadline, and those reads may have failed since. */
static void count_late_failures(struct store *store, unsigned id)
{
    char name[NODE_NAME_BYTES];

    while (node_take_late_failure(store->members[id].node, name)) {
        struct shard_id shard = {.node = (uint8_t)id};

        member_note_late_failure(store, id, name);
        if (shard_parse_name(name, &shard))
            damage_note_unreadable(store, shard);
    }
}

/* The member is held and labelled. */
static int bring_up(struct store *store, unsigned id, const struct node_probe *probe)
{
    struct root_member *entry = &store->root.members[id];
    struct member *member = &store->members[id];
    bool stale = false;

    int err = store->opening ? 0 : check_history(store, id, &stale);
    if (err)
        return err;
    member->root_stale = stale && store->writable && publish_to(store, member->node);
    if (strcmp(entry->mount_point, probe->mount_point) != 0 || (entry->flags & MEMBER_LEFT_OUT)) {
        mutex_lock(&store->state);
        entry->flags &= ~(unsigned)MEMBER_LEFT_OUT;
        free(entry->mount_point);
        entry->mount_point = mem_printf("%s", probe->mount_point);
        store->root_changed = true;
        mutex_unlock(&store->state);
    }
    space_note_probe(store, id, probe);
    member_note_write_err(store, (struct member_ref){id, member->attached, member->node},
                          probe->write_err);
    count_late_failures(store, id);
    member_mark_up(store, id);
    return 0;
}

static void set_unlabelled(struct store *store, unsigned id, bool unlabelled)
{
    mutex_lock(&store->state);
    store->members[id].unlabelled = unlabelled;
    mutex_unlock(&store->state);
}

/* A member that was let go stays so for as long as its disk is in place and fails, and the others
 * can take every write. That is told from the probe alone, so that the disk may sleep. */
static bool stays_released(struct store *store, unsigned id, const struct node_probe *probe)
{
    struct label label;

    if (label_decode(probe->label_start, probe->label_start_len, &label) ||
        label.volume != store->volume || label.uuid != store->root.members[id].uuid)
        return false;
    struct member_sets sets = members_sets(store);
    return (sets.released & BIT(id)) && bit_count(sets.usable) > store->root.shape.r &&
           ((sets.faulty & BIT(id)) || probe->write_err == -EROFS);
}

/* The location may have come to lead elsewhere between looking at it and taking hold of it. */
static int admit(struct store *store, unsigned id, const struct finding *found)
{
    struct member *member = &store->members[id];
    struct label label;

    int err = take_hold(store, id, false);
    if (err)
        return err;
    set_unlabelled(store, id, found->kind != FOUND_LABEL);
    err = member->unlabelled ? 0 : examine_label(member->node, &label);
    if (err) {
        char *why = mem_printf("its label cannot be read: %s", strerror(-err));
        stay_down(store, id, why, false, 0);
        free(why);
        return -EAGAIN;
    }
    if (!member->unlabelled && label.uuid != store->root.members[id].uuid) {
        stay_down(store, id, "its label changed while it was being read", false, 0);
        return -EAGAIN;
    }
    err = bring_up(store, id, &found->probe);
    if (!err && !store->opening)
        log_info("node %s is back", node_location(member->node));
    return err;
}

static void swap_places(struct store *store, unsigned a, unsigned b)
{
    struct root_member *x = &store->root.members[a], *y = &store->root.members[b];

    mutex_lock(&store->state);
    struct root_member entry = *x;
    struct member member = store->members[a];
    x->location = y->location;
    x->mount_point = y->mount_point;
    y->location = entry.location;
    y->mount_point = entry.mount_point;
    store->members[a].node = store->members[b].node;
    store->members[a].held = store->members[b].held;
    store->members[b].node = member.node;
    store->members[b].held = member.held;
    store->root_changed = true;
    mutex_unlock(&store->state);
}

static int act_on(struct store *store, unsigned id, const struct finding *found)
{
    const struct root_member *entry = &store->root.members[id];
    bool labelled = found->kind == FOUND_LABEL, ours = found->label.volume == store->volume;
    const char *why = found->why;

    if (found->cut_short) {
        let_go(&store->members[id]);
        return -ECANCELED;
    }
    /* Whoever opens the volume reads all that is left of a node, and may give it a label later. */
    if ((labelled && ours && found->label.uuid == entry->uuid) ||
        (found->kind == FOUND_REMAINS && found->has_root && store->opening))
        return admit(store, id, found);

    if (labelled && !ours)
        why = "it holds a node of another volume";
    else if (labelled && root_find_uuid(&store->root, found->label.uuid) >= 0)
        why = "it holds a copy of another node, which counts once";
    else if (labelled)
        why = "it holds a node that was removed from this volume";
    else if (is_blank(entry, found))
        why = found->kind == FOUND_REMAINS ? "its label is gone or damaged"
              : found->probe.exists        ? "it is empty"
                                           : "its directory is gone";
    else if (found->kind == FOUND_EMPTY || found->kind == FOUND_REMAINS)
        why = "its disk is not mounted";
    stay_down(store, id, why, is_blank(entry, found), found->entries + found->probe.exists);
    return found->kind == FOUND_NEWER ? -EPROTONOSUPPORT : 0;
}

/* Let each finding follow its label. A member that is found in two places keeps its own. */
static void follow_labels(struct store *store, uint64_t examined, struct finding *found)
{
    for (bool moved = true; moved;) {
        moved = false;
        FOR_EACH_BIT (id, examined) {
            int owner = found[id].kind == FOUND_LABEL && found[id].label.volume == store->volume
                            ? root_find_uuid(&store->root, found[id].label.uuid)
                            : -1;
            if (owner < 0 || !(examined & BIT(owner)) ||
                (found[owner].kind == FOUND_LABEL &&
                 found[owner].label.uuid == found[id].label.uuid))
                continue;
            struct finding other = found[owner];
            found[owner] = found[id];
            found[id] = other;
            swap_places(store, id, (unsigned)owner);
            moved = true;
        }
    }
}

static void begin_examining(struct store *store, uint64_t members)
{
    store->examining = true;
    FOR_EACH_BIT (id, members)
        node_take_hang(store->members[id].node);
}

/* A disk may answer probes from its cache, and hang on any of the requests that follow. */
static void end_examining(struct store *store, uint64_t members)
{
    FOR_EACH_BIT (id, members) {
        if (node_take_hang(store->members[id].node)) {
            member_note_hang(store, member_get(store, id));
        } else {
            mutex_lock(&store->state);
            if (!store->members[id].slow)
                store->silent &= ~BIT(id); /* It has answered, so waiting for it is no use. */
            mutex_unlock(&store->state);
        }
    }
    store->examining = false;
}

int attach_look_for(struct store *store, uint64_t down, uint64_t until_ms)
{
    struct finding *found = mem_zalloc(STORE_MAX_NODES, sizeof *found);
    struct node_io *probes[STORE_MAX_NODES];
    uint64_t examined = 0;
    int worst = 0;

    down &= ~store->recovery.out_of_reach;
    begin_examining(store, down);
    FOR_EACH_BIT (id, down)
        probes[id] = node_probe(store->members[id].node);
    FOR_EACH_BIT (id, down) {
        struct member *member = &store->members[id];
        uint64_t began = clock_ms();
        if (node_wait(probes[id]) == -ETIMEDOUT)
            member_note_hang(store, member_get(store, id));
        if (stays_released(store, id, node_io_probe(probes[id]))) {
            node_io_free(probes[id]);
            stay_down(store, id, ATTACH_RELEASED, false, 0);
            member->examine_after_ms = clock_ms() + FAILED_DISK_PAUSE_MS;
            continue;
        }
        examined |= BIT(id);
        examine(store, member->node, probes[id], until_ms, &found[id]);
        left_out_vet(store, id, &found[id]);
        member->held |= found[id].probe.exists;
        /* Listing a large directory twice a second would keep its disk busy. */
        uint64_t cost = found[id].kind == FOUND_NOTHING ? 0 : clock_ms() - began;
        mutex_lock(&store->state);
        member->disk_failed = found[id].disk_failed;
        mutex_unlock(&store->state);
        if (found[id].disk_failed)
            member->examine_after_ms = clock_ms() + FAILED_DISK_PAUSE_MS;
        else if (!found[id].cut_short)
            member->examine_after_ms = clock_ms() + min_u64(10 * cost, 60000);
    }
    follow_labels(store, examined, found);
    FOR_EACH_BIT (id, examined) {
        int err = act_on(store, id, &found[id]);
        if (err == -EBUSY || err == -EPROTONOSUPPORT)
            worst = err;
    }
    end_examining(store, down);
    free(found);
    return worst;
}

static int put_label(struct store *store, unsigned id)
{
    struct slice label = label_encode((struct label){store->volume, store->root.members[id].uuid});
    struct node_io *io = node_put(store->members[id].node, NODE_LABEL, &label, 1);

    int err = node_wait(io);
    if (err)
        log_error("cannot label node %s: %s", store->root.members[id].location, node_io_why(io));
    node_io_free(io);
    buf_unref(label.buf);
    if (!err)
        set_unlabelled(store, id, false);
    return err;
}

int attach_relabel(struct store *store, unsigned id)
{
    return members_sets(store).up & BIT(id) ? put_label(store, id) : -ENODEV;
}

static int label_afresh(struct store *store, unsigned id)
{
    struct member *member = &store->members[id];
    bool stale;

    int err = take_hold(store, id, true);
    if (err)
        return log_fail(err, "cannot make node %s: %s", node_location(member->node), member->why);
    err = check_history(store, id, &stale);
    if (!err)
        err = put_label(store, id);
    if (err)
        return err;

    struct node_io *io = node_probe(member->node);
    err = node_wait(io);
    if (!err)
        err = bring_up(store, id, node_io_probe(io));
    node_io_free(io);
    return err;
}

static int remake(struct store *store, unsigned id, uint64_t quiet_ms)
{
    struct member *member = &store->members[id];
    struct finding found;

    examine(store, member->node, node_probe(member->node), UINT64_MAX, &found);
    left_out_vet(store, id, &found);
    member->held |= found.probe.exists;
    int err = act_on(store, id, &found);
    if (err || (members_sets(store).up & BIT(id)))
        return err;
    if (!member->blank)
        return -ENODEV;
    if (clock_ms() < member->blank_since_ms + quiet_ms)
        return -EAGAIN;

    /* A new disk starts with a clean record. */
    if (found.kind == FOUND_EMPTY) {
        mutex_lock(&store->state);
        member_forgive_locked(store, id);
        store->suspect &= ~BIT(id);
        store->unverified &= ~BIT(id);
        mutex_unlock(&store->state);
    }
    /* Whatever cost it its label may have damaged the shards that are left. */
    if (found.kind == FOUND_REMAINS && !node_traits(member->node).remote) {
        mutex_lock(&store->state);
        member_suspect_locked(store, id);
        mutex_unlock(&store->state);
    }
    return label_afresh(store, id);
}

int attach_remake(struct store *store, unsigned id, uint64_t quiet_ms)
{
    const struct member *member = &store->members[id];

    if (!member->node || (members_sets(store).up & BIT(id)))
        return 0;
    if (clock_ms() < member->blank_since_ms + quiet_ms)
        return -EAGAIN;
    begin_examining(store, BIT(id));
    int err = remake(store, id, quiet_ms);
    end_examining(store, BIT(id));
    return err;
}
