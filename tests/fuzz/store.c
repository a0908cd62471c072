/* Labels, roots, journal records, segment layouts, frames and shards. What a decoder accepts must
 * encode to the same again. */
#include "tests/fuzz/fuzz.h"

#include "fs/format/frame.h"
#include "fs/format/packing.h"
#include "fs/format/record.h"
#include "fs/format/root.h"

#include <stdlib.h>
#include <string.h>

#define VOLUME UINT64_C(0x1122334455667788)

static struct segment sample_segment(unsigned k, unsigned r, uint64_t length)
{
    struct segment segment = {BIT(32) + k, length, 77, {"pb-all", k, r, 8}, .sub_bytes = 0};

    /* An alpha that is no power of two. */
    if (r == 3)
        segment.shape = (struct store_shape){"pb-radix", k, r, 9};
    segment.sub_bytes = layout_sub_bytes(&segment.shape, length);
    for (unsigned i = 0; i < k + r; i++)
        segment.slot[i] = (uint8_t)((i + 2) % (k + r));
    return segment;
}

/* Three frames, of which the second is raw. */
static struct segment sample_compressed(struct frame_table *table)
{
    struct segment segment = sample_segment(4, 2, FRAME_BYTES_MAX + 1100);

    segment.framing =
        (struct framing){2 * FRAME_BYTES_MAX + 500, COMPRESSION_ZSTD, 3, FRAME_BITS_MAX, true};
    *table = (struct frame_table){{1000, FRAME_BYTES_MAX + 1000, FRAME_BYTES_MAX + 1100}};
    return segment;
}

/* An input is tried as it is, and as the body of a frame of each version, with a right checksum.
 * The frame has no padding, so that a read past its end is caught. */
static void try_framed(const char *magic, const uint8_t *data, size_t len,
                       void (*decode)(const uint8_t *data, size_t len))
{
    struct writer body = {(uint8_t *)data, len, len};
    uint8_t *exact = mem_resize(NULL, FRAME_HEAD_BYTES + len, 1);

    decode(data, len);
    for (unsigned version = FORMAT_1; version <= FORMAT_NEWEST; version++) {
        struct slice frame = frame_wrap(magic, version, VOLUME, &body);
        memcpy(exact, slice_data(frame), FRAME_HEAD_BYTES + len);
        decode(exact, FRAME_HEAD_BYTES + len);
        buf_unref(frame.buf);
    }
    free(exact);
}

static void seed_frame(const char *magic, struct slice framed)
{
    struct frame frame;

    REQUIRE(frame_open(magic, slice_data(framed), framed.len, &frame) == 0);
    fuzz_seed(slice_data(framed), FRAME_HEAD_BYTES + frame.body.left);
    fuzz_seed(frame.body.data, frame.body.left);
    buf_unref(framed.buf);
}

static void require_same_body(struct slice again, const uint8_t *data, size_t len, size_t body_len)
{
    REQUIRE(FRAME_HEAD_BYTES + body_len <= len);
    REQUIRE(memcmp(slice_data(again) + FRAME_HEAD_BYTES, data + FRAME_HEAD_BYTES, body_len) == 0);
    buf_unref(again.buf);
}

static size_t body_len_of(const char *magic, struct slice framed)
{
    struct frame frame;

    REQUIRE(frame_open(magic, slice_data(framed), framed.len, &frame) == 0);
    return frame.body.left;
}

static void decode_label(const uint8_t *data, size_t len)
{
    struct label label;

    if (label_decode(data, len, &label))
        return;
    REQUIRE(label.uuid && label.volume);
    struct slice again = label_encode(label);
    require_same_body(again, data, len, body_len_of(FRAME_LABEL, again));
}

static void run_label(const uint8_t *data, size_t len)
{
    try_framed(FRAME_LABEL, data, len, decode_label);
}

static void seed_label(void)
{
    seed_frame(FRAME_LABEL, label_encode((struct label){VOLUME, 42}));
}

/* Whatever a table says, the frames lie one after another, and within the stored bytes. */
static void check_frames(const struct segment *segment, const struct frame_table *table)
{
    const struct framing *framing = &segment->framing;
    uint64_t plain_end = 0, stored_end = 0;

    while (plain_end < framing->plain_length) {
        struct frame_place place = framing_find(framing, table, plain_end);

        REQUIRE(place.plain_start == plain_end && place.stored_start == stored_end);
        REQUIRE(place.stored_len > 0 && place.stored_len <= FRAME_BYTES_MAX);
        REQUIRE(framing_plain_from(framing, table, stored_end) == plain_end);
        plain_end += place.plain_len;
        stored_end += place.stored_len;
    }
    REQUIRE(plain_end == framing->plain_length && stored_end == segment->length);
    REQUIRE(framing_stored_share(framing, table, plain_end) == stored_end);
}

static void check_segment(const struct segment *segment, const struct frame_table *table)
{
    char name[NODE_NAME_BYTES];
    struct meta_segment row;
    struct segment again;

    REQUIRE(segment->shape.k * shard_payload_bytes(segment) >= segment->length);
    REQUIRE(shard_file_bytes(segment) <= 2 * SEGMENT_BYTES_MAX);
    if (segment->framing.has_table)
        check_frames(segment, table);
    segment_to_row(segment, table, &row);
    REQUIRE(segment_from_row(&row, &again) == 0 && shape_equal(&again.shape, &segment->shape));
    for (unsigned i = 0; i < segment_width(segment); i++) {
        struct shard_id shard = {.slot = segment->slot[i]};
        shard_name(shard_id_of(segment, i), name);
        REQUIRE(shard_parse_name(name, &shard) && segment_holds(&again, shard));
    }
}

static struct root sample_root(unsigned members)
{
    struct root root = {.volume = VOLUME, .generation = 9, .shard_bytes = 4 * MIB, .settled = 2};

    root.format = FORMAT_1;
    root.shape = (struct store_shape){"pb-all", members - 2, 2, 8};
    for (unsigned id = 0; id < members; id++)
        root.members[id] =
            (struct root_member){100 + id, id % 4, 0, mem_printf("/d/%u", id), mem_printf("/")};
    for (uint32_t i = 1; i <= 3; i++)
        root_add_epoch(&root, (struct epoch){i, 1000 + i, 10 * i});
    return root;
}

static void decode_root(const uint8_t *data, size_t len)
{
    struct root root;

    if (root_decode(data, len, &root))
        return;
    struct slice again = root_encode(&root);
    require_same_body(again, data, len, body_len_of(FRAME_ROOT, again));
    for (size_t i = 0; i < root.checkpoint_count; i++)
        check_segment(&root.checkpoint[i], NULL);

    /* Nodes are read in any order, which must not change the root that wins. */
    struct root other = sample_root(3);
    enum root_order order = root_compare(&root, &other);
    REQUIRE(root_compare(&other, &root) == (order == ROOT_OLDER   ? ROOT_NEWER
                                            : order == ROOT_NEWER ? ROOT_OLDER
                                                                  : order));
    REQUIRE(root_compare(&root, &root) == ROOT_SAME);
    root_abandon(&root, &other);
    root_add_epoch(&root, (struct epoch){root_tip(&root)->counter + 1, 5, 6});
    REQUIRE(root_covers(&root, 5, 6));
    root_free(&other);
    root_free(&root);
}

static void run_root(const uint8_t *data, size_t len)
{
    try_framed(FRAME_ROOT, data, len, decode_root);
}

static void seed_root(void)
{
    struct root root = sample_root(6);

    seed_frame(FRAME_ROOT, root_encode(&root));
    root.checkpoint = mem_zalloc(1, sizeof *root.checkpoint);
    root.checkpoint[root.checkpoint_count++] = sample_segment(4, 2, 70000);
    root.checkpoint_seq = 25;
    root.checkpoint_format = FORMAT_1;
    root.abandoned = mem_zalloc(1, sizeof *root.abandoned);
    root.abandoned[root.abandoned_count++] = 1002;
    seed_frame(FRAME_ROOT, root_encode(&root));
    root.format = FORMAT_2;
    seed_frame(FRAME_ROOT, root_encode(&root));
    root_free(&root);
}

static void decode_record(const uint8_t *data, size_t len)
{
    struct record record;
    struct record_entry entry;
    struct writer body = {0};

    if (record_decode(data, len, &record))
        return;
    record_begin(&body, record.epoch, record.seq, record.changes, record.changes_len);
    while (record_next_entry(&record.entries, &entry)) {
        if (entry.type == RECORD_TAIL) {
            record_add_tail(&body, entry.segment.id, entry.start, entry.bytes, entry.len);
        } else {
            check_segment(&entry.segment, &entry.table);
            record_add_seal(&body, &entry.segment, &entry.table);
        }
    }
    struct slice again =
        record_wrap(&body, record.format, record.volume, record.file, record.offset);
    REQUIRE(again.len == record.padded_len);
    require_same_body(again, data, len, body.len);
    free(body.data);
}

static void run_record(const uint8_t *data, size_t len)
{
    try_framed(FRAME_RECORD, data, len, decode_record);
}

static void seed_record(void)
{
    struct frame_table table;
    struct segment segment = sample_segment(4, 2, 5000), compressed = sample_compressed(&table);
    struct writer body = {0};

    record_begin(&body, 1001, 12, (const uint8_t *)"changes", 7);
    seed_frame(FRAME_RECORD, record_wrap(&body, FORMAT_1, VOLUME, BIT(32), 0));
    record_add_tail(&body, 7, 100, (const uint8_t *)"tail", 4);
    record_add_seal(&body, &segment, NULL);
    record_add_seal(&body, &compressed, &table);
    seed_frame(FRAME_RECORD, record_wrap(&body, FORMAT_2, VOLUME, BIT(32), BLOCK_BYTES));
    free(body.data);
}

/* The id and the length, and then the layout as a row holds it. */
static void run_layout(const uint8_t *data, size_t len)
{
    struct reader in = {data, len, false};
    struct meta_segment row = {.id = read_uint(&in, 8)};
    struct frame_table table;
    struct segment segment;

    row.length = read_uint(&in, 8);
    row.layout_len = min_u64(in.left, sizeof row.layout);
    if (in.bad)
        return;
    memcpy(row.layout, in.data, row.layout_len);
    if (!segment_and_table_from_row(&row, &segment, &table))
        check_segment(&segment, &table);
}

static struct segment sample_encrypted(uint32_t plain_length)
{
    struct segment segment = sample_segment(4, 2, framing_encrypted_length(plain_length));

    segment.framing = (struct framing){
        .plain_length = plain_length, .frame_bits = FRAME_BITS_ENCRYPTED, .encrypted = true};
    return segment;
}

static void seed_layout(void)
{
    struct frame_table table;
    const struct segment segments[] = {
        sample_segment(1, 1, 1),        sample_compressed(&table),
        sample_encrypted(70000),        sample_segment(4, 2, 16 * MIB),
        sample_segment(6, 3, 24 * MIB), sample_segment(PB_MAX_SHARDS - 4, 4, SEGMENT_BYTES_MAX)};
    struct writer out = {0};

    for (size_t i = 0; i < COUNT_OF(segments); i++) {
        segment_write_to(&out, &segments[i]);
        frame_table_write(&out, &segments[i].framing, &table);
        fuzz_seed_written(&out);
    }
}

/* A frame's plain length less one, in 2 bytes, and then its stored bytes. The plain ones get no
 * more room than is theirs, so that a write past them is caught. */
static void run_frame(const uint8_t *data, size_t len)
{
    struct reader in = {data, len, false};
    struct frame_place place = {.plain_len = 1 + (uint32_t)read_uint(&in, 2), .compressed = true};

    if (in.bad || in.left >= place.plain_len)
        return;
    place.stored_len = (uint32_t)in.left;
    uint8_t *plain = mem_resize(NULL, place.plain_len, 1);
    if (unpack_frame(&place, in.data, plain) == 0) {
        place.plain_len--;
        REQUIRE(unpack_frame(&place, in.data, plain) != 0);
    }
    free(plain);
}

static void seed_frames(void)
{
    const size_t lengths[] = {200, 5000, FRAME_BYTES_MAX};
    struct buf *plain = buf_new(FRAME_BYTES_MAX);
    struct writer out = {0};
    struct packed packed;

    for (size_t i = 0; i < FRAME_BYTES_MAX; i++)
        plain->data[i] = (uint8_t)('a' + mix_u64(i % 900) % 4);
    for (size_t i = 0; i < COUNT_OF(lengths); i++) {
        pack_frames(plain, lengths[i], 1, &packed);
        write_uint(&out, lengths[i] - 1, 2);
        write_bytes(&out, packed.data->data, packed.length);
        fuzz_seed_written(&out);
        packed_release(&packed);
    }
    buf_unref(plain);
}

enum {
    SHARD_BYTES = 3 * BLOCK_BYTES,
    SHARD_INDEX = 3,
    DESCRIPTOR_CRC_AT = 124,
};

/* The input is a list of edits to a sound shard: a 2-byte place, and a byte to put there. Nothing
 * but the original passes, even with the descriptor's own checksum put right. */
static void run_shard(const uint8_t *data, size_t len)
{
    static uint8_t sound[SHARD_BYTES], shard[SHARD_BYTES];
    struct segment segment = sample_segment(4, 2, 8 * BLOCK_BYTES);
    struct reader edits = {data, min_u64(len, 3 * 3), false}; /* More could make a CRC collide. */

    REQUIRE(shard_file_bytes(&segment) == SHARD_BYTES);
    segment.sum[SHARD_INDEX] =
        shard_make_head(VOLUME, &segment, SHARD_INDEX, sound + BLOCK_BYTES, sound);
    memcpy(shard, sound, SHARD_BYTES);
    while (edits.left >= 3) {
        size_t at = read_uint(&edits, 2) % SHARD_BYTES;
        shard[at] = (uint8_t)read_uint(&edits, 1);
    }
    bytes_store(shard + DESCRIPTOR_CRC_AT, crc32c(0, shard, DESCRIPTOR_CRC_AT), 4);
    bool passes = shard_head_sound(VOLUME, &segment, SHARD_INDEX, shard) &&
                  shard_verify(VOLUME, &segment, SHARD_INDEX, shard, 0, shard + BLOCK_BYTES,
                               SHARD_BYTES - BLOCK_BYTES);
    REQUIRE(passes == (memcmp(shard, sound, SHARD_BYTES) == 0));
    REQUIRE(!passes || shard_volume(shard, BLOCK_BYTES) == VOLUME);
    REQUIRE(!shard_volume(data, len) || len >= DESCRIPTOR_CRC_AT + 4);
}

static void seed_shard(void)
{
    static const uint8_t payload[SHARD_BYTES];
    struct segment segment = sample_segment(4, 2, 8 * BLOCK_BYTES);
    uint8_t head[BLOCK_BYTES];

    (void)shard_make_head(VOLUME, &segment, SHARD_INDEX, payload, head);
    fuzz_seed(head, DESCRIPTOR_CRC_AT + 4);
    fuzz_seed("\x40\x00\x02", 3);
    fuzz_seed("\x80\x00\x01\x00\x10\x01", 6);
}

/* A file is deleted by its name, so no name but the very one that we would write may parse. */
static void run_name(const uint8_t *data, size_t len)
{
    char *name = mem_printf("%.*s", (int)len, len ? (const char *)data : "");
    char again[NODE_NAME_BYTES];
    struct shard_id shard = {0};
    uint64_t number;

    if (shard_parse_name(name, &shard)) {
        shard_name(shard, again);
        REQUIRE(strcmp(name, again) == 0 && shard.index < PB_MAX_SHARDS);
    }
    if (journal_parse_name(name, &number)) {
        journal_name(number, again);
        REQUIRE(strcmp(name, again) == 0);
    }
    free(name);
}

static void seed_name(void)
{
    char name[NODE_NAME_BYTES];

    shard_name((struct shard_id){BIT(32) + 300, 0xabcdef01, 5, 0}, name);
    fuzz_seed(name, strlen(name));
    journal_name(BIT(33) + 1, name);
    fuzz_seed(name, strlen(name));
}

const struct target store_targets[] = {
    {"label", run_label, seed_label},    {"root", run_root, seed_root},
    {"record", run_record, seed_record}, {"layout", run_layout, seed_layout},
    {"frame", run_frame, seed_frames},   {"shard", run_shard, seed_shard},
    {"name", run_name, seed_name},       {0},
};
