/* The one way from a segment's plain bytes to its stored bytes, and the one way back. No I/O and no
 * locks. */
#ifndef FS_FORMAT_PACKING_H
#define FS_FORMAT_PACKING_H

#include "fs/base/buf.h"
#include "fs/format/framing.h"

/* A segment's stored bytes, ready to be erasure coded. */
struct packed {
    struct buf *data; /* A reference, for packed_release. */
    uint64_t length;
    struct framing framing;
    struct frame_table table;
};

/* Pack the first `length` bytes of `plain`, which must not change while *out is in use. Level 0
 * compresses nothing. This may take as much memory again as `length`. */
void pack_frames(struct buf *plain, uint64_t length, unsigned level, struct packed *out);
void packed_release(struct packed *packed);

/* Turn the stored bytes of one frame, which may be any bytes, into its plain ones. -EBADMSG if they
 * are not that frame's, and `plain` then holds junk. */
int unpack_frame(const struct frame_place *place, const uint8_t *stored, uint8_t *plain);

#endif
