/* The pure parts of the store: what docs/format.md states, and the arithmetic of space. */
#include "fs/format/frame.h"
#include "fs/format/record.h"
#include "fs/members/space.h"
#include "tests/unit/node_fixture.h"

#define VOLUME UINT64_C(0x1122334455667788)

static struct segment sample_segment(void)
{
    struct segment segment = {.id = UINT64_C(0x300000102),
                              .length = 20000,
                              .salt = 0xabcdef01,
                              .shape = {"pb-all", 2, 2, 4},
                              .slot = {3, 0, 1, 2}};

    segment.sub_bytes = layout_sub_bytes(&segment.shape, segment.length);
    return segment;
}

static void test_a_shard_is_laid_out_as_documented(void **state)
{
    static uint8_t payload[3 * BLOCK_BYTES], head[BLOCK_BYTES], seeded[28 + BLOCK_BYTES];
    struct segment segment = sample_segment();
    char name[NODE_NAME_BYTES];

    (void)state;
    assert_int_equal(segment.sub_bytes, 2560);
    assert_int_equal(shard_file_bytes(&segment), 4 * BLOCK_BYTES);
    shard_name(shard_id_of(&segment, 1), name);
    assert_string_equal(name, "shards/04/0000000300000102-abcdef01.01");

    segment.sum[1] = shard_make_head(VOLUME, &segment, 1, payload, head);
    assert_memory_equal(head,
                        "PIGGYSHD\1\0\0\0\x01\xef\xcd\xab\x88\x77\x66\x55\x44\x33\x22\x11"
                        "\2\1\0\0\3\0\0\0\x20\x4e\0\0\0\0\0\0\0\x0a\0\0\4\0\2\2pb-all",
                        55);
    memcpy(seeded, "\x88\x77\x66\x55\x44\x33\x22\x11\2\1\0\0\3\0\0\0\x01\xef\xcd\xab\1\0\0\0\2",
           26);
    assert_int_equal(bytes_load(head + 128 + 8, 4), crc32c(0, seeded, sizeof seeded));
    assert_int_equal(segment.sum[1], crc32c(0, head + 128, BLOCK_BYTES - 128));
    assert_true(shard_head_sound(VOLUME, &segment, 1, head));
}

static void test_a_block_verifies_only_in_its_own_place(void **state)
{
    static uint8_t zeros[3 * BLOCK_BYTES], head[BLOCK_BYTES];
    struct segment segment = sample_segment(), stale = segment;

    (void)state;
    assert_false(shard_verify(VOLUME, &segment, 0, head, 0, zeros, BLOCK_BYTES));
    shard_make_head(VOLUME, &segment, 0, zeros, head);
    assert_true(shard_verify(VOLUME, &segment, 0, head, 0, zeros, sizeof zeros));
    assert_false(shard_verify(VOLUME, &segment, 1, head, 0, zeros, BLOCK_BYTES));
    assert_false(shard_verify(VOLUME + 1, &segment, 0, head, 0, zeros, BLOCK_BYTES));
    stale.salt++;
    assert_false(shard_verify(VOLUME, &stale, 0, head, 0, zeros, BLOCK_BYTES));
    assert_false(shard_verify(VOLUME, &segment, 0, head + 4, 0, zeros, BLOCK_BYTES));
}

static void test_a_layout_with_one_member_twice_is_refused(void **state)
{
    struct segment segment = sample_segment(), read;
    struct meta_segment row;

    (void)state;
    segment_to_row(&segment, NULL, &row);
    assert_int_equal(segment_from_row(&row, &read), 0);
    assert_memory_equal(read.slot, segment.slot, 4);
    segment.slot[1] = segment.slot[0];
    segment_to_row(&segment, NULL, &row);
    assert_int_equal(segment_from_row(&row, &read), -EUCLEAN);
}

static void test_no_flipped_bit_of_a_record_passes(void **state)
{
    struct segment segment = sample_segment();
    struct writer body = {0};
    struct record_entry entry;
    struct record record;

    (void)state;
    record_begin(&body, 7, 9, (const uint8_t *)"rows", 4);
    record_add_tail(&body, 5, 100, (const uint8_t *)"tail", 4);
    record_add_seal(&body, &segment, NULL);
    struct slice wrapped = record_wrap(&body, FORMAT_NEWEST, VOLUME, 1, 0);
    uint8_t *data = slice_data(wrapped);
    for (size_t bit = 0; bit < 8 * (FRAME_HEAD_BYTES + body.len); bit++) {
        data[bit / 8] ^= (uint8_t)(1 << bit % 8);
        assert_int_equal(record_decode(data, wrapped.len, &record), -EBADMSG);
        data[bit / 8] ^= (uint8_t)(1 << bit % 8);
    }
    assert_int_equal(record_decode(data, wrapped.len, &record), 0);
    assert_int_equal(record.seq, 9);
    assert_true(record_next_entry(&record.entries, &entry));
    assert_memory_equal(entry.bytes, "tail", 4);
    assert_true(record_next_entry(&record.entries, &entry));
    assert_int_equal(entry.segment.salt, segment.salt);
    assert_false(record_next_entry(&record.entries, &entry));
    buf_unref(wrapped.buf);
    free(body.data);
}

/* One letter for each epoch, which is its id; a small letter is only proposed. */
static struct root history(const char *epochs)
{
    struct root root = {0};

    for (uint32_t i = 0; epochs[i]; i++) {
        root_add_epoch(&root, (struct epoch){i + 1, (uint64_t)epochs[i] & ~32U, 10 * i + 1});
        root.settled = epochs[i] & 32 ? root.settled : i + 1;
    }
    return root;
}

static void test_histories_compare(void **state)
{
    static const struct {
        const char *a, *b;
        enum root_order want, reversed;
    } rows[] = {
        {"AB", "AB", ROOT_SAME, ROOT_SAME},          {"ABC", "A", ROOT_NEWER, ROOT_OLDER},
        {"Ab", "A", ROOT_NEWER, ROOT_OLDER},         {"AC", "Ab", ROOT_NEWER, ROOT_OLDER},
        {"AD", "Abc", ROOT_NEWER, ROOT_OLDER},       {"AB", "AC", ROOT_DIVERGED, ROOT_DIVERGED},
        {"ABD", "AC", ROOT_DIVERGED, ROOT_DIVERGED}, {"ABd", "ACe", ROOT_DIVERGED, ROOT_DIVERGED},
    };

    (void)state;
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        struct root a = history(rows[i].a), b = history(rows[i].b);
        if (root_compare(&a, &b) != rows[i].want || root_compare(&b, &a) != rows[i].reversed)
            fail_msg("%s and %s compare wrongly", rows[i].a, rows[i].b);
        if (rows[i].want == ROOT_DIVERGED) {
            root_abandon(&a, &b);
            assert_int_equal(root_compare(&a, &b), ROOT_NEWER);
        }
        root_free(&a);
        root_free(&b);
    }
}

static void test_an_epoch_voids_the_later_records_of_its_parent(void **state)
{
    struct root root = history("AB");

    (void)state;
    assert_true(root_covers(&root, 'A', 10));
    assert_false(root_covers(&root, 'A', 11));
    assert_true(root_covers(&root, 'B', 11));
    assert_false(root_covers(&root, 'C', 1));
    root_free(&root);
}

static void test_capacity_uses_unequal_disks(void **state)
{
    static const struct {
        const char *name;
        uint64_t room[STORE_MAX_NODES];
        unsigned k, r;
        uint64_t want;
    } rows[] = {
        {"equal", {60, 60, 60, 60, 60, 60}, 4, 2, 240},
        {"all but the two largest", {256, 256, 512, 512, 1024, 1024}, 4, 2, 1536},
        {"more nodes than shards", {60, 60, 60, 60}, 2, 1, 160},
        {"one huge disk", {10, 10, 10, 1000}, 2, 1, 30},
        {"a node is full", {60, 60, 60, 60, 60, 0}, 4, 2, 180},
        {"only parity fits", {60, 60}, 4, 2, 0},
    };

    (void)state;
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        uint64_t got = space_capacity(rows[i].room, rows[i].k, rows[i].r);
        if (got != rows[i].want)
            fail_msg("%s: got %llu", rows[i].name, (unsigned long long)got);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_shard_is_laid_out_as_documented),
        cmocka_unit_test(test_a_block_verifies_only_in_its_own_place),
        cmocka_unit_test(test_a_layout_with_one_member_twice_is_refused),
        cmocka_unit_test(test_no_flipped_bit_of_a_record_passes),
        cmocka_unit_test(test_histories_compare),
        cmocka_unit_test(test_an_epoch_voids_the_later_records_of_its_parent),
        cmocka_unit_test(test_capacity_uses_unequal_disks),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
