/* Commands name a node by its path. This finds the member, also when its disk is dead and the path
 * cannot be resolved. */
#include "fs/members/lookup.h"

#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/root.h"
#include "fs/members/private.h"
#include "fs/members/table.h"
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

    /* Try it as it was typed first, since a dead disk may not let its path be resolved. */
    *slot = members_find_place(members, location);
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
