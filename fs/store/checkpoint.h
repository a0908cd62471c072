/* Checkpoints: an image of the rows, stored in segments, in place of the journal before it.
 *
 * 1. The image's segments, and the rows that name them, are durable before a root names them.
 * 2. The old image and journal go only once a root that does without them is confirmed. */
#ifndef FS_STORE_CHECKPOINT_H
#define FS_STORE_CHECKPOINT_H

#include "fs/store/volume.h"

int checkpoint_take(struct store *store);

/* Whether the journal has outgrown its limit, or something else calls for a checkpoint. */
bool checkpoint_due(struct store *store);

/* Delete what the confirmed root does without, from `members` for journal files. */
int checkpoint_sweep(struct store *store, uint64_t members);

/* Fill a new volume file from the root's checkpoint, if it has one. */
int checkpoint_load(struct store *store, struct meta *meta);

#endif
