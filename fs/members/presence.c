/* The commands `node offline` and `node online`, moving a node, and what repair does to members
 * that are blank or have been emptied. */
#include "fs/members/presence.h"

#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/root.h"
#include "fs/members/attach.h"
#include "fs/members/flags.h"
#include "fs/members/private.h"
#include "fs/members/publish.h"
#include "fs/members/search.h"
#include "fs/members/table.h"
#include "fs/members/watch.h"
#include "fs/node/node.h"

#include <errno.h>
#include <stdlib.h>

int members_set_offline(struct members *members, unsigned slot)
{
    mutex_lock(&members->admin);
    mutex_lock(&members->state);
    members->offline |= BIT(slot);
    mutex_unlock(&members->state);
    attach_put_down(members, slot, ATTACH_OFFLINE);
    bool let_go = !members->in_slot[slot].held;
    int err = members->writable ? publish_root(members) : 0;
    if (!err && !let_go)
        log_warn("node %s does not answer, and keeps its disk busy until it does: umount -l "
                 "detaches that disk all the same",
                 members->root.members[slot].location);
    mutex_unlock(&members->admin);
    return err;
}

/* Drop every reason to leave the member alone, and look for it now. Fails unless it is up or can be
 * made again. */
static int take_back(struct members *members, unsigned slot)
{
    assert_held(&members->admin);

    const struct member *member = &members->in_slot[slot];

    mutex_lock(&members->state);
    members->offline &= ~BIT(slot);
    members->in_slot[slot].released = false;
    members->in_slot[slot].hangs = 0;
    members->root_changed = true;
    mutex_unlock(&members->state);
    (void)watch_probe(members, PROBE_ALL); /* One that is refused stays down, and says why. */
    int err = members->writable ? publish_root(members) : 0;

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

    /* attach_reset loads the flags from the root, so those that are only in memory go there
     * first. */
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
    int err = search_and_remake(members, slot, quiet_ms);
    *came_up = !err && was_down && members->in_slot[slot].node;
    if (*came_up)
        log_info("rebuilding node %s", node_location(members->in_slot[slot].node));
    mutex_unlock(&members->admin);
    return err;
}
