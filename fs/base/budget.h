/* The daemon's memory for file data, and who may use how much of it. With long shards one segment
 * takes a fifth of it, so fixed limits for each part would either starve a writer who is alone, or
 * together pass the 512 MiB that the daemon promises to stay under.
 *
 * Each part has a share, and may also use what the parts that are resting leave free. When one of
 * those starts work again, the borrower's limit falls at once, and it takes no more until it is
 * under that. Nothing here waits or locks. A part that holds nothing may always take enough for one
 * piece of work, whatever its limit. */
#ifndef FS_BASE_BUDGET_H
#define FS_BASE_BUDGET_H

#include "fs/base/util.h"

#include <stdint.h>

/* SQLite's cache and the rest of the daemon take under 80 MiB beside this. */
#define BUDGET_BYTES (432 * MIB)

enum budget_part {
    BUDGET_WRITES,  /* Segments that are not sealed yet, and their parity. */
    BUDGET_READS,   /* The cache of shards. */
    BUDGET_HEALING, /* Repair, scrub, moving and compaction. */
    BUDGET_PARTS,
};

/* The part now holds this many bytes more, or fewer. */
void budget_take(enum budget_part part, uint64_t bytes);
void budget_give(enum budget_part part, uint64_t bytes);
uint64_t budget_held(enum budget_part part);

/* The most that the part should hold now. Asking shows that it is at work, and so calls back what
 * the others have borrowed of its share. */
uint64_t budget_limit(enum budget_part part);

#endif
