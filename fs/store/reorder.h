/* Ordering the bytes of a segment by file, while it is still in memory. Files that are written side
 * by side, or out of order, then reach the disks in long runs, and in few extents.
 *
 * Only the extents change at first. The bytes stay where they are in the buffer, and `moves` tells
 * where that is, until the sealer copies them into order without the lock.
 *
 * All of these are called with the rows' lock held. */
#ifndef FS_STORE_REORDER_H
#define FS_STORE_REORDER_H

#include "fs/store/moves.h"
#include "meta/segment.h"

struct unsealed;

/* Part of an unsealed segment. Starts zeroed. */
struct reorder {
    struct moves moves;
    uint64_t pinned; /* Bytes below this keep their places. The later ones are *loose*. */
    bool ended;      /* Nothing more will be moved. */

    /* About how many extents the pinned and the loose bytes have. */
    unsigned pinned_extents, loose_extents;
    bool out_of_order;           /* The loose ones are. */
    uint64_t last_ino, last_end; /* Where the last write ended. */
};

/* This extent names bytes that have just been appended. */
void reorder_note_write(struct unsealed *unsealed, const struct meta_extent *extent);

/* Order the loose bytes, if that is worth it. Call it before the rows' changes are cut. */
void reorder_loose_bytes(struct unsealed *unsealed);

/* A cut's rows, a snapshot or a clone may name any of its bytes so far. */
void reorder_pin(struct unsealed *unsealed);

/* It is about to be given to a sealer: order it for the last time. */
void reorder_end(struct unsealed *unsealed);

/* For the sealer, before it encodes a segment that has moves. Gives up the lock while it copies the
 * bytes to a second buffer, which then takes the place of the first. */
void reorder_copy_into_order(struct unsealed *unsealed);

#endif
