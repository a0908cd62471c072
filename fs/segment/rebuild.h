/* Making whole shard files from the others, with the fewest reads. It is done in steps, so that a
 * repair can set memory aside first, and start many segments' reads in order. */
#ifndef FS_SEGMENT_REBUILD_H
#define FS_SEGMENT_REBUILD_H

#include "codec/piggyback.h"
#include "fs/base/buf.h"
#include "fs/format/layout.h"
#include "fs/segment/gather.h"
#include "fs/segment/segment.h"

/* Whole shard files in memory. Starts zeroed. */
struct shards {
    struct buf *files[PB_MAX_SHARDS];
};

void shards_release(struct shards *shards);

/* Pad a decoded payload and give it its head. The new checksums would fit wrong bytes as well as
 * right ones, so their sum has to equal the one from encode time: returns whether it does. */
bool shard_finish_file(struct segment_io *segments, const struct segment *segment, unsigned index,
                       uint8_t *file);

/* Log that it does not. Returns -EDOM. */
int shard_fail_sum(const struct segment *segment, unsigned index);

struct rebuild {
    struct gather helpers; /* What is read. The caller may start it, and see its counts. */

    uint64_t wanted;
    const uint8_t *const *at_hand;
    uint64_t failed;     /* Helpers that could not be read, or were damaged. */
    pb_plan *plan;       /* NULL if too few shards are whole. */
    bool decoded;        /* The plan has been run, and has given a shard that fails its sum: */
    unsigned mismatched; /* this one. */
};

/* Choose the helpers, and read nothing yet. `at_hand` may be NULL, or give for each shard its
 * verified payload or NULL; those are not read. It and `segment` must last until rebuild_release.
 */
void rebuild_plan(struct rebuild *rebuild, struct segment_io *segments,
                  const struct segment *segment, uint64_t wanted, const uint8_t *const *at_hand);

/* Read those helpers, and decode. Returns whether that has given shards that match their sums. */
bool rebuild_as_planned(struct rebuild *rebuild, struct shards *into);

/* If not: find the bad helpers, and go around them. That may hold as much as all of the segment's
 * shards. -EIO if too much is lost, and -EDOM if no choice of helpers matches the sums. */
int rebuild_around_damage(struct rebuild *rebuild, struct shards *into);

/* Free the helpers' bytes. */
void rebuild_release(struct rebuild *rebuild);

#endif
