/* A volume's plain bytes on their way into segments and out of them. Every writer and every reader
 * of plain bytes passes through here; repair, moving and recoding work on stored bytes, and do not.
 * Nothing here is cached. The caller keeps the segment's shards from being deleted. */
#ifndef FS_SEGMENT_PLAIN_H
#define FS_SEGMENT_PLAIN_H

#include "fs/base/buf.h"
#include "fs/base/ids.h"
#include "fs/format/frame_cipher.h"
#include "fs/format/layout.h"
#include "fs/format/packing.h"
#include "fs/segment/fetch.h"
#include "fs/segment/segment.h"

/* The level at which files' bytes are compressed from now on; 0 for not at all. */
void plain_set_level(struct segment_io *segments, unsigned level);
unsigned plain_level(struct segment_io *segments);

/* As pack_frames, for the segment with this id, and encrypted if the volume is. */
void plain_pack(struct segment_io *segments, uint64_t id, struct buf *plain, uint64_t length,
                unsigned level, struct packed *out);

/* What that holds beside a segment of `length` plain bytes, at most. */
uint64_t plain_packing_bytes(struct segment_io *segments, unsigned level, uint64_t length);

/* As unpack_frame, for stored bytes that have passed their checksums. A frame that fails is damage:
 * it is logged and noted, and gives -EBADMSG. One that fails its tag is first rebuilt from other
 * shards, if it can be. `key` is kept from one call to the next, and then released. */
int plain_unpack(struct segment_io *segments, const struct segment *segment, struct frame_key *key,
                 const struct frame_place *place, const uint8_t *stored, uint8_t *plain);

/* A run of a segment's plain bytes, and where it is to go. */
struct plain_run {
    uint64_t start, len;
    uint8_t *out;
};

/* Read runs that are in order, are not empty and do not overlap, with one call of `fetch` for all
 * the stored bytes from the first to the last. -EIO if any is lost, and -EBADMSG as above. */
int plain_fetch(struct segment_io *segments, const struct segment *segment,
                const struct frame_table *table, const struct plain_run *runs, size_t count,
                fetcher *fetch);

/* Unpack every frame of a segment, given the payloads of its data shards. -EBADMSG as above, and
 * -EDOM if some frame passes its tag only when it is rebuilt from other shards. */
int plain_check(struct segment_io *segments, const struct segment *segment,
                const struct frame_table *table, uint8_t *const payloads[]);

/* Check the tag of every frame in all the stored bytes of a segment, and put right those that fail.
 * Without encryption it does nothing. -EBADMSG as above. */
int plain_mend_stored(struct segment_io *segments, const struct segment *segment,
                      const struct frame_table *table, uint8_t *stored);

/* Whether a frame of the segment has failed since the volume was opened, and which segments that is
 * so of. */
bool plain_has_bad_frame(struct segment_io *segments, uint64_t segment);
void plain_find_bad_frames(struct segment_io *segments, struct id_ranges *out);

/* The segment is gone, or all of its frames have been found sound. */
void plain_forget_bad_frames(struct segment_io *segments, uint64_t segment);

#endif
