/* Counting, and mending, what is wrong on the nodes. Scrub and fsck share this. */
#ifndef FS_HEAL_SCRUB_H
#define FS_HEAL_SCRUB_H

#include "fs/heal/heal.h"

/* Count the faults of members, labels, roots, journal copies and listed shards, and log them unless
 * `quiet`. It changes nothing on the nodes. Strays count only if `strict`: a crash leaves some. */
int scrub_count_faults(struct heal *heal, bool strict, bool quiet, uint64_t *faults,
                       struct heal_paths *lost);

/* Mend those, as far as that can be done. */
int scrub_fix(struct heal *heal, const struct heal_progress *progress);

/* Read every shard, mending if the volume is writable. Adds the faults that were not known to
 * *found, and those that no later count can see, and that remain, to *unfixed. */
int scrub_verify(struct heal *heal, bool resumable, const struct heal_progress *progress,
                 uint64_t *found, uint64_t *unfixed);

#endif
