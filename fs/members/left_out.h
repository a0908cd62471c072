/* The members that a recovery was not given.
 *
 * A copy of a node has the label of its original, so a volume that is recovered from copies would
 * take the original's other nodes for its own. Where the given nodes lie at new paths, the others
 * are therefore flagged MEMBER_LEFT_OUT.
 *
 * 1. The location of a flagged member is looked at, with no hold, before it is used.
 * 2. If a given node is also found at its former path, it was copied and not moved. The flagged
 *    members' locations are then ceded to the original, and never used, whatever they come to hold.
 *    The same is done if the recovery finds a sound node at one of them.
 * 3. Until that is seen, a flagged member comes back or is made again like any other, and so loses
 *    its flag. */
#ifndef FS_MEMBERS_LEFT_OUT_H
#define FS_MEMBERS_LEFT_OUT_H

#include "fs/format/root.h"
#include "fs/members/identify.h"
#include "fs/members/table.h"

/* These read a location that need not be a member's, and take no hold of it. */
bool left_out_has_label(struct members *members, const char *location, struct label label);
int left_out_load_root(struct members *members, const char *location, struct root *out);
int left_out_load_slots(struct members *members, const char *location, struct volume_slots *out);

/* With `admin` held. Turn what was found at a member's location into FOUND_STRANGER if it is the
 * original's. That may cede every flagged member. */
void left_out_reject_original(struct members *members, unsigned slot, struct identity *found);

#endif
