/* Writing the root to the members. */
#ifndef FS_MEMBERS_PUBLISH_H
#define FS_MEMBERS_PUBLISH_H

#include "fs/format/layout.h"
#include "fs/members/table.h"
#include "fs/node/node.h"

/* publish_if_behind, for callers outside this folder. */
void members_publish_if_behind(struct members *members);

/* Publish a root that names this checkpoint, whose last record is `seq`. The root takes `segments`
 * over, also if that fails. */
int members_publish_checkpoint(struct members *members, uint64_t seq, struct segment *segments,
                               size_t count);

/* Publish a root of a later format, which is what commits an upgrade. If that fails, some members
 * may have it and others not, so nothing more may be written. */
int members_publish_format(struct members *members, unsigned format);

/* The rest are called with `admin` held. */

/* Write the root, as a new generation, to every member that is up. It has succeeded, and confirms
 * the root, once r + 1 of them have it, or all that work if those are fewer. Otherwise some members
 * may still have it. */
int publish_root(struct members *members);

/* Publish if the root has changed, or a member failed to take it. Failures are logged. */
void publish_if_behind(struct members *members);

/* Write the root as it is to a node that is not up yet. */
int publish_to_node(struct members *members, struct node *node);

#endif
