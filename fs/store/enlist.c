#include "fs/store/enlist.h"

#include "fs/base/log.h"
#include "fs/base/rng.h"
#include "fs/store/publish.h"
#include "fs/store/slips.h"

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

int enlist_examine(struct store *store, const char *const *locations, unsigned count,
                   struct recruit **out)
{
    struct recruit *recruits = *out = mem_zalloc(count, sizeof *recruits);
    struct node *node;
    int err = 0;

    for (unsigned i = 0; i < count && !err; i++) {
        err = node_canonical_in_time(locations[i], &store->node_options, &recruits[i].location);
        if (err == -ETIMEDOUT)
            log_error("%s: a disk on this path does not answer", locations[i]);
        for (unsigned j = 0; j < i && !err; j++)
            err = check_apart(recruits[j].location, recruits[i].location);
        if (!err && node_contains(recruits[i].location, store->path))
            err = log_fail(-EINVAL,
                           "the volume file %s is inside node %s: keep it outside every "
                           "node",
                           store->path, recruits[i].location);
    }
    for (unsigned i = 0; i < count && !err; i++) {
        err = node_open(recruits[i].location, &store->node_options, &node);
        if (err)
            return log_errno(err, "cannot open node %s", recruits[i].location);
        examine(store, node, node_probe(node), UINT64_MAX, &recruits[i].found);
        node_close(node);
    }
    return err;
}

void enlist_free(struct recruit *recruits, unsigned count)
{
    for (unsigned i = 0; recruits && i < count; i++)
        free(recruits[i].location);
    free(recruits);
}

int enlist_check(struct store *store, const struct recruit *recruit)
{
    const struct finding *found = &recruit->found;
    int err = 0;

    FOR_EACH_BIT (id, root_members(&store->root))
        if (!err)
            err = check_apart(store->root.members[id].location, recruit->location);
    if (err)
        return err;
    if (found->kind == FOUND_EMPTY)
        return slips_refuse_inside_node(store, "node", recruit->location);
    if (found->kind == FOUND_NOTHING)
        return log_fail(-ENODEV, "cannot use %s as a node: %s", recruit->location, found->why);
    return log_fail(
        -ENOTEMPTY, "node %s is not empty (%s): give a new or empty directory", recruit->location,
        found->kind == FOUND_STRANGER ? found->why : "it belongs or belonged to a piggyfs volume");
}

int enlist_try(struct store *store, const struct recruit *recruit)
{
    struct node *node;

    int err = node_open(recruit->location, &store->node_options, &node);
    if (err)
        return log_errno(err, "cannot open node %s", recruit->location);
    struct node_io *io = node_attach(node, NODE_HOLD_EXCLUSIVE, true);
    err = node_wait(io);
    if (err)
        log_error("cannot make node %s: %s", recruit->location, node_io_why(io));
    node_io_free(io);
    node_close(node);
    return err;
}

void enlist_remove_directories(const struct recruit *recruits, unsigned count)
{
    for (unsigned i = 0; i < count; i++)
        node_remove_levels(recruits[i].location, recruits[i].found.probe.missing_levels);
}

unsigned enlist_enter(struct root *root, const struct recruit *recruit)
{
    unsigned id = (unsigned)__builtin_ctzll(~root_members(root));

    root->members[id] = (struct root_member){
        .uuid = rng_u64(),
        .location = mem_printf("%s", recruit->location),
        .mount_point = mem_printf("%s", recruit->found.probe.mount_point),
    };
    return id;
}

int enlist_erase(struct node *node)
{
    struct node_io *list = node_list(node, "");
    size_t count = 0;

    int err = node_wait(list);
    const struct node_entry *entries = err ? NULL : node_io_entries(list, &count);
    for (size_t i = 0; i < count && !err; i++)
        if (examine_name_is_ours(entries[i].name) && strcmp(entries[i].name, NODE_LABEL) != 0)
            err = node_finish(node_remove(node, entries[i].name));
    node_io_free(list);
    if (!err)
        err = node_finish(node_remove(node, NODE_LABEL));
    return err ? err : node_finish(node_set_ballast(node, 0));
}

/* A power cut may undo any of the deletions, and an old volume file would take what is left for a
 * member. So the root first names the others, and the label nobody. A dying disk may take neither.
 */
int enlist_dismiss(struct store *store, struct node *node, uint64_t uuid)
{
    struct label found;

    int err = examine_label(node, &found);
    if (!err && (found.volume != store->volume || found.uuid != uuid))
        return -EEXIST;
    if (err && err != -ENOENT && err != -EBADMSG)
        return err;

    struct slice label = label_encode((struct label){store->volume, rng_u64() | 1});
    (void)publish_to(store, node);
    (void)node_finish(node_put(node, NODE_LABEL, &label, 1));
    buf_unref(label.buf);
    return enlist_erase(node);
}
