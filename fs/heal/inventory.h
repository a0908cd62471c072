/* Comparing what members hold with what the rows say that they hold. */
#ifndef FS_HEAL_INVENTORY_H
#define FS_HEAL_INVENTORY_H

#include "fs/heal/heal.h"

struct inventory_counts {
    uint64_t strays;  /* Shards that no row names. They are buried, if the volume is writable. */
    uint64_t unknown; /* Files among the shards that are none. They are left alone. */
};

/* List these members, and those that have not been since they came up, and note the shards that are
 * missing or of the wrong length. `out` may be NULL. */
int inventory_take(struct heal *heal, uint64_t slots, struct inventory_counts *out);

/* The same, but if another scan goes on for long, leave it at that. */
int inventory_take_unless_busy(struct heal *heal, uint64_t slots);

#endif
