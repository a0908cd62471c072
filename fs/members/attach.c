/* The steps that bring one member up or keep it down, once search.c or a command has decided
 * which. */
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

void attach_let_go(struct members *members, unsigned slot)
{
    assert_held(&members->admin);

    struct member *member = &members->in_slot[slot];

    /* A hung node keeps its descriptors until the next attach replaces them. */
    if (member->held && node_finish(node_detach(member->node)) == 0)
        member->held = false;
}

void attach_put_down(struct members *members, unsigned slot, const char *why)
{
    assert_held(&members->admin);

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
    attach_let_go(members, slot);
}

int attach_reset(struct members *members, unsigned slot)
{
    assert_held(&members->admin);

    const struct root_member *entry = &members->root.members[slot];
    struct member *member = &members->in_slot[slot];
    struct node *node = NULL;

    int err = entry->uuid ? node_open(entry->location, &members->options.node, &node) : 0;
    if (err)
        return log_errno(err, "cannot open node %s", entry->location);

    /* Other threads may still have requests on the old node, so it is closed only at the end. */
    if (member->node) {
        node_io_free(member->pending_probe);
        attach_let_go(members, slot);
        members->retired = mem_grow(members->retired, members->retired_count, sizeof node);
        members->retired[members->retired_count++] = member->node;
    }
    mutex_lock(&members->state);

    /* Writes under way will still subtract their bytes. Raising `failures` keeps a verification of
     * the old location from being credited to the new one. */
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

void attach_keep_down(struct members *members, unsigned slot, const char *why)
{
    assert_held(&members->admin);

    struct member *member = &members->in_slot[slot];

    mutex_lock(&members->state);
    if (member->blank)
        members->changes++;
    member->blank = false;
    snprintf(member->why, sizeof member->why, "%s", why);
    mutex_unlock(&members->state);
    attach_let_go(members, slot);
}

void attach_keep_blank(struct members *members, unsigned slot, const char *why, uint64_t entries)
{
    assert_held(&members->admin);

    struct member *member = &members->in_slot[slot];

    mutex_lock(&members->state);
    if (!member->blank || member->blank_entries != entries)
        member->blank_since_ms = clock_ms();
    if (!member->blank)
        members->changes++;
    member->blank = true;
    member->blank_entries = entries;
    snprintf(member->why, sizeof member->why, "%s", why);
    mutex_unlock(&members->state);
    attach_let_go(members, slot);
}

enum if_missing {
    FAIL_IF_MISSING,
    MAKE_IF_MISSING,
};

/* Attach the node, with the hold that keeps other processes from using it against us. */
static int take_hold(struct members *members, unsigned slot, enum if_missing if_missing)
{
    assert_held(&members->admin);

    struct member *member = &members->in_slot[slot];
    struct node_io *io = node_attach(member->node, members->hold, if_missing == MAKE_IF_MISSING);

    /* An attach that misses its deadline may still succeed later, so count it as held already. */
    member->held = true;
    int err = node_wait(io);
    if (err)
        attach_keep_down(members, slot, node_io_why(io));
    node_io_free(io);
    return err;
}

/* While a member was away, another opening of the volume may have written to it. Replacing its root
 * would then lose that history, so it is kept down, with -ESTALE. A root that is missing or damaged
 * may be replaced. *stale is set if it does not have our root. */
static int check_history(struct members *members, unsigned slot, bool *stale)
{
    assert_held(&members->admin);

    struct root theirs;
    const char *why = NULL;
    char unreadable[128];

    int err = identify_root(members, members->in_slot[slot].node, &theirs);
    enum root_order order = ROOT_OLDER;
    if (!err && theirs.volume == members->volume)
        order = root_compare(&theirs, &members->root);

    /* A newer root that only proposes an epoch has no records, so replacing it loses nothing. */
    bool unknown = !err && order == ROOT_NEWER && theirs.settled > members->root.settled;
    root_free(&theirs);
    snprintf(unreadable, sizeof unreadable, "its root cannot be read: %s", strerror(-err));
    if (err == -EPROTONOSUPPORT)
        why = "its format is newer than this piggyfs: install a later release";
    else if (err && err != -ENOENT && err != -EBADMSG)
        why = unreadable;
    else if (order == ROOT_DIVERGED || unknown)
        why = "it holds a history that this volume does not have: unmount, and run piggyfs recover "
              "with the nodes of the side to keep";
    if (why)
        attach_keep_down(members, slot, why);
    *stale = order != ROOT_SAME;
    return why ? -ESTALE : 0;
}

/* The member went down for a missed deadline, and those reads may have failed since. */
static void count_late_failures(struct members *members, unsigned slot)
{
    assert_held(&members->admin);

    char name[NODE_NAME_BYTES];

    while (node_take_late_failure(members->in_slot[slot].node, name)) {
        struct shard_id shard = {.slot = (uint8_t)slot};

        member_note_late_failure(members, slot, name);
        if (shard_parse_name(name, &shard))
            damage_note_unreadable(members, shard);
    }
}

/* The last step, once the member is held and known to be ours. During an opening its root is not
 * checked here, since history.c goes on to compare the roots of all. */
static int bring_up(struct members *members, unsigned slot, const struct node_probe *probe)
{
    assert_held(&members->admin);

    struct root_member *entry = &members->root.members[slot];
    struct member *member = &members->in_slot[slot];
    bool stale = false;

    int err = members->opening ? 0 : check_history(members, slot, &stale);
    if (err)
        return err;
    member->root_stale = false;
    if (stale && members->writable && publish_to_node(members, member->node) != 0)
        member->root_stale = true; /* It comes up all the same, and is given the root later. */

    /* Remember where its disk is mounted, to tell later an emptied node from an unmounted one. */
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
    assert_held(&members->admin);

    mutex_lock(&members->state);
    members->in_slot[slot].unlabelled = unlabelled;
    mutex_unlock(&members->state);
}

/* The location may have come to lead elsewhere between identifying it and taking hold of it, so the
 * label is read once more. */
int attach_found_member(struct members *members, unsigned slot, const struct identity *found)
{
    assert_held(&members->admin);

    struct member *member = &members->in_slot[slot];
    struct label label;

    int err = take_hold(members, slot, FAIL_IF_MISSING);
    if (err)
        return err;
    set_unlabelled(members, slot, found->kind != FOUND_LABEL);
    if (!member->unlabelled)
        err = identify_label(member->node, &label);
    if (err) {
        char *why = mem_printf("its label cannot be read: %s", strerror(-err));
        attach_keep_down(members, slot, why);
        free(why);
        return -EAGAIN;
    }
    if (!member->unlabelled && label.uuid != members->root.members[slot].uuid) {
        attach_keep_down(members, slot, "its label changed while it was being read");
        return -EAGAIN;
    }
    err = bring_up(members, slot, &found->probe);
    if (!err && !members->opening)
        log_info("node %s is back", node_location(member->node));
    return err;
}

static int put_label(struct members *members, unsigned slot)
{
    assert_held(&members->admin);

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
    assert_held(&members->admin);

    if (!(members_sets(members).up & BIT(slot)))
        return -ENODEV;
    return put_label(members, slot);
}

int attach_blank_member(struct members *members, unsigned slot)
{
    assert_held(&members->admin);

    struct member *member = &members->in_slot[slot];
    bool stale;

    int err = take_hold(members, slot, MAKE_IF_MISSING);
    if (err)
        return log_fail(err, "cannot make node %s: %s", node_location(member->node), member->why);
    err = check_history(members, slot, &stale);
    if (!err)
        err = put_label(members, slot);
    if (err)
        return err;

    /* The directory may be new, so no earlier probe describes it. */
    struct node_io *io = node_probe(member->node);
    err = node_wait(io);
    if (!err)
        err = bring_up(members, slot, node_io_probe(io));
    node_io_free(io);
    return err;
}
