/* Which parts of which files have been written out of order, or beside other files, so that
 * defragmenting need not search for them. This is kept in memory only, under the rows' lock.
 *
 * A region is a range of a file that is as long as a full segment, and starts at a multiple of
 * that length. */
#ifndef FS_STORE_REGIONS_H
#define FS_STORE_REGIONS_H

#include "fs/base/map.h"
#include "meta/segment.h"

/* With this many noted, further ones are left to `rebalance`. They cover 4 TiB on spinning disks.
 */
#define REGIONS_MAX 65536

/* Starts zeroed. */
struct regions {
    struct map written;          /* From a region's key to the bytes that were written there. */
    uint64_t region_bytes;       /* What the keys go by. */
    uint64_t last_ino, last_end; /* Where the last write ended. */
    uint64_t last_ms;            /* When it was made; 0 if there has been none. */
};

/* A user has written this extent. `had_bytes` is how much data the file held before. */
void regions_note_write(struct regions *regions, uint64_t region_bytes,
                        const struct meta_extent *extent, uint64_t had_bytes);

/* Keys sort by file, and then by place in the file. */
uint64_t region_ino(uint64_t key);
uint64_t region_index(uint64_t key);

#endif
