/* Counting, and putting right, what is wrong on the nodes. Scrub and fsck share this. */
#ifndef FS_HEAL_SCRUB_H
#define FS_HEAL_SCRUB_H

#include "fs/heal/heal.h"

/* Flags for scrub_count_faults. */
enum {
    SCRUB_STRICT = 1, /* Also count what a crash leaves behind, such as strays. */
    SCRUB_QUIET = 2,  /* Do not log the faults. */
};

/* Count the faults of members, labels, roots, journal copies and listed shards, and log them. It
 * changes nothing on the nodes. `lost` may be NULL. */
int scrub_count_faults(struct heal *heal, unsigned flags, uint64_t *faults,
                       struct heal_paths *lost);

/* Put those right, as far as that can be done. */
int scrub_fix(struct heal *heal, const struct heal_progress *progress);

enum scrub_start {
    SCRUB_FROM_START,
    SCRUB_FROM_CURSOR, /* Go on where the last scrub stopped, and keep its cursor up to date. */
};

/* Read every shard, repairing if the volume is writable. Adds the faults that were not known to
 * *found, and those that no later count can see, and that remain, to *unfixed. */
int scrub_verify(struct heal *heal, enum scrub_start start, const struct heal_progress *progress,
                 uint64_t *found, uint64_t *unfixed);

#endif
