#include "fs/members/attach.h"

#include "fs/base/buf.h"
#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/format/root.h"
#include "fs/format/shape.h"
#include "fs/members/damage.h"
#include "fs/members/flags.h"
#include "fs/members/health.h"
#include "fs/members/identify.h"
#include "fs/members/io.h"
#include "fs/members/private.h"
#include "fs/members/publish.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/node/node.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void let_go(struct member *member)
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

void stay_down(struct members *members, unsigned slot, const char *why, bool blank,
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

/* The location may have come to lead elsewhere between looking at it and taking hold of it. */
int admit(struct members *members, unsigned slot, const struct identity *found)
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

int label_afresh(struct members *members, unsigned slot)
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
