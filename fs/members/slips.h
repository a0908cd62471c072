/* Noticing places that were probably given by mistake: a mistyped path, a disk that is not mounted,
 * a forgotten operand. What could be meant gets a warning; only what harms a volume is refused. */
#ifndef FS_MEMBERS_SLIPS_H
#define FS_MEMBERS_SLIPS_H

#include "fs/members/identify.h"
#include "fs/members/table.h"

/* -EINVAL, with a message, if a directory above canonical `path` is a node of some volume. `what`
 * is "node" or "the volume file". Reads labels, and writes nothing. */
int slips_refuse_inside_node(struct members *members, const char *what, const char *path);

/* Warn about candidates that are about to become members, given where the others lie. Those that
 * are members already are passed over. `replaced` is the member that they stand in for, or -1. */
void slips_warn_of_nodes(struct members *members, const struct candidate *candidates,
                         unsigned count, int replaced);

/* Warn about the place and the name of a new volume's file. */
void slips_warn_of_volume_file(struct members *members, const struct candidate *candidates,
                               unsigned count);

#endif
