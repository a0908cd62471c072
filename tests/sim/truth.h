/* What the disks really hold of the open volume. This looks at them directly, and makes no call
 * that a fault could meet or that the volume could learn from. */
#ifndef TESTS_SIM_TRUTH_H
#define TESTS_SIM_TRUTH_H

#include "fs/format/layout.h"
#include "tests/sim/disk.h"

/* The segment or journal record that survives the fewest further losses. */
struct weakest {
    int margin;       /* How many it survives. Negative if it is lost already. */
    uint64_t holders; /* The slots that have a sound shard or copy of it. */
    char what[64];
};

/* The slots of members whose damage the volume could not know of when the clock showed `now_ms`. */
uint64_t truth_excused_slots(uint64_t now_ms);

/* Whatever should be on the `excused` slots is taken to be there. */
struct weakest truth_find_weakest(uint64_t excused);

struct segment_list {
    struct segment *segments;
    size_t count;
};

/* The sealed segments that files point to. The caller frees `segments`. */
struct segment_list truth_live_segments(void);

/* The file that stands under the shard's name on its node, sound or not; or NULL. */
struct inode *truth_shard_file(const struct segment *segment, unsigned index);

#endif
