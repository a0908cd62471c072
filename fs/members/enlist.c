/* The work on a location before it becomes a member, for `create` and `node add`, and after it has
 * ceased to be one. */
#include "fs/members/enlist.h"

#include "fs/base/buf.h"
#include "fs/base/log.h"
#include "fs/base/rng.h"
#include "fs/base/util.h"
#include "fs/format/root.h"
#include "fs/members/identify.h"
#include "fs/members/private.h"
#include "fs/members/publish.h"
#include "fs/members/slips.h"
#include "fs/members/table.h"
#include "fs/node/node.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

static int check_apart(const char *a, const char *b)
{
    if (strcmp(a, b) == 0)
        return log_fail(-EINVAL, "node %s is given twice: each node needs a place of its own", a);
    if (node_contains(a, b) || node_contains(b, a))
        return log_fail(-EINVAL,
                        "nodes %s and %s are nested, one inside the other: each needs a "
                        "place of its own",
                        a, b);
    return 0;
}

int enlist_identify(struct members *members, const char *const *locations, unsigned count,
                    struct candidate **out)
{
    struct candidate *candidates = mem_zalloc(count, sizeof *candidates);
    struct node *node;
    int err = 0;

    *out = candidates;
    for (unsigned i = 0; i < count && !err; i++) {
        err = node_canonical_in_time(locations[i], &members->options.node, &candidates[i].location);
        if (err == -ETIMEDOUT)
            log_error("%s: a disk on this path does not answer", locations[i]);
        for (unsigned j = 0; j < i && !err; j++)
            err = check_apart(candidates[j].location, candidates[i].location);
        if (!err && node_contains(candidates[i].location, members->options.path))
            err = log_fail(-EINVAL,
                           "the volume file %s is inside node %s: keep it outside every "
                           "node",
                           members->options.path, candidates[i].location);
    }
    for (unsigned i = 0; i < count && !err; i++) {
        err = node_open(candidates[i].location, &members->options.node, &node);
        if (err)
            return log_errno(err, "cannot open node %s", candidates[i].location);
        identify_location(members, node, node_probe(node), UINT64_MAX, &candidates[i].found);
        node_close(node);
    }
    return err;
}

void enlist_free(struct candidate *candidates, unsigned count)
{
    for (unsigned i = 0; candidates && i < count; i++)
        free(candidates[i].location);
    free(candidates);
}

int enlist_check(struct members *members, const struct candidate *candidate)
{
    /* A volume that is being created has one thread, which takes no lock. */
    if (!members->opening)
        assert_held(&members->admin);

    const struct identity *found = &candidate->found;
    int err = 0;

    FOR_EACH_BIT (slot, root_members(&members->root))
        if (!err)
            err = check_apart(members->root.members[slot].location, candidate->location);
    if (err)
        return err;
    if (found->kind == FOUND_EMPTY)
        return slips_refuse_inside_node(members, "node", candidate->location);
    if (found->kind == FOUND_NOTHING)
        return log_fail(-ENODEV, "cannot use %s as a node: %s", candidate->location, found->why);
    return log_fail(
        -ENOTEMPTY, "node %s is not empty (%s): give a new or empty directory", candidate->location,
        found->kind == FOUND_STRANGER ? found->why : "it belongs or belonged to a piggyfs volume");
}

int enlist_try_making(struct members *members, const struct candidate *candidate)
{
    struct node *node;

    int err = node_open(candidate->location, &members->options.node, &node);
    if (err)
        return log_errno(err, "cannot open node %s", candidate->location);
    struct node_io *io = node_attach(node, NODE_HOLD_EXCLUSIVE, true);
    err = node_wait(io);
    if (err)
        log_error("cannot make node %s: %s", candidate->location, node_io_why(io));
    node_io_free(io);
    node_close(node);
    return err;
}

void enlist_remove_directories(const struct candidate *candidates, unsigned count)
{
    for (unsigned i = 0; i < count; i++)
        node_remove_levels(candidates[i].location, candidates[i].found.probe.missing_levels);
}

unsigned enlist_enter(struct root *root, const struct candidate *candidate)
{
    unsigned slot = lowest_bit(~root_members(root));

    root->members[slot] = (struct root_member){
        .uuid = rng_u64(),
        .location = mem_printf("%s", candidate->location),
        .mount_point = mem_printf("%s", candidate->found.probe.mount_point),
    };
    return slot;
}

/* Only names that are ours are deleted: the user may have put files there too. */
int enlist_erase(struct node *node)
{
    struct node_io *list = node_list(node, "");
    size_t count = 0;

    int err = node_wait(list);
    const struct node_entry *entries = err ? NULL : node_io_entries(list, &count);
    for (size_t i = 0; i < count && !err; i++)
        if (identify_name_is_ours(entries[i].name) && strcmp(entries[i].name, NODE_LABEL) != 0)
            err = node_finish(node_remove(node, entries[i].name));
    node_io_free(list);
    if (!err)
        err = node_finish(node_remove(node, NODE_LABEL));
    return err ? err : node_finish(node_set_ballast(node, 0));
}

/* A power cut may undo any of the deletions, and an old volume file would take what is left for a
 * member. So the root first names the others, and the label nobody. A dying disk may take neither.
 */
int enlist_erase_former(struct members *members, struct node *node, uint64_t uuid)
{
    assert_held(&members->admin);

    struct label found;

    int err = identify_label(node, &found);
    if (!err && (found.volume != members->volume || found.uuid != uuid))
        return -EEXIST;
    if (err && err != -ENOENT && err != -EBADMSG)
        return err;

    struct slice label = label_encode((struct label){members->volume, rng_u64() | 1});
    (void)publish_to_node(members, node);
    (void)node_finish(node_put(node, NODE_LABEL, &label, 1));
    buf_unref(label.buf);
    return enlist_erase(node);
}
