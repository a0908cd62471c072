#include "fs/store/recover.h"

#include "fs/base/log.h"
#include "fs/store/enlist.h"
#include "fs/store/history.h"
#include "fs/store/open.h"
#include "fs/store/sidecar.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static int load_root(struct store *store, const char *location, struct root *out)
{
    struct node *node = NULL;

    int err = node_open(location, &store->node_options, &node);
    if (!err)
        err = node_finish(node_attach(node, NODE_HOLD_NONE, false));
    if (!err)
        err = examine_root(node, out);
    node_close(node);
    return err;
}

/* Any root will do where they have diverged: opening the volume refuses that by name. */
static int find_newest_root(struct store *store, const struct recruit *given, unsigned count,
                            struct root *newest)
{
    const struct recruit *first = NULL;

    for (const struct recruit *recruit = given; recruit < given + count; recruit++) {
        struct root root = {0};
        if (recruit->found.kind == FOUND_NEWER)
            return log_fail(-EPROTONOSUPPORT, "node %s: %s", recruit->location, recruit->found.why);
        if (recruit->found.kind != FOUND_LABEL)
            continue;
        first = first ? first : recruit;
        if (recruit->found.label.volume != first->found.label.volume)
            return log_fail(-EINVAL, "%s and %s are nodes of different volumes: give only one's",
                            first->location, recruit->location);
        int err = load_root(store, recruit->location, &root);
        if (err == -EPROTONOSUPPORT)
            return log_fail(err, "node %s is of a newer format than this piggyfs: upgrade",
                            recruit->location);
        if (!err && root.volume == recruit->found.label.volume &&
            (!newest->volume || root_compare(&root, newest) == ROOT_NEWER)) {
            root_free(newest);
            *newest = root;
        } else {
            root_free(&root);
        }
    }
    for (unsigned i = 0; i < count && !newest->volume; i++)
        if (given[i].found.kind == FOUND_NOTHING)
            log_error("node %s: %s", given[i].location, given[i].found.why);
    return newest->volume
               ? 0
               : log_fail(-ENODEV, "none of those is a readable node of a piggyfs volume: "
                                   "give the directories that hold a file named label");
}

/* A member whose old place is taken gets the place that the other has left. */
static void move_member(struct root *root, unsigned id, const struct recruit *recruit)
{
    struct root_member *entry = &root->members[id];
    int displaced = root_find_location(root, recruit->location);

    if (displaced >= 0) {
        struct root_member other = root->members[displaced];
        root->members[displaced].location = entry->location;
        root->members[displaced].mount_point = entry->mount_point;
        entry->location = other.location;
        entry->mount_point = other.mount_point;
    } else {
        free(entry->location);
        entry->location = mem_printf("%s", recruit->location);
    }
}

/* Returns the members that were given. */
static uint64_t place_members(struct root *root, const struct recruit *given, unsigned count)
{
    uint64_t found = 0;

    for (const struct recruit *recruit = given; recruit < given + count; recruit++) {
        int id = recruit->found.kind == FOUND_LABEL
                     ? root_find_uuid(root, recruit->found.label.uuid)
                     : -1;
        if (id >= 0 && !(found & BIT(id))) {
            move_member(root, (unsigned)id, recruit);
            found |= BIT(id);
        } else if (root_find_location(root, recruit->location) < 0) {
            log_warn("leaving out %s, which is %s", recruit->location,
                     id >= 0 ? "a copy of another node" : "no node of this volume");
        }
    }
    return found;
}

static int check_enough(const struct root *root, uint64_t found)
{
    unsigned have = bit_count(found), all = bit_count(root_members(root));

    if (2 * have > all && all - have <= root->shape.r)
        return 0;
    return log_fail(-ENODEV,
                    "only %u of the volume's %u nodes were found, and the others may hold a newer "
                    "history: give more of them, or use --force to go on from these",
                    have, all);
}

static int recover(const char *path, const char *const *locations, unsigned count, bool replace,
                   bool force, const struct store_options *options)
{
    struct store_options writing = *options;
    struct recruit *given = NULL;
    struct root root = {0};
    struct store *store;

    writing.mode = STORE_WRITE;
    writing.salvage |= force;
    int err = volume_new(path, &writing, &store);
    if (!err && !replace && access(store->path, F_OK) == 0)
        err = log_fail(-EEXIST, "%s already exists: move it away, or use --force to replace it",
                       store->path);
    if (!err)
        err = enlist_examine(store, locations, count, &given);
    if (!err)
        err = find_newest_root(store, given, count, &root);
    uint64_t found = err ? 0 : place_members(&root, given, count);
    if (!err && !force)
        err = check_enough(&root, found);
    if (!err)
        err = sidecar_lock(store->path, STORE_WRITE, options->wait_ms, &store->lock_fd);
    if (!err)
        err = history_adopt(store, &root);
    if (!err)
        err = open_from_root(store, ~found);
    enlist_free(given, count);
    root_free(&root);
    if (!err)
        return store_close(store);
    store_abandon(store);
    return err;
}

int store_recover(const char *path, const char *const *locations, unsigned count, bool force,
                  const struct store_options *options)
{
    return recover(path, locations, count, force, force, options);
}

int recover_damaged(const char *path, const struct store_options *options)
{
    char *locations[STORE_MAX_NODES], *canonical;

    int err = volume_canonical_path(path, &canonical);
    if (err)
        return err;
    unsigned count = sidecar_load_locations(canonical, locations);
    if (count)
        err = recover(canonical, (const char *const *)locations, count, true, false, options);
    else
        err =
            log_fail(-ENOENT, "the nodes of %s are not known: name them to piggyfs recover --force",
                     canonical);
    for (unsigned i = 0; i < count; i++)
        free(locations[i]);
    free(canonical);
    return err;
}
