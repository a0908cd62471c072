/* Frames and their table, with no volume. */
#include "fs/format/frame.h"
#include "fs/format/layout.h"
#include "fs/format/packing.h"
#include "fs/format/record.h"

#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#define FRAME ((uint64_t)FRAME_BYTES_MAX)

/* A frame for each letter: t like text, r random, p random bytes that repeat, z zeros, and a with
 * too few zeros among random bytes to be worth compressing. */
static struct buf *make_plain(const char *kinds)
{
    struct buf *plain = buf_new(strlen(kinds) * FRAME);

    for (uint64_t at = 0; at < strlen(kinds) * FRAME; at++) {
        char kind = kinds[at / FRAME];
        uint8_t byte = (uint8_t)mix_u64(kind == 'p' ? at % 9973 : at);

        if (kind == 't')
            byte = (uint8_t)('a' + mix_u64(mix_u64(at / 8) % 300 * 8 + at % 8) % 20);
        if (kind == 'z' || (kind == 'a' && at % FRAME < FRAME / 20))
            byte = 0;
        plain->data[at] = byte;
    }
    return plain;
}

static void pack(const char *kinds, unsigned level, struct packed *out)
{
    struct buf *plain = make_plain(kinds);

    pack_frames(plain, strlen(kinds) * FRAME, level, out);
    buf_unref(plain);
}

static struct segment segment_of(const struct packed *packed)
{
    struct segment segment = {
        .id = 9, .length = packed->length, .shape = {"rs", 2, 1, 1}, .slot = {0, 1, 2}};

    segment.sub_bytes = layout_sub_bytes(&segment.shape, segment.length);
    segment.framing = packed->framing;
    return segment;
}

static void test_each_frame_comes_back_alone(void **state)
{
    static const struct {
        const char *kinds, *compressed;
        uint64_t short_by;
    } rows[] = {
        {"t", "y", 0},     {"rrtrz", "nnyny", 0},   {"tr", "yn", 1},
        {"ata", "nyn", 0}, {"tt", "yn", FRAME - 1}, {"pp", "yy", 7},
    };
    static uint8_t got[FRAME];
    struct packed packed;

    (void)state;
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        struct buf *plain = make_plain(rows[i].kinds);
        uint64_t length = strlen(rows[i].kinds) * FRAME - rows[i].short_by, stored_end = 0;

        pack_frames(plain, length, 1 + 2 * (i % 2), &packed);
        for (uint64_t at = 0; at < length; at += FRAME) {
            struct frame_place place = framing_find(&packed.framing, &packed.table, at);

            if (place.compressed != (rows[i].compressed[place.index] == 'y'))
                fail_msg("%s: frame %u is stored the wrong way", rows[i].kinds, place.index);
            assert_int_equal(place.stored_start, stored_end);
            assert_int_equal(place.plain_len, min_u64(FRAME, length - at));
            assert_int_equal(unpack_frame(&place, packed.data->data + stored_end, got), 0);
            assert_memory_equal(got, plain->data + at, place.plain_len);
            stored_end += place.stored_len;
        }
        assert_int_equal(packed.length, stored_end);
        packed_release(&packed);
        buf_unref(plain);
    }
}

static void test_what_does_not_compress_is_not_copied_and_has_no_table(void **state)
{
    struct buf *plain = make_plain("rar");
    struct packed packed;

    (void)state;
    for (unsigned level = 0; level <= COMPRESSION_LEVEL_MAX; level += COMPRESSION_LEVEL_MAX) {
        pack_frames(plain, 3 * FRAME, level, &packed);
        assert_ptr_equal(packed.data, plain);
        assert_int_equal(packed.length, 3 * FRAME);
        assert_false(packed.framing.has_table);
        assert_int_equal(packed.framing.level, level);
        assert_int_equal(framing_is_present(&packed.framing), level > 0);
        packed_release(&packed);
    }
    buf_unref(plain);
}

static void test_repeats_that_a_sample_misses_are_found_later(void **state)
{
    struct packed packed;

    (void)state;
    pack("rppppppppppppppppppppppppppppppppp", 1, &packed);
    assert_true(framing_find(&packed.framing, &packed.table, 33 * FRAME).compressed);
    packed_release(&packed);
}

static void test_a_higher_level_takes_less(void **state)
{
    struct packed quick, thorough;

    (void)state;
    pack("t", 1, &quick);
    pack("t", COMPRESSION_LEVEL_MAX, &thorough);
    assert_true(thorough.length < quick.length);
    packed_release(&quick);
    packed_release(&thorough);
}

static void test_a_frame_of_another_length_or_with_other_bytes_is_damage(void **state)
{
    static uint8_t got[FRAME];
    struct buf *plain = make_plain("t");
    struct packed packed;

    (void)state;
    pack_frames(plain, 5000, 1, &packed);
    const struct frame_place sound = framing_find(&packed.framing, &packed.table, 0);
    for (int by = -1; by <= 1; by += 2) {
        struct frame_place place = sound;

        place.plain_len += (uint32_t)by;
        assert_int_equal(unpack_frame(&place, packed.data->data, got), -EBADMSG);
        place = sound;
        place.stored_len += (uint32_t)by;
        assert_int_equal(unpack_frame(&place, packed.data->data, got), -EBADMSG);
    }
    for (uint32_t at = 0; at < sound.stored_len; at += 7) {
        packed.data->data[at] ^= 4;
        if (unpack_frame(&sound, packed.data->data, got) == 0)
            assert_memory_equal(got, plain->data, 5000);
        packed.data->data[at] ^= 4;
    }
    packed_release(&packed);
    buf_unref(plain);
}

/* These are the bytes of docs/format.md. */
static void test_a_layout_ends_in_its_framing_and_table(void **state)
{
    static const uint8_t end[] = {0x10, 0x01, 0x01, 0, 1, 5, 16, 1, 0, 1, 0, 0, 0x10, 0};
    const struct packed packed = {NULL,
                                  0x10110,
                                  {2 * FRAME + 99, COMPRESSION_ZSTD, 5, 16, .has_table = true},
                                  {{0x100, 0x10100, 0x10110}}};
    struct segment segment = segment_of(&packed), read;
    struct frame_table table;
    struct meta_segment row;

    (void)state;
    segment_to_row(&segment, &packed.table, &row);
    assert_int_equal(row.length, 2 * FRAME + 99);
    assert_int_equal(bytes_load(row.layout + 12, 4), BIT(31) + segment.sub_bytes);
    uint8_t *at = row.layout + row.layout_len - sizeof end;
    assert_memory_equal(at, end, sizeof end);
    assert_int_equal(segment_and_table_from_row(&row, &read, &table), 0);
    assert_int_equal(read.length, packed.length);
    assert_memory_equal(&table, &packed.table, 3 * sizeof table.stored_ends[0]);

    for (size_t i = 0; i < sizeof end; i++) {
        at[i] ^= 0x20;
        assert_int_equal(segment_from_row(&row, &read), -EUCLEAN);
        at[i] ^= 0x20;
    }
    row.layout_len--;
    assert_int_equal(segment_from_row(&row, &read), -EUCLEAN);
}

static void test_the_longest_table_fits_a_row_and_a_seal_of_format_2(void **state)
{
    struct packed packed = {.framing = {SEGMENT_BYTES_MAX, COMPRESSION_ZSTD, 1, 16, true}};
    struct record_entry entry;
    struct meta_segment row;
    struct writer body = {0};
    struct record record;

    (void)state;
    for (uint32_t i = 0; i < FRAME_TABLE_ENTRIES_MAX; i++) {
        packed.length += 20 + i;
        packed.table.stored_ends[i] = (uint32_t)packed.length;
    }
    struct segment segment = segment_of(&packed);
    segment_to_row(&segment, &packed.table, &row);
    assert_int_equal(segment_and_table_from_row(&row, &entry.segment, &entry.table), 0);
    assert_memory_equal(&entry.table, &packed.table, sizeof entry.table);

    memset(&entry, 0, sizeof entry);
    record_begin(&body, 1, 1, NULL, 0);
    record_add_seal(&body, &segment, &packed.table);
    struct slice first = record_wrap(&body, FORMAT_1, 5, 1, 0);
    struct slice second = record_wrap(&body, FORMAT_2, 5, 1, 0);
    assert_int_equal(record_decode(slice_data(first), first.len, &record), -EBADMSG);
    assert_int_equal(record_decode(slice_data(second), second.len, &record), 0);
    assert_true(record_next_entry(&record.entries, &entry));
    assert_memory_equal(&entry.table, &packed.table, sizeof entry.table);
    buf_unref(first.buf);
    buf_unref(second.buf);
    free(body.data);
}

static void test_live_bytes_are_taken_to_be_those_that_compressed_worst(void **state)
{
    const struct packed packed = {NULL,
                                  FRAME + FRAME / 4 + 64,
                                  {3 * FRAME, COMPRESSION_ZSTD, 1, 16, .has_table = true},
                                  {{64, FRAME + 64, FRAME + FRAME / 4 + 64}}};
    static const uint64_t rows[][2] = {
        {0, 0},
        {1000, 1000},
        {FRAME + 1000, FRAME + 250},
        {3 * FRAME, FRAME + FRAME / 4 + 64},
        {4 * FRAME, FRAME + FRAME / 4 + 64},
    };
    struct segment segment = segment_of(&packed);
    struct meta_segment row;

    (void)state;
    segment_to_row(&segment, &packed.table, &row);
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        row.live = rows[i][0];
        assert_int_equal(segment_live_stored_bytes(&row, &segment), rows[i][1]);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_each_frame_comes_back_alone),
        cmocka_unit_test(test_what_does_not_compress_is_not_copied_and_has_no_table),
        cmocka_unit_test(test_repeats_that_a_sample_misses_are_found_later),
        cmocka_unit_test(test_a_higher_level_takes_less),
        cmocka_unit_test(test_a_frame_of_another_length_or_with_other_bytes_is_damage),
        cmocka_unit_test(test_a_layout_ends_in_its_framing_and_table),
        cmocka_unit_test(test_the_longest_table_fits_a_row_and_a_seal_of_format_2),
        cmocka_unit_test(test_live_bytes_are_taken_to_be_those_that_compressed_worst),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
