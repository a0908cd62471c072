/* Keeping a volume that was recovered from copies away from the original's nodes. left_out.h has
 * the rules. */
#include "fs/members/left_out.h"

#include "fs/base/util.h"
#include "fs/format/root.h"
#include "fs/members/identify.h"
#include "fs/members/private.h"
#include "fs/members/table.h"
#include "fs/node/node.h"

#include <stdio.h>

/* *node is set even on failure, for node_close. */
static int open_without_hold(struct members *members, const char *location, struct node **node)
{
    *node = NULL;
    int err = node_open(location, &members->options.node, node);
    return err ? err : node_finish(node_attach(*node, NODE_HOLD_NONE, false));
}

bool left_out_has_label(struct members *members, const char *location, struct label label)
{
    struct label found = {0};
    struct node *node;

    int err = open_without_hold(members, location, &node);
    if (!err)
        err = identify_label(node, &found);
    node_close(node);
    return !err && found.volume == label.volume && found.uuid == label.uuid;
}

int left_out_load_root(struct members *members, const char *location, struct root *out)
{
    struct node *node;

    *out = (struct root){0};
    int err = open_without_hold(members, location, &node);
    if (!err)
        err = identify_root(members, node, out);
    node_close(node);
    return err;
}

int left_out_load_slots(struct members *members, const char *location, struct volume_slots *out)
{
    struct node *node;

    int err = open_without_hold(members, location, &node);
    if (!err)
        err = identify_slots(node, out);
    node_close(node);
    return err;
}

/* Whether one of our members also lies at its former path, and so was copied, not moved. The root
 * on `node`, which was left out, still names those paths. */
static bool original_is_there(struct members *members, struct node *node)
{
    assert_held(&members->admin);

    struct root theirs;
    bool there = false;

    if (identify_root(members, node, &theirs))
        return false;
    if (theirs.volume != members->volume) {
        root_free(&theirs);
        return false;
    }
    FOR_EACH_BIT (slot, root_members(&theirs)) {
        const struct root_member *member = &theirs.members[slot];
        if (!there && root_find_location(&members->root, member->location) < 0)
            there = left_out_has_label(members, member->location,
                                       (struct label){members->volume, member->uuid});
    }
    root_free(&theirs);
    return there;
}

void left_out_reject_original(struct members *members, unsigned slot, struct identity *found)
{
    assert_held(&members->admin);

    const struct root_member *entry = &members->root.members[slot];

    if (!(entry->flags & MEMBER_LEFT_OUT))
        return;
    if (!root_member_is_ceded(entry) && (found->kind == FOUND_LABEL || found->has_root) &&
        original_is_there(members, members->in_slot[slot].node)) {
        mutex_lock(&members->state);
        FOR_EACH_BIT (other, root_members_with(&members->root, MEMBER_LEFT_OUT))
            root_member_cede(&members->root.members[other]);
        members->root_changed = true;
        mutex_unlock(&members->state);
    }
    if (!root_member_is_ceded(entry))
        return;
    found->kind = FOUND_STRANGER;
    snprintf(found->why, sizeof found->why,
             "this volume was recovered from copies, and that path is the original's: give it "
             "another with piggyfs node replace");
}
