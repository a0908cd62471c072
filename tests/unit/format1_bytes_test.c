/* Format 1, byte by byte, in both directions: the encoders must give these bytes, and the decoders
 * must take them. Every field has a value of its own, so that no two can change places. The bytes
 * follow docs/format.md, and 0.1.0 writes exactly these: they never change. */
#include "fs/format/record.h"
#include "fs/format/root.h"
#include "meta/changes.h"
#include "meta/dirent.h"
#include "meta/extent.h"
#include "meta/image.h"
#include "meta/xattr.h"
#include "tests/unit/node_fixture.h"

#include <sys/stat.h>

#define assert_ok(result) assert_int_equal(result, 0)
#define VOLUME UINT64_C(0x0807060504030201)

/* Pairs of hex digits and 'quoted text', with any spaces between. The caller frees the data. */
static struct writer parse(const char *text)
{
    struct writer out = {0};

    while (*text) {
        if (*text == ' ') {
            text++;
        } else if (*text == '\'') {
            size_t len = strcspn(text + 1, "'");
            write_bytes(&out, text + 1, len);
            text += len + 2;
        } else {
            write_uint(&out, strtoul((char[]){text[0], text[1], '\0'}, NULL, 16), 1);
            text += 2;
        }
    }
    return out;
}

/* The same, padded with zeros to a block. */
static struct slice parse_block(const char *text)
{
    struct writer bytes = parse(text);
    struct slice block = {buf_new(BLOCK_BYTES), 0, BLOCK_BYTES};

    memset(slice_data(block), 0, block.len);
    memcpy(slice_data(block), bytes.data, bytes.len);
    free(bytes.data);
    return block;
}

/* Unrefs `got`. */
static void assert_block(struct slice got, const char *text)
{
    struct slice want = parse_block(text);

    assert_int_equal(got.len, want.len);
    assert_memory_equal(slice_data(got), slice_data(want), want.len);
    buf_unref(want.buf);
    buf_unref(got.buf);
}

// clang-format off
static const struct segment segment = {
    .id = 0x1200000345, .length = 13000, .salt = 0xa1a2a3a4, .shape = {"pb-all", 3, 2, 8},
    .sub_bytes = 576, .slot = {9, 0, 33, 4, 17},
    .sum = {0xb0b1b2b3, 0xb4b5b6b7, 0xb8b9babb, 0xbcbdbebf, 0xc0c1c2c3},
};

#define LAYOUT_BYTES                                                                               \
    "a4a3a2a1"                  /* salt */                                                         \
    "03 02 0800 0600 'pb-all'"  /* k, r, alpha, code */                                            \
    "40020000"                  /* sub_bytes */                                                    \
    "09 b3b2b1b0  00 b7b6b5b4  21 bbbab9b8  04 bfbebdbc  11 c3c2c1c0" /* slots and sums */

#define SEGMENT_BYTES "4503000012000000 c832000000000000" /* id, length */ LAYOUT_BYTES

static const char label_bytes[] =
    "'PIGGYLBL' 82693bdc 01000000 0102030405060708 0800000000000000"
    "1112131415161718"; /* uuid */

static const char root_bytes[] =
    "'PIGGYROT' 9bd0352c 01000000 0102030405060708 2801000000000000"
    "0000000000000000"                 /* features */
    "2122000000000000"                 /* generation */
    "05 03 0200 0300 'pb1'"            /* k, r, alpha, code */
    "0000030000000000"                 /* shard size */
    "1100000002000000"                 /* slots 0, 4 and 33 */
    "3132000000000000 01000000 3536000000000000 0400 '/a/n' 0200 '/a'" /* draining, with an heir */
    "3334000000000000 02000000 0000000000000000 0500 '/bb/n' 0300 '/bb'"         /* faulty */
    "3536000000000000 04000000 0000000000000000 0800 's3://c/n' 0000"            /* joining */
    "13000000"                         /* settled */
    "03000000"                         /* epochs: counter, id, first record */
    "12000000 4142000000000000 5100000000000000"
    "13000000 4344000000000000 5200000000000000"
    "14000000 4546000000000000 5400000000000000"
    "02000000 6162000000000000 6364000000000000" /* abandoned */
    "5300000000000000"                 /* checkpoint record */
    "01000000" SEGMENT_BYTES;

static const char record_bytes[] =
    "'PIGGYREC' 88111a9b 01000000 0102030405060708 8000000000000000"
    "0700000013000000"                 /* file */
    "0030000000000000"                 /* offset */
    "4344000000000000"                 /* epoch */
    "5300000000000000"                 /* record */
    "09000000 'changeset'"
    "01 4603000012000000 71720000 04000000 'tail'" /* a tail: segment, start, length */
    "02" SEGMENT_BYTES;                /* a seal */

static const char shard_head_bytes_of_4[] =
    "'PIGGYSHD' 01000000 a4a3a2a1"     /* version, salt */
    "0102030405060708 4503000012000000 c832000000000000" /* volume, id, length */
    "40020000 0800 03 02"              /* sub_bytes, alpha, k, r */
    "'pb-all' 00000000000000000000"
    "04 00000000000000000000000000000000000000000000000000000000000000"  /* index */
    "00000000000000000000000000000000000000000000000000000000"
    "ac10fa17"                         /* of the above */
    "f3486324 e840c756";               /* of the two blocks */

static const char image_bytes[] =
    "01 0101 0166"                     /* counter */
    "01 0102 0102"
    "02 0101 0101 02ed41 0121 0122 0102 00 00 00 0123 0124 0123 0124 0123 0124 0101 0103"
    "02 0141 0142 02a081 0143 04005ed0b2" /* inode: ino, generation, mode, uid, gid */
    "   0145 0146 050000000047 0148"   /* nlink, rdev, size, allocated */
    "   08b7ffffffffffffff 014a 0400c2ba83 014b 014c 014d" /* atime, mtime, ctime */
    "   014e 014f"                     /* parent, next_cookie */
    "03 0151 09 04000000 'name' 0141 0152" /* dirent */
    "04 0153 09 06000000 'target'"     /* symlink */
    "05 0154 09 06000000 'user.a' 09 05000000 'value'" /* xattr */
    "06 0141 03000001 010f 0148 054503000012 0155"     /* extent */
    "07 0141"                          /* cleanup */
    "08 054503000012 0102 02c832 0148 0156 09 2d000000" LAYOUT_BYTES /* segment */
    "09 0109 0157"                     /* node */
    "00";
// clang-format on

static void test_label(void **state)
{
    struct slice pinned = parse_block(label_bytes);
    struct label label;

    (void)state;
    assert_block(label_encode((struct label){.volume = VOLUME, .uuid = 0x1817161514131211}),
                 label_bytes);
    assert_ok(label_decode(slice_data(pinned), pinned.len, &label));
    assert_block(label_encode(label), label_bytes);
    buf_unref(pinned.buf);
}

static void test_root(void **state)
{
    struct epoch epochs[] = {
        {.counter = 0x12, .id = 0x4241, .first_seq = 0x51},
        {.counter = 0x13, .id = 0x4443, .first_seq = 0x52},
        {.counter = 0x14, .id = 0x4645, .first_seq = 0x54},
    };
    struct segment checkpoint = segment;
    const struct root root = {
        .format = FORMAT_1,
        .volume = VOLUME,
        .generation = 0x2221,
        .shape = {.code = "pb1", .k = 5, .r = 3, .alpha = 2},
        .shard_bytes = 0x30000,
        .members[0] = {.uuid = 0x3231,
                       .flags = MEMBER_DRAINING,
                       .successor = 0x3635,
                       .location = "/a/n",
                       .mount_point = "/a"},
        .members[4] = {.uuid = 0x3433,
                       .flags = MEMBER_FAULTY,
                       .location = "/bb/n",
                       .mount_point = "/bb"},
        .members[33] = {.uuid = 0x3635,
                        .flags = MEMBER_JOINING,
                        .location = "s3://c/n",
                        .mount_point = ""},
        .settled = 0x13,
        .epochs = epochs,
        .epoch_count = COUNT_OF(epochs),
        .abandoned = (uint64_t[]){0x6261, 0x6463},
        .abandoned_count = 2,
        .checkpoint_seq = 0x53,
        .checkpoint = &checkpoint,
        .checkpoint_count = 1,
    };
    struct slice pinned = parse_block(root_bytes);
    struct root decoded;

    (void)state;
    assert_block(root_encode(&root), root_bytes);

    /* The encoder is right, so the same bytes come back only if the decoder is too. */
    assert_ok(root_decode(slice_data(pinned), pinned.len, &decoded));
    assert_block(root_encode(&decoded), root_bytes);
    root_free(&decoded);
    buf_unref(pinned.buf);
}

static void test_record(void **state)
{
    struct slice pinned = parse_block(record_bytes);
    struct writer body = {0}, again = {0};
    struct record_entry tail, seal;
    struct record record;

    (void)state;
    record_begin(&body, 0x4443, 0x53, (const uint8_t *)"changeset", 9);
    record_add_tail(&body, segment.id + 1, 0x7271, (const uint8_t *)"tail", 4);
    record_add_seal(&body, &segment, NULL);
    assert_block(record_wrap(&body, FORMAT_1, VOLUME, 0x1300000007, 0x3000), record_bytes);

    assert_ok(record_decode(slice_data(pinned), pinned.len, &record));
    assert_true(record_next_entry(&record.entries, &tail) && tail.type == RECORD_TAIL);
    assert_true(record_next_entry(&record.entries, &seal) && seal.type == RECORD_SEAL);
    record_begin(&again, record.epoch, record.seq, record.changes, record.changes_len);
    record_add_tail(&again, tail.segment.id, tail.start, tail.bytes, tail.len);
    record_add_seal(&again, &seal.segment, &seal.table);
    assert_block(record_wrap(&again, record.format, record.volume, record.file, record.offset),
                 record_bytes);
    free(again.data);
    free(body.data);
    buf_unref(pinned.buf);
}

static void test_shard_head(void **state)
{
    struct slice head = {buf_new(BLOCK_BYTES), 0, BLOCK_BYTES};
    struct slice pinned = parse_block(shard_head_bytes_of_4);
    uint8_t payload[2 * BLOCK_BYTES] = {0};
    struct segment summed = segment;

    (void)state;
    for (size_t i = 0; i < shard_payload_bytes(&segment); i++)
        payload[i] = (uint8_t)(i % 251);
    summed.sum[4] = shard_make_head(VOLUME, &segment, 4, payload, slice_data(head));
    assert_block(head, shard_head_bytes_of_4);
    assert_int_equal(summed.sum[4], 0xf7842c39);
    assert_true(shard_head_sound(VOLUME, &summed, 4, slice_data(pinned)));
    assert_true(shard_verify(VOLUME, &summed, 4, slice_data(pinned), 0, payload, sizeof payload));
    buf_unref(pinned.buf);
}

static void test_names_and_sizes(void **state)
{
    char name[NODE_NAME_BYTES];

    (void)state;
    shard_name(shard_id_of(&segment, 4), name);
    assert_string_equal(name, "shards/15/0000001200000345-a1a2a3a4.04");
    journal_name(0x130000000a, name);
    assert_string_equal(name, "journal/000000130000000a");
    assert_int_equal(layout_sub_bytes(&segment.shape, 24 * (128 * KIB - 65)), 128 * KIB - 64);
    assert_int_equal(layout_sub_bytes(&segment.shape, 24 * (128 * KIB + 1)), 132 * KIB);
}

static const struct meta_inode inode = {
    .ino = 0x41,
    .generation = 0x42,
    .mode = S_IFREG | 0640,
    .uid = 0x43,
    .gid = 3000000000,
    .nlink = 0x45,
    .rdev = 0x46,
    .size = 0x4700000000,
    .allocated = 0x48,
    .atime = {.tv_sec = -0x49, .tv_nsec = 0x4a},
    .mtime = {.tv_sec = 0x83bac200, .tv_nsec = 0x4b}, /* In 2040. */
    .ctime = {.tv_sec = 0x4c, .tv_nsec = 0x4d},
    .parent = 0x4e,
    .next_cookie = 0x4f,
};

/* They make no sound tree: what counts is that their values differ. */
static void add_rows(struct meta *meta)
{
    struct meta_extent extent = {.ino = 0x41,
                                 .start = 0x10000,
                                 .length = 0x48,
                                 .segment = segment.id,
                                 .segment_start = 0x55};
    struct meta_segment row = {.kind = META_SEGMENT_CHECKPOINT, .born = 0x56};
    struct meta_inode blank = {.ino = inode.ino};
    uint64_t first;

    assert_ok(meta_seed(meta, 0x21, 0x22, (struct timespec){.tv_sec = 0x23, .tv_nsec = 0x24}));
    assert_ok(meta_inode_reserve(meta, 100, &first));
    segment_to_row(&segment, NULL, &row);
    assert_ok(meta_segment_insert(meta, &row));
    assert_ok(meta_extent_put(meta, &blank, &extent));
    assert_ok(meta_inode_insert(meta, &inode));
    assert_ok(meta_dirent_insert(meta, 0x51, "name", inode.ino, 0x52));
    assert_ok(meta_symlink_insert(meta, 0x53, "target"));
    assert_ok(meta_xattr_set(meta, 0x54, "user.a", "value", 5));
    assert_ok(meta_cleanup_add(meta, inode.ino));
    assert_ok(meta_node_add_used(meta, 9, 0x57));
}

static int keep_bytes(void *arg, const void *data, size_t len)
{
    write_bytes(arg, data, len);
    return 0;
}

static int give_bytes(void *arg, void *data, size_t len)
{
    const uint8_t *bytes = read_bytes(arg, len);

    if (!bytes)
        return -EBADMSG;
    memcpy(data, bytes, len);
    return 0;
}

static void assert_image(struct meta *meta)
{
    struct writer want = parse(image_bytes), got = {0};
    struct meta_image *image;
    uint8_t *changes;
    size_t len;

    assert_ok(meta_cut(meta, &changes, &len));
    free(changes);
    assert_ok(meta_save(meta, (struct meta_position){0}, NULL, 0));
    assert_ok(meta_image_open(meta, &image));
    assert_ok(meta_image_write(image, keep_bytes, &got));
    meta_image_close(image);
    assert_memory_equal(got.data, want.data, min_u64(got.len, want.len));
    assert_int_equal(got.len, want.len);
    free(got.data);
    free(want.data);
}

static void test_image_is_written(void **state)
{
    struct meta *meta;

    (void)state;
    assert_ok(meta_create("v", FORMAT_1, &meta));
    add_rows(meta);
    assert_image(meta);
    meta_close(meta);
}

/* An update names its columns, which an insert and an image do not. */
static void test_image_is_read_and_a_row_is_stored_again_unchanged(void **state)
{
    struct writer pinned = parse(image_bytes);
    struct meta_inode loaded;
    struct meta *meta;

    (void)state;
    assert_ok(meta_create("v", FORMAT_1, &meta));
    assert_ok(meta_image_load(meta, FORMAT_1, give_bytes,
                              &(struct reader){pinned.data, pinned.len, false}));
    assert_image(meta);
    assert_ok(meta_inode_get(meta, inode.ino, &loaded));
    assert_ok(meta_inode_update(meta, &loaded));
    assert_image(meta);
    meta_close(meta);
    free(pinned.data);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_label),
        cmocka_unit_test(test_root),
        cmocka_unit_test(test_record),
        cmocka_unit_test(test_shard_head),
        cmocka_unit_test(test_names_and_sizes),
        cmocka_unit_test_setup_teardown(test_image_is_written, scratch_enter, scratch_leave),
        cmocka_unit_test_setup_teardown(test_image_is_read_and_a_row_is_stored_again_unchanged,
                                        scratch_enter, scratch_leave),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
