#include "fs/members/kind.h"

#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/node/node.h"

#include <errno.h>
#include <stdlib.h>

static int probe_rotation(const char *location, const struct node_options *options, bool *rotating)
{
    struct node *node;

    int err = node_open(location, options, &node);
    if (err)
        return log_errno(err, "cannot open node %s", location);
    if (!node_traits(node).remote) {
        struct node_io *io = node_probe(node);

        *rotating = node_wait(io) == 0 && node_io_probe(io)->rotating;
        node_io_free(io);
    }
    node_close(node);
    return 0;
}

int kind_of_locations(const char *const *locations, unsigned count, unsigned deadline_ms,
                      enum node_kind *out)
{
    const struct node_options options = {.deadline_ms = deadline_ms};
    unsigned spinning = 0;

    for (unsigned i = 0; i < count; i++) {
        char *location = NULL;
        bool rotating = false;

        int err = node_canonical_in_time(locations[i], &options, &location);
        if (err == -ETIMEDOUT)
            log_error("%s: a disk on this path does not answer", locations[i]);
        if (!err)
            err = probe_rotation(location, &options, &rotating);
        free(location);
        if (err)
            return err;
        if (rotating)
            spinning++;
    }
    *out = defaults_kind(spinning, count);
    return 0;
}

enum node_kind kind_of_members(struct members *members)
{
    struct member_sets sets = members_sets(members);

    return defaults_kind(bit_count(sets.rotating & sets.usable), bit_count(sets.usable));
}
