/* Comparing what members hold with what the rows say that they hold. */
#ifndef FS_HEAL_INVENTORY_H
#define FS_HEAL_INVENTORY_H

#include "fs/heal/heal.h"

struct inventory_counts {
    uint64_t strays;  /* Shards that no row names. On a writable volume they become garbage. */
    uint64_t unknown; /* Files among the shards that are none. They are left alone. */
};

/* List the members in `slots`, and those that have not been listed since they came up. Note the
 * shards that are missing or of the wrong length. `out` may be NULL. */
int inventory_take(struct heal *heal, uint64_t slots, struct inventory_counts *out);

/* The same, but if another inventory goes on for long, return 0 without taking one. */
int inventory_take_unless_busy(struct heal *heal, uint64_t slots);

#endif
