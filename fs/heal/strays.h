/* Shards that a listing has, and that the rows did not put there. */
#ifndef FS_HEAL_STRAYS_H
#define FS_HEAL_STRAYS_H

#include "fs/format/layout.h"
#include "fs/heal/heal.h"

struct inventory_counts {
    uint64_t strays;  /* Shards that no row names. On a writable volume they become garbage. */
    uint64_t unknown; /* Files among the shards that are none. They are left alone. */
};

struct strays {
    struct shard_id *at;
    size_t count;
};

/* Count the strays, and make them garbage if the volume is writable. */
int strays_discard(struct heal *heal, const struct strays *strays, struct inventory_counts *counts);

/* Read the start of a shard's file, and give the volume that it names, or 0 if it names none. */
int strays_read_volume(struct heal *heal, struct shard_id shard, uint64_t *volume);

#endif
