/* Reading parts of one segment's shards, all at once, into no more memory than they take. Say what
 * is wanted, start, and finish; then more may be wanted, and what is held is not read again. */
#ifndef FS_SEGMENT_GATHER_H
#define FS_SEGMENT_GATHER_H

#include "codec/piggyback.h"
#include "fs/base/buf.h"
#include "fs/format/layout.h"
#include "fs/segment/segment.h"

struct span;

/* The caller fills in the first group of fields, and leaves the rest zero. */
struct gather {
    struct segment_io *segments;
    const struct segment *segment;
    bool verifying; /* See damage_note_verified. */

    /* Read through short gaps on spinning disks. A bad sector there then fails the shard. */
    bool sweeping;

    uint64_t read_bytes; /* All that was read from members. */
    uint64_t refused;    /* Shards that a remote node would not give: it gives no part of them. */

    struct span *spans;
    size_t count, started, finished;
};

/* Free all that is held, which leaves it ready for use again. */
void gather_release(struct gather *gather);

/* Free what is held of some shards. No read may be under way. */
void gather_drop(struct gather *gather, uint64_t shards);

/* Want a shard's head, or a range of its payload. Those that touch become one request, if they are
 * wanted one after the other, in the order of the file. */
void gather_want_head(struct gather *gather, unsigned shard);
void gather_want(struct gather *gather, struct pb_range range);

/* Want whole files, heads and all. */
void gather_want_files(struct gather *gather, uint64_t shards);

/* The memory that all that is wanted or held takes. */
uint64_t gather_bytes(const struct gather *gather);

/* Make the requests, in the order in which they were wanted. */
void gather_start(struct gather *gather);

/* Each of these three starts what is still to start, and waits for it all. They return the shards
 * that failed, whose damage has been noted, and of which nothing is held any more. */

/* Check only that the bytes were there. */
uint64_t gather_finish_unverified(struct gather *gather);

/* Check all blocks that are held against their shards' heads, which are read if they are not. */
uint64_t gather_finish(struct gather *gather);

/* The same, and check the heads too, as after gather_want_files. */
uint64_t gather_finish_files(struct gather *gather);

/* Check the heads that happen to be held, and note the damage of those that are not sound. */
void gather_check_heads(struct gather *gather);

/* The bytes of a range that was wanted in one call, or of a part of it. */
uint8_t *gather_range(const struct gather *gather, struct pb_range range);

/* The buffer of a file that is held whole. */
struct buf *gather_file(const struct gather *gather, unsigned shard);

#endif
