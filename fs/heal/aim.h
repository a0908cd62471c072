/* Whether a change of nodes or of shape has reached its aim. The passes that do the work leave a
 * segment that cannot be moved and go on, so their success does not say that. Each of these logs
 * what is left and why. */
#ifndef FS_HEAL_AIM_H
#define FS_HEAL_AIM_H

#include "fs/heal/heal.h"

/* Segments in use that are not as they should be. Each is counted once. */
struct aim_left {
    uint64_t unmoved;  /* Moving or widening them failed, or is still to be done. */
    uint64_t old_code; /* Not in the volume's code, with no room to encode them again. */
    uint64_t narrow;   /* Narrower than the members allow, since some are away or full. */
};

/* Logs nothing of what it counts. */
int aim_count_left(struct heal *heal, struct aim_left *out);

/* How many data shards a segment has when every member that is to stay works and has room. */
unsigned aim_data_shards(struct heal *heal);

/* -ENODEV or -EIO unless the member at canonical `location` is up, takes new shards, and lacks none
 * of those that it was given. -ENOSPC if it got none, and has no room for any. */
int aim_check_node(struct heal *heal, const char *location);

/* -ENOSPC if any member in `slots` that takes new shards is full. */
int aim_check_room(struct heal *heal, uint64_t slots);

/* -ENODEV unless every member takes new shards. */
int aim_check_all_usable(struct heal *heal);

/* -EIO if any segment is unmoved. */
int aim_check_moved(const struct aim_left *left);

/* If segments are narrow or in an old code: -ENODEV or -ENOSPC where widening them was `required`,
 * and otherwise only a warning. */
int aim_check_wide(struct heal *heal, const struct aim_left *left, bool required);

#endif
