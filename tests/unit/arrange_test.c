/* Joining short segments and defragmenting files, in the background and on command. */
#include "fs/heal/compact.h"
#include "tests/unit/order_fixture.h"

#define PIECE (4 * KIB)
#define SHORT (SEGMENT / 32)

/* As a slow writer's commits do. */
static void append_short_segments(unsigned first, unsigned count)
{
    for (unsigned i = first; i < first + count; i++) {
        write_at(0, i * SHORT, SHORT);
        seal();
    }
}

static void test_short_segments_are_joined_in_order_when_idle(void **state)
{
    (void)state;
    append_short_segments(0, 12);
    assert_true(heal_step(heal) >= 0);
    assert_int_equal(take_census().segments, 12);
    idle();
    assert_int_equal(take_census().segments, 1);
    assert_int_equal(count_extents(0), 1);
}

static void test_a_writer_who_never_rests_leaves_few_short_segments(void **state)
{
    (void)state;
    for (unsigned i = 0; i < 100; i++) {
        append_short_segments(i, 1);
        pass_ms(2000);
        assert_true(heal_step(heal) >= 0);
    }
    assert_int_equal(take_census().segments, 3 + 4);
    assert_int_equal(copied_bytes, 3 * SEGMENT);
}

static void test_a_growing_segment_is_not_copied_again_and_again(void **state)
{
    (void)state;
    for (unsigned i = 0; i < 32; i++) {
        append_short_segments(i, 1);
        idle();
    }
    assert_in_range(take_census().segments, 1, 5);
    assert_in_range(copied_bytes, 1, 3 * SEGMENT);
}

static void test_nothing_is_copied_while_a_node_is_away(void **state)
{
    char node[PATH_MAX];

    (void)state;
    append_short_segments(0, 8);
    write_shuffled(1, SEGMENT, PIECE, SEGMENT / 2);
    assert_non_null(realpath("n2", node));
    assert_ok(heal_node_offline(heal, node, false));
    idle();
    assert_int_equal(heal_rebalance(heal, NULL), -ENODEV);
    assert_int_equal(copied_bytes, 0);

    assert_ok(heal_node_online(heal, node));
    idle();
    assert_int_equal(count_extents(0), 1);
    assert_int_equal(count_extents(1), 1);
}

static void test_disks_that_may_be_asleep_are_left_alone(void **state)
{
    (void)state;
    append_short_segments(0, 8);
    write_shuffled(1, SEGMENT, PIECE, SEGMENT / 2);
    assert_ok(files_sync(files));
    assert_true(heal_step(heal) >= 0);

    /* This write stays in memory, so it wakes no disk. */
    pass_ms(120000);
    write_at(2, 0, 10);
    idle();
    assert_int_equal(copied_bytes, 0);

    seal();
    idle();
    assert_int_equal(count_extents(0), 1);
    assert_int_equal(count_extents(1), 1);
}

static void test_a_shuffled_file_is_put_in_order_when_idle(void **state)
{
    (void)state;
    write_shuffled(0, 2 * SEGMENT, PIECE, SEGMENT / 2);
    assert_true(count_extents(0) > 200);
    struct node_counts before = count_io();
    idle();
    struct node_counts after = count_io();
    assert_int_equal(count_extents(0), 2);
    assert_int_equal(take_census().length, 2 * SEGMENT);
    assert_int_equal(copied_bytes, 2 * SEGMENT);

    /* Run by run, the reads alone would be 256. */
    assert_in_range(after.requests - before.requests, 1, 128);
    pass_ms(3600000);
    idle();
    assert_int_equal(count_io().written_bytes, after.written_bytes);
}

static void test_files_that_were_written_side_by_side_are_parted(void **state)
{
    (void)state;
    for (uint64_t at = 0; at < SEGMENT / 4; at += PIECE) {
        for (unsigned file = 0; file < FILES; file++)
            write_at(file, at, PIECE);
        assert_ok(files_sync(files));
    }
    seal();
    idle();
    for (unsigned file = 0; file < FILES; file++)
        assert_int_equal(count_extents(file), 1);
    assert_int_equal(take_census().segments, 1);
}

static void test_runs_that_are_long_for_an_ssd_stay(void **state)
{
    (void)state;
    disks_spin = false;
    volume_reopen();
    write_shuffled(0, 2 * SEGMENT, 64 * KIB, SEGMENT / 2);
    idle();
    assert_int_equal(copied_bytes, 0);

    disks_spin = true;
    volume_reopen();
    assert_ok(heal_rebalance(heal, NULL));
    assert_int_equal(count_extents(0), 2);
}

static void test_holes_stay_holes(void **state)
{
    (void)state;
    write_shuffled(0, SEGMENT, PIECE, SEGMENT / 2);
    punch_at(0, 10 * PIECE + 1, 3 * PIECE);
    idle();
    assert_int_equal(count_extents(0), 2);
    assert_int_equal(take_census().length, SEGMENT - 3 * PIECE);
}

static void test_endless_overwriting_is_copied_within_bounds(void **state)
{
    uint64_t written = 0;

    (void)state;
    write_at(0, 0, SEGMENT);
    for (unsigned round = 0; round < 24; round++) {
        for (unsigned i = 0; i < 8; i++, written += PIECE)
            write_at(0, mix_u64(written) % (SEGMENT / PIECE) * PIECE, PIECE);
        seal();
        idle();
    }
    /* Four times for defragmenting, and once for joining what was written. */
    assert_in_range(copied_bytes, SEGMENT, 5 * written);
}

static void change_the_file(void *arg)
{
    (void)arg;
    write_at(0, 5 * PIECE + 100, 200);
    write_at(0, 20 * PIECE, 3 * PIECE);
    punch_at(0, 40 * PIECE - 7, PIECE);
}

static void test_a_copy_undoes_no_write(void **state)
{
    (void)state;
    write_shuffled(0, SEGMENT, PIECE, SEGMENT / 2);
    during_copy = change_the_file;
    idle();
    assert_null(during_copy);
    assert_int_equal(count_extents(0), 6);
}

static void read_a_byte(void *arg)
{
    uint8_t byte;
    size_t done;

    (void)arg;
    assert_ok(files_read(files, ino_of(0), 0, &byte, 1, &done));
}

static void test_defragmenting_stops_for_a_user_and_resumes(void **state)
{
    (void)state;
    write_shuffled(0, 3 * SEGMENT, PIECE, SEGMENT);
    before_copy = read_a_byte;
    idle();
    assert_null(before_copy);
    assert_int_equal(copied_bytes, 0);

    /* A copy whose reading is done is finished. */
    during_copy = read_a_byte;
    idle();
    assert_int_equal(copied_bytes, SEGMENT);
    idle();
    assert_int_equal(copied_bytes, 3 * SEGMENT);
    assert_int_equal(count_extents(0), 3);
}

static void assert_shared(uint64_t offset)
{
    struct meta_extent one = extent_at(0, offset), other = extent_at(1, 0);

    assert_int_equal(one.segment, other.segment);
    assert_int_equal(one.segment_start + offset - one.start, other.segment_start);
}

static void test_shared_bytes_stay_shared(void **state)
{
    (void)state;
    write_shuffled(0, SEGMENT / 2, PIECE, SEGMENT / 8);
    uint64_t offset = extent_at(0, 8 * PIECE).start;
    share_at(1, 0, 0, offset);
    assert_ok(heal_rebalance(heal, NULL));
    assert_shared(offset);
    assert_int_equal(take_census().length, SEGMENT / 2);
    assert_int_equal(take_census().segments, 1);
}

static void test_rebalance_arranges_what_earlier_mounts_wrote(void **state)
{
    (void)state;
    append_short_segments(0, 40);
    write_shuffled(1, 2 * SEGMENT, PIECE, SEGMENT);
    volume_reopen();
    idle();
    assert_int_equal(copied_bytes, 0); /* Nobody has written. */

    assert_ok(heal_rebalance(heal, NULL));
    assert_int_equal(count_extents(0), 2);
    assert_int_equal(count_extents(1), 2);
    assert_int_equal(take_census().segments, 4);

    uint64_t before = copied_bytes;
    assert_ok(heal_rebalance(heal, NULL));
    assert_int_equal(copied_bytes, before);
}

static void test_compaction_orders_its_copy_by_file(void **state)
{
    (void)state;
    for (uint64_t at = 0; at < SEGMENT / 4; at += PIECE) {
        for (unsigned file = 0; file < FILES; file++)
            write_at(file, at, PIECE);
        assert_ok(files_sync(files));
    }
    seal();
    punch_at(2, 0, SEGMENT);
    punch_at(3, 0, SEGMENT);
    assert_int_equal(compact_sparse(heal), 1);
    assert_int_equal(count_extents(0), 1);
    assert_int_equal(count_extents(1), 1);
    assert_int_equal(take_census().length, SEGMENT / 2);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        ORDER_TEST(test_short_segments_are_joined_in_order_when_idle),
        ORDER_TEST(test_a_writer_who_never_rests_leaves_few_short_segments),
        ORDER_TEST(test_a_growing_segment_is_not_copied_again_and_again),
        ORDER_TEST(test_nothing_is_copied_while_a_node_is_away),
        ORDER_TEST(test_disks_that_may_be_asleep_are_left_alone),
        ORDER_TEST(test_a_shuffled_file_is_put_in_order_when_idle),
        ORDER_TEST(test_files_that_were_written_side_by_side_are_parted),
        ORDER_TEST(test_runs_that_are_long_for_an_ssd_stay),
        ORDER_TEST(test_holes_stay_holes),
        ORDER_TEST(test_endless_overwriting_is_copied_within_bounds),
        ORDER_TEST(test_a_copy_undoes_no_write),
        ORDER_TEST(test_defragmenting_stops_for_a_user_and_resumes),
        ORDER_TEST(test_shared_bytes_stay_shared),
        ORDER_TEST(test_rebalance_arranges_what_earlier_mounts_wrote),
        ORDER_TEST(test_compaction_orders_its_copy_by_file),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
