/* How a segment's plain bytes, which extents point into, map to its stored bytes, which are erasure
 * coded. The plain bytes are cut into frames of equal length, but for the last, and each is stored
 * alone, after the one before. Pure. */
#ifndef FS_FORMAT_FRAMING_H
#define FS_FORMAT_FRAMING_H

#include "fs/base/bytes.h"
#include "fs/crypt/cipher.h"

#define FRAME_BITS_MIN 12
#define FRAME_BITS_MAX 16
#define FRAME_BITS_ENCRYPTED 14 /* Where none is compressed. */
#define FRAME_BYTES_MAX (1U << FRAME_BITS_MAX)
#define FRAME_STORED_BYTES_MAX (FRAME_BYTES_MAX + CIPHER_TAG_BYTES)
#define FRAME_TABLE_ENTRIES_MAX 2048 /* For the longest segment, in the longest frames. */
#define FRAME_TABLE_ENTRY_BYTES 2
#define COMPRESSION_LEVEL_MAX 19

enum compression_method {
    COMPRESSION_NONE = 0,
    COMPRESSION_ZSTD = 1,
};

/* All zero for a segment that is not cut into frames. */
struct framing {
    uint32_t plain_length;
    uint8_t method, level; /* What was tried on the frames, whether or not any gained by it. */
    uint8_t frame_bits;    /* A frame has 2 to this power of plain bytes. */
    bool has_table;        /* Some frame is compressed, so only a frame_table can find them. */
    bool encrypted;        /* Each frame is, and has a tag after it. */
    uint8_t seed[CIPHER_SEED_BYTES]; /* Of their key. */
};

/* It is kept apart from struct segment, which is copied often. A function that takes one looks at
 * it only if the framing has a table, and may otherwise be given NULL. */
struct frame_table {
    uint32_t stored_ends[FRAME_TABLE_ENTRIES_MAX];
};

/* One frame, among the plain bytes and among the stored ones. */
struct frame_place {
    uint32_t index;
    uint32_t plain_start, plain_len;
    uint32_t stored_start, stored_len;
    bool compressed;
};

struct byte_run {
    uint64_t start, len;
};

static inline bool framing_is_present(const struct framing *framing)
{
    return framing->frame_bits != 0;
}

/* Whether the stored bytes are the plain ones, so that any of them can be read without the rest of
 * its frame. */
static inline bool framing_is_verbatim(const struct framing *framing)
{
    return !framing->has_table && !framing->encrypted;
}

/* The most that `plain_length` bytes take once they are encrypted; and how many fit in that room.
 */
uint64_t framing_encrypted_length(uint64_t plain_length);
uint64_t framing_encrypted_capacity(uint64_t stored_length);

uint32_t framing_count(const struct framing *framing); /* Of frames. */

/* The frame that has the plain byte at `offset`. */
struct frame_place framing_find(const struct framing *framing, const struct frame_table *table,
                                uint64_t offset);

/* The stored bytes that it takes to read a run of plain ones, which is not empty. */
struct byte_run framing_stored_run(const struct framing *framing, const struct frame_table *table,
                                   struct byte_run plain);

/* Where the plain bytes begin whose frames begin at or after that stored offset. */
uint64_t framing_plain_from(const struct framing *framing, const struct frame_table *table,
                            uint64_t stored_offset);

/* The most that `live` of the plain bytes take of the stored ones: what they would if they lay in
 * the frames that compressed worst. It needs a table. */
uint64_t framing_stored_share(const struct framing *framing, const struct frame_table *table,
                              uint64_t live);

/* The stored forms. A read that the packer could not have written is bad. The plain length is kept
 * elsewhere, and the caller of framing_read has set it. */
void framing_write(struct writer *out, const struct framing *framing, uint64_t stored_length);
void framing_read(struct reader *in, struct framing *framing, uint64_t *stored_length);

/* Without a table these write and read nothing. With `table` NULL, the second only checks. */
void frame_table_write(struct writer *out, const struct framing *framing,
                       const struct frame_table *table);
void frame_table_read(struct reader *in, const struct framing *framing, uint64_t stored_length,
                      struct frame_table *table);

#endif
