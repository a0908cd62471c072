#include "fs/store/regions.h"

#include "fs/base/clock.h"
#include "fs/base/map.h"
#include "fs/base/util.h"

/* A key is an inode's number above the region's index. The few that do not fit are not noted. */
#define INDEX_BITS 24

uint64_t region_ino(uint64_t key)
{
    return key >> INDEX_BITS;
}

uint64_t region_index(uint64_t key)
{
    return key & low_bits(INDEX_BITS);
}

void regions_note_write(struct regions *regions, uint64_t region_bytes,
                        const struct meta_extent *extent, uint64_t had_bytes)
{
    bool continues = extent->ino == regions->last_ino && extent->start == regions->last_end;

    regions->last_ino = extent->ino;
    regions->last_end = extent->start + extent->length;
    regions->last_ms = clock_ms();
    if (region_bytes != regions->region_bytes) {
        map_clear(&regions->written);
        regions->region_bytes = region_bytes;
    }
    if (region_bytes == 0)
        return;

    uint64_t index = extent->start / region_bytes, key = extent->ino << INDEX_BITS | index;
    if (region_ino(key) != extent->ino || region_index(key) != index)
        return;

    /* Files that are written one after another, each from start to end, never get an entry. */
    uint64_t written = map_get(&regions->written, key);
    bool scatters = had_bytes > 0 && !continues;
    if (written > 0 || (scatters && regions->written.count < REGIONS_MAX))
        map_set(&regions->written, key, written + extent->length);
}
