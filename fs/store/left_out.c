#include "fs/store/left_out.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* *node is set even on failure, for node_close. */
static int open_to_look(struct store *store, const char *location, struct node **node)
{
    *node = NULL;
    int err = node_open(location, &store->node_options, node);
    return err ? err : node_finish(node_attach(*node, NODE_HOLD_NONE, false));
}

bool left_out_has_label(struct store *store, const char *location, struct label label)
{
    struct label found = {0};
    struct node *node;

    int err = open_to_look(store, location, &node);
    if (!err)
        err = examine_label(node, &found);
    node_close(node);
    return !err && found.volume == label.volume && found.uuid == label.uuid;
}

int left_out_load_root(struct store *store, const char *location, struct root *out)
{
    struct node *node;

    *out = (struct root){0};
    int err = open_to_look(store, location, &node);
    if (!err)
        err = examine_root(node, out);
    node_close(node);
    return err;
}

/* The root on a node that was left out still names the former paths of the others. */
static bool original_is_there(struct store *store, struct node *node)
{
    struct root theirs;
    bool there = false;

    if (examine_root(node, &theirs))
        return false;
    FOR_EACH_BIT (id, theirs.volume == store->volume ? root_members(&theirs) : 0) {
        const struct root_member *member = &theirs.members[id];
        if (!there && root_find_location(&store->root, member->location) < 0)
            there = left_out_has_label(store, member->location,
                                       (struct label){store->volume, member->uuid});
    }
    root_free(&theirs);
    return there;
}

void left_out_vet(struct store *store, unsigned id, struct finding *found)
{
    const struct root_member *entry = &store->root.members[id];

    if (!(entry->flags & MEMBER_LEFT_OUT))
        return;
    if (!root_member_is_ceded(entry) && (found->kind == FOUND_LABEL || found->has_root) &&
        original_is_there(store, store->members[id].node)) {
        mutex_lock(&store->state);
        FOR_EACH_BIT (other, root_members_with(&store->root, MEMBER_LEFT_OUT))
            root_member_cede(&store->root.members[other]);
        store->root_changed = true;
        mutex_unlock(&store->state);
    }
    if (!root_member_is_ceded(entry))
        return;
    found->kind = FOUND_STRANGER;
    snprintf(found->why, sizeof found->why,
             "this volume was recovered from copies, and that path is the original's: give it "
             "another with piggyfs node replace");
}
