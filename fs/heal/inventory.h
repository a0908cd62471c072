/* Comparing what members hold with what the rows say that they hold. */
#ifndef FS_HEAL_INVENTORY_H
#define FS_HEAL_INVENTORY_H

#include "fs/heal/heal.h"
#include "fs/heal/strays.h"

/* Compare the members in `slots`, and those that have had no inventory since they came up. Note the
 * shards that are missing or of the wrong length. On a large volume, a directory is passed over if
 * its summary shows just the shards that the rows put there. */
int inventory_take(struct heal *heal, uint64_t slots);

/* List every directory of every member. `out` may be NULL. */
int inventory_take_in_full(struct heal *heal, struct inventory_counts *out);

/* For status: as much of that as takes only a moment. Whatever is left, the members show as needing
 * an inventory. With no background to leave it to, it is done however long it takes. */
int inventory_take_briefly(struct heal *heal);

#endif
