/* Ordering a segment's bytes by file before it is sealed. */
#include "tests/unit/order_fixture.h"

#define PIECE (4 * KIB)

static void write_side_by_side(uint64_t from, uint64_t to, size_t piece)
{
    for (uint64_t at = from; at < to; at += piece)
        for (unsigned file = 0; file < FILES; file++)
            write_at(file, at, piece);
}

static void assert_extents_of_each(size_t count)
{
    for (unsigned file = 0; file < FILES; file++)
        assert_int_equal(count_extents(file), count);
}

static void test_files_written_side_by_side_get_one_extent_in_each_segment(void **state)
{
    (void)state;
    write_side_by_side(0, 2 * SEGMENT / FILES, PIECE);
    assert_extents_of_each(2);
    seal();
    assert_int_equal(take_census().segments, 2);
    assert_int_equal(copied_bytes, 0);
}

static void test_thousands_of_extents_are_merged_as_they_come(void **state)
{
    (void)state;
    write_side_by_side(0, 40 * KIB, 32);
    assert_in_range(count_extents(0), 1, 512);
    assert_files_are_right();
    seal();
    assert_extents_of_each(1);
}

static void test_what_a_commit_has_named_stays_where_it_is(void **state)
{
    (void)state;
    write_side_by_side(0, 8 * PIECE, PIECE);
    assert_ok(files_sync(files));
    assert_extents_of_each(1);
    struct meta_extent before = extent_at(1, 0);

    write_side_by_side(8 * PIECE, 16 * PIECE, PIECE);
    assert_ok(files_sync(files));
    assert_extents_of_each(2);
    assert_int_equal(extent_at(1, 0).segment_start, before.segment_start);
    assert_files_are_right();

    /* All of it is in the journal alone. */
    assert_int_equal(take_census().segments, 0);
    volume_crash();
}

static void test_overwritten_bytes_are_left_out_of_the_order(void **state)
{
    (void)state;
    write_side_by_side(0, 8 * PIECE, PIECE);
    write_side_by_side(PIECE + 100, 3 * PIECE, 500);
    punch_at(3, 5 * PIECE, 10);
    assert_ok(files_sync(files));
    assert_int_equal(count_extents(0), 1);
    assert_int_equal(count_extents(3), 2);
    write_at(3, 8 * PIECE, PIECE);
}

static bool lies_in_order(void)
{
    for (uint64_t at = 2 * PIECE; at < SEGMENT; at += 2 * PIECE)
        if (extent_at(0, at).segment_start < extent_at(0, at - 2 * PIECE).segment_start)
            return false;
    return true;
}

static void write_every_other_piece_backwards(void)
{
    for (uint64_t at = SEGMENT; at > 0; at -= 2 * PIECE)
        write_at(0, at - 2 * PIECE, PIECE);
    seal();
}

static void test_pieces_that_cannot_merge_are_ordered_only_for_spinning_disks(void **state)
{
    (void)state;
    write_every_other_piece_backwards();
    assert_true(lies_in_order());

    disks_spin = false;
    volume_reopen();
    write_every_other_piece_backwards();
    assert_false(lies_in_order());
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        ORDER_TEST(test_files_written_side_by_side_get_one_extent_in_each_segment),
        ORDER_TEST(test_thousands_of_extents_are_merged_as_they_come),
        ORDER_TEST(test_what_a_commit_has_named_stays_where_it_is),
        ORDER_TEST(test_overwritten_bytes_are_left_out_of_the_order),
        ORDER_TEST(test_pieces_that_cannot_merge_are_ordered_only_for_spinning_disks),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
