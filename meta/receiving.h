/* A stream that has been received in part.
 *
 * The live tree is then half changed. A *hidden* snapshot, which has no name, holds it as it was.
 * Restoring that one undoes the receive, and meta_restore_end then forgets both. */
#ifndef META_RECEIVING_H
#define META_RECEIVING_H

#include "meta/snapshot.h"

/* Which stream, and a place in it: all inodes below `ino` have come, and its bytes below `offset`.
 */
struct meta_stream_place {
    uint8_t id[META_SNAPSHOT_ID_BYTES];
    uint8_t from_id[META_SNAPSHOT_ID_BYTES]; /* Zeros in a full stream. */
    uint64_t ino, offset;
};

struct meta_receiving {
    uint64_t undo_view; /* That of the hidden snapshot; 0 if no receive is unfinished. */
    struct meta_stream_place place;
};

int meta_receiving_get(struct meta *meta, struct meta_receiving *out);

/* None may be unfinished. -EOVERFLOW as in meta_snapshot_add. */
int meta_receiving_begin(struct meta *meta, const struct meta_stream_place *place);

int meta_receiving_advance(struct meta *meta, uint64_t ino, uint64_t offset);

/* The tree is whole: keep it, as this snapshot, whose number is set. */
int meta_receiving_end(struct meta *meta, struct meta_snapshot *snapshot);

#endif
