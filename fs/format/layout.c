/* The stored forms of a segment's layout, of a shard's name and of a shard's head. A head is a
 * descriptor, which says what the shard is, and then a table with a checksum for each block of the
 * payload. docs/format.md gives the bytes. What is read here may be damaged, so all of it is
 * checked. */
#include "fs/format/layout.h"

#include "codec/piggyback.h"
#include "fs/base/bytes.h"
#include "fs/base/util.h"
#include "fs/format/shape.h"
#include "fs/node/node.h"
#include "meta/meta.h"
#include "meta/segment.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define SHARD_MAGIC "PIGGYSHD"
#define SHARD_VERSION 1 /* In every format of volume. */
#define DESCRIPTOR_BYTES 128
/* All shards of a segment. Writing and healing must each fit one into their share of memory. */
#define CODEWORD_BYTES_MAX (168 * MIB)

#define ALPHA_MAX 4096 /* A stored shape with more sub-chunks is taken for damage. */
#define CRC_BYTES 4
#define FRAMING_FOLLOWS BIT(31) /* Added to the stored `sub_bytes`. */

_Static_assert(SEGMENT_BYTES_MAX <= FRAME_TABLE_ENTRIES_MAX * (uint64_t)FRAME_BYTES_MAX,
               "any segment can be compressed");
_Static_assert(META_LAYOUT_BYTES >= 512 + FRAME_TABLE_ENTRIES_MAX * FRAME_TABLE_ENTRY_BYTES,
               "a row has room for the longest table");

/* Where the descriptor's fields lie. The magic word comes first, and the gaps are zero. */
enum {
    VERSION_AT = 8,
    SALT_AT = 12,
    VOLUME_AT = 16,
    ID_AT = 24,
    LENGTH_AT = 32,
    SUB_BYTES_AT = 40,
    ALPHA_AT = 44,
    K_AT = 46,
    R_AT = 47,
    CODE_AT = 48,
    INDEX_AT = 64,
    CRC_AT = DESCRIPTOR_BYTES - CRC_BYTES,
};

static uint64_t block_count(const struct segment *segment)
{
    return div_up(shard_payload_bytes(segment), BLOCK_BYTES);
}

uint64_t layout_head_bytes(uint64_t payload_bytes)
{
    return round_up(DESCRIPTOR_BYTES + CRC_BYTES * div_up(payload_bytes, BLOCK_BYTES), BLOCK_BYTES);
}

uint64_t shard_head_bytes(const struct segment *segment)
{
    return layout_head_bytes(shard_payload_bytes(segment));
}

uint64_t shard_file_bytes(const struct segment *segment)
{
    return shard_head_bytes(segment) + block_count(segment) * BLOCK_BYTES;
}

/* Sub-chunks of whole blocks let a repair read nothing extra, but would pad a short segment. */
uint64_t layout_shard_limit(unsigned k, unsigned r, uint64_t shard_bytes)
{
    return min_u64(shard_bytes, min_u64(CODEWORD_BYTES_MAX / (k + r), SEGMENT_BYTES_MAX / k));
}

uint32_t layout_sub_bytes(const struct store_shape *shape, uint64_t length)
{
    uint64_t least = div_up(length, (uint64_t)shape->k * shape->alpha);
    return (uint32_t)round_up(least, least >= 128 * KIB ? BLOCK_BYTES : 64);
}

uint64_t segment_slots(const struct segment *segment)
{
    uint64_t slots = 0;

    for (unsigned i = 0; i < segment_width(segment); i++)
        slots |= BIT(segment->slot[i]);
    return slots;
}

bool shape_equal(const struct store_shape *a, const struct store_shape *b)
{
    return a->k == b->k && a->r == b->r && a->alpha == b->alpha && strcmp(a->code, b->code) == 0;
}

void shape_write(struct writer *out, const struct store_shape *shape)
{
    write_uint(out, shape->k, 1);
    write_uint(out, shape->r, 1);
    write_uint(out, shape->alpha, 2);
    write_text(out, shape->code);
}

void shape_read(struct reader *in, struct store_shape *shape)
{
    shape->k = (unsigned)read_uint(in, 1);
    shape->r = (unsigned)read_uint(in, 1);
    shape->alpha = (unsigned)read_uint(in, 2);
    read_text(in, shape->code, sizeof shape->code);
    if (!shape->k || !shape->r || shape->k + shape->r > PB_MAX_SHARDS || !shape->alpha ||
        shape->alpha > ALPHA_MAX)
        in->bad = true;
}

static void write_layout(struct writer *out, const struct segment *segment)
{
    bool framed = framing_is_present(&segment->framing);

    write_uint(out, segment->salt, 4);
    shape_write(out, &segment->shape);
    write_uint(out, framed ? segment->sub_bytes | FRAMING_FOLLOWS : segment->sub_bytes, 4);
    for (unsigned i = 0; i < segment_width(segment); i++) {
        write_uint(out, segment->slot[i], 1);
        write_uint(out, segment->sum[i], 4);
    }
    if (framed)
        framing_write(out, &segment->framing, segment->length);
}

/* Whether the encoder could have made this segment. Offsets are worked out from these fields later,
 * with no further check. The shape and the slots are known to be in range. */
static bool is_consistent(const struct segment *segment)
{
    if (!segment->id || segment->id > INT64_MAX)
        return false;
    if (!segment->length || segment->length > SEGMENT_BYTES_MAX)
        return false;
    if (segment->sub_bytes != layout_sub_bytes(&segment->shape, segment->length))
        return false;
    return bit_count(segment_slots(segment)) == segment_width(segment); /* No member has two. */
}

/* A row keeps the id, which the caller has set, and the plain length in columns of their own. */
static void read_layout(struct reader *in, struct segment *segment, uint64_t plain_length)
{
    segment->salt = (uint32_t)read_uint(in, 4);
    shape_read(in, &segment->shape);
    uint64_t sub_bytes = read_uint(in, 4);
    segment->sub_bytes = (uint32_t)(sub_bytes & ~FRAMING_FOLLOWS);
    for (unsigned i = 0; !in->bad && i < segment_width(segment); i++) {
        segment->slot[i] = (uint8_t)read_uint(in, 1);
        segment->sum[i] = (uint32_t)read_uint(in, 4);
        if (segment->slot[i] >= STORE_MAX_NODES)
            in->bad = true;
    }
    segment->length = plain_length;
    segment->framing = (struct framing){0};
    if (plain_length > SEGMENT_BYTES_MAX)
        in->bad = true;
    if (!in->bad && (sub_bytes & FRAMING_FOLLOWS)) {
        segment->framing.plain_length = (uint32_t)plain_length;
        framing_read(in, &segment->framing, &segment->length);
    }
    if (!in->bad && !is_consistent(segment))
        in->bad = true;
}

void segment_write_to(struct writer *out, const struct segment *segment)
{
    write_uint(out, segment->id, 8);
    write_uint(out, segment_plain_length(segment), 8);
    write_layout(out, segment);
}

void segment_read_from(struct reader *in, struct segment *segment)
{
    segment->id = read_uint(in, 8);
    read_layout(in, segment, read_uint(in, 8));
}

void segment_to_row(const struct segment *segment, const struct frame_table *table,
                    struct meta_segment *row)
{
    struct writer out = {0};

    write_layout(&out, segment);
    frame_table_write(&out, &segment->framing, table);
    if (out.len > sizeof row->layout)
        die("a layout does not fit its row");
    row->id = segment->id;
    row->length = segment_plain_length(segment);
    row->layout_len = out.len;
    memcpy(row->layout, out.data, out.len);
    free(out.data);
}

int segment_and_table_from_row(const struct meta_segment *row, struct segment *segment,
                               struct frame_table *table)
{
    struct reader in = {row->layout, row->layout_len, false};

    segment->id = row->id;
    read_layout(&in, segment, row->length);
    frame_table_read(&in, &segment->framing, segment->length, table);
    return in.bad || in.left ? -EUCLEAN : 0;
}

int segment_from_row(const struct meta_segment *row, struct segment *segment)
{
    return segment_and_table_from_row(row, segment, NULL);
}

uint64_t segment_live_stored_bytes(const struct meta_segment *row, const struct segment *segment)
{
    struct frame_table table;
    struct segment again;

    if (row->live >= row->length)
        return segment->length;
    if (!segment->framing.has_table)
        return segment->framing.encrypted
                   ? min_u64(framing_encrypted_length(row->live), segment->length)
                   : row->live;
    if (segment_and_table_from_row(row, &again, &table))
        return segment->length;
    return framing_stored_share(&again.framing, &table, row->live);
}

struct shard_id shard_id_of(const struct segment *segment, unsigned index)
{
    return (struct shard_id){
        .segment = segment->id,
        .salt = segment->salt,
        .index = (uint8_t)index,
        .slot = segment->slot[index],
    };
}

/* 256 segments in a row share a directory, which keeps a small volume's nodes small. */
unsigned shard_directory(uint64_t segment)
{
    return (unsigned)((segment >> 32) + (segment >> 8)) % SHARD_DIRECTORIES;
}

uint64_t shard_directory_next_id(unsigned directory, uint64_t segment)
{
    while (shard_directory(segment) != directory) {
        uint64_t runs_ahead = (directory - shard_directory(segment)) % SHARD_DIRECTORIES;
        uint64_t in_epoch = ((segment & UINT32_MAX) / 256 + runs_ahead) * 256;
        uint64_t epoch = segment >> 32;

        if (in_epoch > UINT32_MAX && epoch == UINT32_MAX)
            return 0;
        segment = in_epoch > UINT32_MAX ? (epoch + 1) << 32 : epoch << 32 | in_epoch;
    }
    return segment;
}

void shard_directory_name(unsigned directory, char name[NODE_NAME_BYTES])
{
    snprintf(name, NODE_NAME_BYTES, SHARD_PREFIX "%02x/", directory);
}

int shard_parse_directory(const char *name)
{
    if (strncmp(name, SHARD_PREFIX, strlen(SHARD_PREFIX)) != 0)
        return -1;
    const char *digits = name + strlen(SHARD_PREFIX);
    if (!isxdigit((unsigned char)digits[0]) || !isxdigit((unsigned char)digits[1]) ||
        strcmp(digits + 2, "/") != 0)
        return -1;
    return (int)strtoul(digits, NULL, 16);
}

void shard_name(struct shard_id shard, char name[NODE_NAME_BYTES])
{
    snprintf(name, NODE_NAME_BYTES, SHARD_PREFIX "%02x/%016" PRIx64 "-%08" PRIx32 ".%02u",
             shard_directory(shard.segment), shard.segment, shard.salt, shard.index);
}

/* The fields are taken leniently, and the name is then made again from them. So only our own
 * spelling is accepted, and no stranger's file is taken for a shard. */
bool shard_parse_name(const char *name, struct shard_id *out)
{
    const size_t id_at = strlen(SHARD_PREFIX "XX/");
    const size_t salt_at = id_at + 16 + strlen("-");
    const size_t index_at = salt_at + 8 + strlen(".");
    char again[NODE_NAME_BYTES];

    if (strlen(name) != index_at + 2)
        return false;
    out->segment = strtoull(name + id_at, NULL, 16);
    out->salt = (uint32_t)strtoul(name + salt_at, NULL, 16);
    out->index = (uint8_t)strtoul(name + index_at, NULL, 10);
    shard_name(*out, again);
    return out->segment && out->index < PB_MAX_SHARDS && strcmp(name, again) == 0;
}

/* The names differ only in their last two digits, and counting millions of rows calls this. */
void shard_digests(const struct segment *segment, uint64_t digests[PB_MAX_SHARDS])
{
    uint64_t bytes = shard_file_bytes(segment);
    char name[NODE_NAME_BYTES];

    shard_name(shard_id_of(segment, 0), name);
    char *index = name + strlen(name) - 2;
    for (unsigned i = 0; i < segment_width(segment); i++) {
        index[0] = (char)('0' + i / 10);
        index[1] = (char)('0' + i % 10);
        digests[i] = object_digest(name, bytes);
    }
}

bool segment_holds(const struct segment *segment, struct shard_id shard)
{
    return segment->id == shard.segment && segment->salt == shard.salt &&
           shard.index < segment_width(segment) && segment->slot[shard.index] == shard.slot;
}

static void make_descriptor(uint64_t volume, const struct segment *segment, unsigned index,
                            uint8_t out[DESCRIPTOR_BYTES])
{
    memset(out, 0, DESCRIPTOR_BYTES);
    memcpy(out, SHARD_MAGIC, sizeof SHARD_MAGIC - 1);
    bytes_store(out + VERSION_AT, SHARD_VERSION, 4);
    bytes_store(out + SALT_AT, segment->salt, 4);
    bytes_store(out + VOLUME_AT, volume, 8);
    bytes_store(out + ID_AT, segment->id, 8);
    bytes_store(out + LENGTH_AT, segment->length, 8);
    bytes_store(out + SUB_BYTES_AT, segment->sub_bytes, 4);
    bytes_store(out + ALPHA_AT, segment->shape.alpha, 2);
    out[K_AT] = (uint8_t)segment->shape.k;
    out[R_AT] = (uint8_t)segment->shape.r;
    memcpy(out + CODE_AT, segment->shape.code, strnlen(segment->shape.code, STORE_CODE_NAME_BYTES));
    out[INDEX_AT] = (uint8_t)index;
    bytes_store(out + CRC_AT, crc32c(0, out, CRC_AT), 4);
}

/* The checksum takes in where the block belongs. So a block that a disk wrote to the wrong place
 * fails, even if its entry in the table went with it. */
static uint32_t block_crc(uint64_t volume, const struct segment *segment, unsigned index,
                          uint64_t block, const uint8_t *data)
{
    uint8_t place[28];

    bytes_store(place, volume, 8);
    bytes_store(place + 8, segment->id, 8);
    bytes_store(place + 16, segment->salt, 4);
    bytes_store(place + 20, index, 4);
    bytes_store(place + 24, block, 4);
    return crc32c(crc32c(0, place, sizeof place), data, BLOCK_BYTES);
}

/* A shard's sum. It covers the table, and through that the whole payload. */
static uint32_t table_sum(const struct segment *segment, const uint8_t *head)
{
    return crc32c(0, head + DESCRIPTOR_BYTES, shard_head_bytes(segment) - DESCRIPTOR_BYTES);
}

uint32_t shard_make_head(uint64_t volume, const struct segment *segment, unsigned index,
                         const uint8_t *payload, uint8_t *head)
{
    uint64_t blocks = block_count(segment);

    memset(head, 0, shard_head_bytes(segment));
    make_descriptor(volume, segment, index, head);
    for (uint64_t block = 0; block < blocks; block++)
        bytes_store(head + DESCRIPTOR_BYTES + CRC_BYTES * block,
                    block_crc(volume, segment, index, block, payload + block * BLOCK_BYTES), 4);
    return table_sum(segment, head);
}

bool shard_verify(uint64_t volume, const struct segment *segment, unsigned index,
                  const uint8_t *head, uint64_t offset, const uint8_t *blocks, uint64_t len)
{
    for (uint64_t at = 0; at < len; at += BLOCK_BYTES) {
        uint64_t block = (offset + at) / BLOCK_BYTES;
        if (bytes_load(head + DESCRIPTOR_BYTES + CRC_BYTES * block, 4) !=
            block_crc(volume, segment, index, block, blocks + at))
            return false;
    }
    return true;
}

bool shard_head_sound(uint64_t volume, const struct segment *segment, unsigned index,
                      const uint8_t *head)
{
    uint8_t expected[DESCRIPTOR_BYTES];

    make_descriptor(volume, segment, index, expected);
    return memcmp(head, expected, sizeof expected) == 0 &&
           table_sum(segment, head) == segment->sum[index];
}

uint64_t shard_volume(const uint8_t *data, size_t len)
{
    if (len < DESCRIPTOR_BYTES || memcmp(data, SHARD_MAGIC, sizeof SHARD_MAGIC - 1) != 0 ||
        bytes_load(data + CRC_AT, 4) != crc32c(0, data, CRC_AT))
        return 0;
    return bytes_load(data + VOLUME_AT, 8);
}
