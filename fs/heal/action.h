/* What can be done to one segment. The caller holds or has borrowed `mover`, and may run several at
 * once. */
#ifndef FS_HEAL_ACTION_H
#define FS_HEAL_ACTION_H

#include "fs/format/layout.h"
#include "fs/heal/heal.h"
#include "fs/members/place.h"

/* Write the shards that are missing or damaged, and those that `target` puts on another member. A
 * shard that moves is copied if it can be read, and rebuilt if not. */
int action_rebuild(struct heal *heal, const struct segment *segment, const struct segment *target);

/* Encode its bytes again, in the shape and on the members that a new segment would get. `placing`
 * says whether their reserves may be used. */
int action_rewrite(struct heal *heal, const struct segment *segment, enum placement placing);

struct verified {
    uint64_t bad;     /* How many shards were newly found to be missing or damaged. */
    uint64_t missing; /* Of those. */
    uint64_t unread;  /* The members whose shard could not be tried. */
};

/* Read the shards on `slots`, and note those that are bad. If that is all of them and they are as
 * they were written, but the parity does not match the data: -EDOM. */
int action_verify(struct heal *heal, const struct segment *segment, uint64_t slots,
                  struct verified *out);

#endif
