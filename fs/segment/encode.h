/* Encoding a segment, and writing its shards to members. */
#ifndef FS_SEGMENT_ENCODE_H
#define FS_SEGMENT_ENCODE_H

#include "fs/base/buf.h"
#include "fs/format/layout.h"
#include "fs/format/packing.h"
#include "fs/members/place.h"
#include "fs/members/table.h"
#include "fs/node/node.h"
#include "fs/segment/segment.h"

/* Shards that are durable, and that no row names yet. */
struct written {
    struct segment segment;
    uint64_t absent;   /* Shards that were not written, for want of members. */
    uint64_t attaches; /* The count of attaches before the first of them was written. */
    struct frame_table table;
};

/* Encode the stored bytes and write them, going around members that fail. -ENOSPC
 * or -EIO if that cannot be done, and then no shard is left that we could remove. */
int encode_segment(struct segment_io *segments, uint64_t id, const struct packed *packed,
                   enum placement how, struct written *out);

/* One attempt at the same, in two steps, so that several segments can share their syncs. A segment
 * is staged once the members have taken its shards, and its parity is then free. After a failure
 * of either step no shard is left that we could remove, and the caller, who must have kept the
 * data, goes on with encode_segment. */
struct staged;

int encode_stage(struct segment_io *segments, uint64_t id, const struct packed *packed,
                 struct staged **out);

/* Both free `staged`. The second is for a volume that is being closed, and leaves strays. */
int encode_sync(struct segment_io *segments, struct staged *staged, struct written *out);
void encode_abandon(struct staged *staged);

/* Write one shard's file to the member that `segment` names for it. */
struct node_io *encode_put_shard(const struct segment *segment, unsigned index,
                                 struct member_ref ref, const struct slice *parts, unsigned count);

/* Take note of the shards that may be absent all the same. catalog_install calls it. */
void encode_note_unwritten(struct segment_io *segments, const struct written *written);

#endif
