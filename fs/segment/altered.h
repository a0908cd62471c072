/* Getting a frame back that has failed its tag although its shards pass their checksums. Whoever
 * alters a shard can mend those, so only the tag tells which bytes are right. */
#ifndef FS_SEGMENT_ALTERED_H
#define FS_SEGMENT_ALTERED_H

#include "fs/format/frame_cipher.h"
#include "fs/format/layout.h"
#include "fs/segment/segment.h"

/* Rebuild the frame without each shard in turn, and then without several, until it passes. Then
 * `stored` has its true bytes, `packed` what decrypt_frame gives, and the damage of each data shard
 * that holds other bytes has been noted. -EBADMSG, with no message, if nothing passes. */
int altered_recover(struct segment_io *segments, const struct segment *segment,
                    const struct frame_key *key, const struct frame_place *place, uint8_t *stored,
                    uint8_t *packed);

/* Log that the shard has been altered, and note its damage, unless that is known. */
void altered_note(struct segment_io *segments, const struct segment *segment, unsigned index);

#endif
