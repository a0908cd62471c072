#include "fs/members/presence.h"

#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/root.h"
#include "fs/members/attach.h"
#include "fs/members/private.h"
#include "fs/members/publish.h"
#include "fs/members/table.h"
#include "fs/members/watch.h"
#include "fs/node/node.h"

#include <errno.h>
#include <stdlib.h>

/* A bucket may be named without its size, or with another. */
int members_find_place(struct members *members, const char *location)
{
    int slot = -1;

    mutex_lock(&members->state);
    FOR_EACH_BIT (other, root_members(&members->root))
        if (node_same_place(members->root.members[other].location, location))
            slot = (int)other;
    mutex_unlock(&members->state);
    return slot;
}

int members_find_typed(struct members *members, const char *location, int *slot)
{
    char *canonical;

    *slot =
        members_find_place(members, location); /* A dead disk may not let its path be resolved. */
    if (*slot >= 0)
        return 0;
    int err = node_canonical_in_time(location, &members->options.node, &canonical);
    if (err && err != -ETIMEDOUT)
        return err;
    *slot = members_find_place(members, canonical);
    free(canonical);
    if (err && *slot < 0)
        return log_fail(
            err, "%s: a disk on this path does not answer: name the node as piggyfs status does",
            location);
    return 0;
}

int members_need_typed(struct members *members, const char *location, unsigned *slot)
{
    int found;

    int err = members_find_typed(members, location, &found);
    if (err)
        return err;
    if (found < 0)
        return log_fail(
            -ENOENT,
            "%s is not a node of this volume, or has left it already: piggyfs status lists them",
            location);
    *slot = (unsigned)found;
    return 0;
}

int members_set_offline(struct members *members, unsigned slot)
{
    mutex_lock(&members->admin);
    mutex_lock(&members->state);
    members->offline |= BIT(slot);
    mutex_unlock(&members->state);
    attach_put_down(members, slot, ATTACH_OFFLINE);
    bool let_go = !members->in_slot[slot].held;
    int err = members->writable ? publish(members) : 0;
    if (!err && !let_go)
        log_warn("node %s does not answer, and keeps its disk busy until it does: umount -l "
                 "detaches that disk all the same",
                 members->root.members[slot].location);
    mutex_unlock(&members->admin);
    return err;
}

/* With `admin` held. Look for the member now, and fail unless it is up or can be made again. */
static int take_back(struct members *members, unsigned slot)
{
    const struct member *member = &members->in_slot[slot];

    mutex_lock(&members->state);
    members->offline &= ~BIT(slot);
    members->in_slot[slot].released = false;
    members->in_slot[slot].hangs = 0;
    members->root_changed = true;
    mutex_unlock(&members->state);
    (void)watch_probe(members, PROBE_ALL); /* One that is refused stays down, and says why. */
    int err = members->writable ? publish(members) : 0;

    mutex_lock(&members->state);
    if (!err && !(members->up & BIT(slot)) && !member->blank)
        err = log_fail(-ENODEV, "node %s is not there (%s), and is used again as soon as it is",
                       members->root.members[slot].location, member->why);
    mutex_unlock(&members->state);
    return err;
}

int members_set_online(struct members *members, unsigned slot)
{
    mutex_lock(&members->admin);
    int err = take_back(members, slot);
    mutex_unlock(&members->admin);
    return err;
}

int members_move(struct members *members, unsigned slot, const char *location)
{
    struct root_member *entry = &members->root.members[slot];

    mutex_lock(&members->admin);
    if (!node_same_place(entry->location, location) && (members_sets(members).up & BIT(slot)))
        log_warn("%s is a second copy of this node now, and is left alone", entry->location);
    mutex_lock(&members->state);
    members_save_flags_locked(members);
    free(entry->location);
    entry->location = mem_printf("%s", location);
    entry->flags &= ~(unsigned)MEMBER_LEFT_OUT; /* The owner has given it this place. */
    mutex_unlock(&members->state);
    int err = attach_reset(members, slot);
    if (!err)
        err = take_back(members, slot);
    mutex_unlock(&members->admin);
    return err;
}

void members_release(struct members *members, uint64_t slots)
{
    mutex_lock(&members->admin);
    FOR_EACH_BIT (slot, slots & members_sets(members).up) {
        mutex_lock(&members->state);
        members->in_slot[slot].released = true;
        mutex_unlock(&members->state);
        attach_put_down(members, slot, ATTACH_RELEASED);
        log_info("node %s: %s", members->root.members[slot].location, ATTACH_RELEASED);
    }
    mutex_unlock(&members->admin);
}

int members_remake(struct members *members, unsigned slot, uint64_t quiet_ms, bool *came_up)
{
    mutex_lock(&members->admin);
    bool was_down = !(members_sets(members).up & BIT(slot));
    int err = attach_remake(members, slot, quiet_ms);
    *came_up = !err && was_down && members->in_slot[slot].node;
    if (*came_up)
        log_info("rebuilding node %s", node_location(members->in_slot[slot].node));
    mutex_unlock(&members->admin);
    return err;
}

int members_check_mount_point(struct members *members, const char *dir)
{
    int err = 0;

    mutex_lock(&members->state);
    FOR_EACH_BIT (slot, root_members(&members->root)) {
        const char *location = members->root.members[slot].location;
        if (node_contains(location, dir))
            err = log_fail(-EINVAL, "%s is inside node %s: choose another mount point", dir,
                           location);
        else if (node_contains(dir, location))
            err = log_fail(-EINVAL, "mounting on %s would hide node %s: choose another directory",
                           dir, location);
        if (err)
            break;
    }
    mutex_unlock(&members->state);
    return err;
}
