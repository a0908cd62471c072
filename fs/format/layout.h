/* Where a segment's bytes lie, and the form of its shards. Pure: no I/O and no locks. */
#ifndef FS_FORMAT_LAYOUT_H
#define FS_FORMAT_LAYOUT_H

#include "codec/piggyback.h"
#include "fs/base/bytes.h"
#include "fs/base/util.h"
#include "fs/format/framing.h"
#include "fs/format/shape.h"
#include "fs/node/node.h"
#include "meta/segment.h"

#define BLOCK_BYTES UINT64_C(4096) /* What one checksum covers, and what is padded to. */
#define SEGMENT_BYTES_MAX (128 * MIB)
#define SHARD_PREFIX "shards/"
#define SHARD_DIRECTORIES NODE_SHARD_DIRECTORIES

/* A sealed segment: its id and length, and its layout, which is all that is needed to find its
 * shards and to check them. */
struct segment {
    uint64_t id;
    uint64_t length; /* Of its stored bytes. Its row's is segment_plain_length. */
    uint32_t salt;   /* New for each encoding, so that a name never stands for other bytes. */
    struct store_shape shape;
    uint32_t sub_bytes;          /* The length of a sub-chunk. */
    uint8_t slot[PB_MAX_SHARDS]; /* The member that holds each shard. No two are the same. */
    uint32_t sum[PB_MAX_SHARDS]; /* Of each shard's checksum table, from encode time. */
    struct framing framing;
};

/* One shard of one encoding of a segment, on one member. All but `slot` is in its file's name. */
struct shard_id {
    uint64_t segment;
    uint32_t salt;
    uint8_t index, slot;
};

static inline uint64_t segment_plain_length(const struct segment *segment)
{
    return framing_is_present(&segment->framing) ? segment->framing.plain_length : segment->length;
}

static inline unsigned segment_width(const struct segment *segment)
{
    return segment->shape.k + segment->shape.r;
}

/* A shard's file is its head, then its payload, padded to whole blocks. */
static inline uint64_t shard_payload_bytes(const struct segment *segment)
{
    return (uint64_t)segment->shape.alpha * segment->sub_bytes;
}

uint64_t layout_head_bytes(uint64_t payload_bytes);
uint64_t shard_head_bytes(const struct segment *segment);
uint64_t shard_file_bytes(const struct segment *segment);

/* `shard_bytes`, or less if a segment of k + r such shards would take too much memory. */
uint64_t layout_shard_limit(unsigned k, unsigned r, uint64_t shard_bytes);

/* The shortest sub-chunk with which `shape` holds `length` bytes. */
uint32_t layout_sub_bytes(const struct store_shape *shape, uint64_t length);

uint64_t segment_slots(const struct segment *segment); /* As a set of members. */

bool shape_equal(const struct store_shape *a, const struct store_shape *b);
void shape_write(struct writer *out, const struct store_shape *shape);
void shape_read(struct reader *in, struct store_shape *shape); /* An impossible one is bad. */

/* The id, the plain length and the layout, up to its frame table. A read that is not consistent is
 * bad. */
void segment_write_to(struct writer *out, const struct segment *segment);
void segment_read_from(struct reader *in, struct segment *segment);

void segment_to_row(const struct segment *segment, const struct frame_table *table,
                    struct meta_segment *row);
int segment_from_row(const struct meta_segment *row, struct segment *segment); /* Or -EUCLEAN. */

/* The same, and `table` is filled in if the segment has one. */
int segment_and_table_from_row(const struct meta_segment *row, struct segment *segment,
                               struct frame_table *table);

/* The most stored bytes that the live ones of a sealed row take, and never more than it has.
 * `segment` is that row's. */
uint64_t segment_live_stored_bytes(const struct meta_segment *row, const struct segment *segment);

/* Which directory of a node a segment's shard lies in, and which one "shards/XX/" names, or -1. */
unsigned shard_directory(uint64_t segment);
int shard_parse_directory(const char *name);
void shard_directory_name(unsigned directory, char name[NODE_NAME_BYTES]);

/* The lowest id from `segment` on whose shards lie in that directory; 0 if there is none. */
uint64_t shard_directory_next_id(unsigned directory, uint64_t segment);

struct shard_id shard_id_of(const struct segment *segment, unsigned index);
void shard_name(struct shard_id shard, char name[NODE_NAME_BYTES]);
bool shard_parse_name(const char *name, struct shard_id *out); /* Leaves `slot` alone. */

/* What each of the segment's shards adds to the digest of its directory. */
void shard_digests(const struct segment *segment, uint64_t digests[PB_MAX_SHARDS]);

/* Whether the segment's layout has that very shard on that node. */
bool segment_holds(const struct segment *segment, struct shard_id shard);

/* Fill in the head for a padded payload, and return the shard's sum. */
uint32_t shard_make_head(uint64_t volume, const struct segment *segment, unsigned index,
                         const uint8_t *payload, uint8_t *head);

/* Check `len` bytes of whole blocks, which stand at `offset` of the payload, against the head. */
bool shard_verify(uint64_t volume, const struct segment *segment, unsigned index,
                  const uint8_t *head, uint64_t offset, const uint8_t *blocks, uint64_t len);

/* Whether the head describes that shard, and its table has the sum from encode time. */
bool shard_head_sound(uint64_t volume, const struct segment *segment, unsigned index,
                      const uint8_t *head);

/* The volume that a shard's first block names; 0 if it is no shard, or damaged. */
uint64_t shard_volume(const uint8_t *data, size_t len);

#endif
