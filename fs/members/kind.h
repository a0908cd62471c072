/* Which kind of disks the nodes are on, which decides the default code and shard size. */
#ifndef FS_MEMBERS_KIND_H
#define FS_MEMBERS_KIND_H

#include "fs/format/defaults.h"
#include "fs/members/table.h"

/* For a volume that is about to be made. It changes nothing, and gives the error of a location
 * that cannot be spelt. One that cannot be probed counts as solid: making the volume says why. */
int kind_of_locations(const char *const *locations, unsigned count, unsigned deadline_ms,
                      enum node_kind *out);

/* Of the members that take new shards. */
enum node_kind kind_of_members(struct members *members);

#endif
