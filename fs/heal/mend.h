/* What can be done to one segment. The caller holds `mover`, and may run several at once. */
#ifndef FS_HEAL_MEND_H
#define FS_HEAL_MEND_H

#include "fs/heal/engine.h"

/* Write the shards that are missing or damaged, and those that `target` puts on another member. A
 * shard that moves is copied if it can be read, and rebuilt if not. */
int mend_shards(struct heal *heal, const struct segment *segment, const struct segment *target);

/* Encode its bytes again, in the shape and on the members that a new segment would get. */
int mend_rewrite(struct heal *heal, const struct segment *segment, bool may_use_reserve);

/* Read every shard, and note those that are bad: *found gets how many were not known to be. -EDOM
 * if all are as they were written, but the parity does not match the data. */
int mend_verify(struct heal *heal, const struct segment *segment, uint64_t *found);

#endif
