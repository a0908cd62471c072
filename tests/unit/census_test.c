/* The running sums, and the sets of ids that go with them, against counting from scratch. */
#include "fs/base/ids.h"
#include "fs/store/census.h"
#include "tests/unit/node_fixture.h"

#define assert_ok(result) assert_int_equal(result, 0)
#define CENSUS_TEST(test) cmocka_unit_test_setup_teardown(test, scratch_enter, scratch_leave)
#define SEGMENT_BYTES (64 * KIB)

static uint64_t seed;

static uint64_t below(uint64_t limit)
{
    return mix_u64(++seed) % limit;
}

static void test_a_set_gives_its_ids_in_order(void **state)
{
    const uint64_t ids[] = {0, 1, 63, 64, 70, 200, BIT(32), BIT(32) + 1, UINT64_MAX};
    struct id_set set = {0};
    uint64_t id;

    (void)state;
    for (size_t i = COUNT_OF(ids); i-- > 0;)
        assert_true(id_set_add(&set, ids[i]));
    assert_false(id_set_add(&set, 70));
    assert_true(id_set_add(&set, 65) && id_set_remove(&set, 65) && !id_set_remove(&set, 65));
    assert_int_equal(set.count, COUNT_OF(ids));

    struct id_cursor cursor = id_cursor_open(&set);
    for (size_t i = 0; i < COUNT_OF(ids); i++) {
        assert_true(id_cursor_next(&cursor, &id));
        assert_int_equal(id, ids[i]);
    }
    assert_false(id_cursor_next(&cursor, &id));
    id_cursor_close(&cursor);
    id_set_clear(&set);
}

static void test_ranges_that_touch_are_joined(void **state)
{
    const struct id_range want[] = {{0, 12}, {14, UINT64_MAX}};
    struct id_ranges ranges = {0};

    (void)state;
    id_ranges_add(&ranges, 20, 30);
    id_ranges_add(&ranges, 11, 12);
    id_ranges_add(&ranges, 14, UINT64_MAX);
    id_ranges_add(&ranges, 0, 10);
    id_ranges_add(&ranges, 3, 4);
    id_ranges_sort(&ranges);
    assert_int_equal(ranges.count, COUNT_OF(want));
    assert_memory_equal(ranges.at, want, sizeof want);
    id_ranges_clear(&ranges);
}

static void test_the_next_id_of_a_directory_is_the_first(void **state)
{
    const uint64_t starts[] = {1, 255, 256, BIT(32) - 700, 5 * BIT(32) + 70000};

    (void)state;
    for (size_t i = 0; i < COUNT_OF(starts); i++) {
        for (unsigned directory = 0; directory < SHARD_DIRECTORIES; directory += 15) {
            uint64_t id = starts[i];
            while (shard_directory(id) != directory)
                id++;
            assert_int_equal(shard_directory_next_id(directory, starts[i]), id);
        }
    }
    assert_int_equal(shard_directory_next_id(7, UINT64_MAX), 0);
}

/* 4+2, on six of the first `nodes` members. */
static struct meta_segment make_row(uint64_t id, unsigned nodes)
{
    struct segment segment = {.id = id, .length = SEGMENT_BYTES, .shape = {"rs", 4, 2, 1}};
    struct meta_segment row = {.live = below(3) * SEGMENT_BYTES / 2};
    uint64_t taken = 0;

    segment.salt = (uint32_t)below(UINT32_MAX);
    segment.sub_bytes = layout_sub_bytes(&segment.shape, segment.length);
    for (unsigned i = 0; i < segment_width(&segment); i++) {
        do
            segment.slot[i] = (uint8_t)below(nodes);
        while (taken & BIT(segment.slot[i]));
        taken |= BIT(segment.slot[i]);
    }
    segment_to_row(&segment, NULL, &row);
    return row;
}

static void change_rows(struct meta *meta, unsigned changes, unsigned nodes)
{
    for (unsigned i = 0; i < changes; i++) {
        struct meta_segment row = make_row(1 + below(3000), nodes), old;

        if (meta_segment_get(meta, row.id, &old))
            assert_ok(meta_segment_insert(meta, &row));
        else if (below(3) == 0)
            assert_ok(meta_segment_update(meta, &row));
        else if (old.live)
            assert_ok(meta_segment_add_live(meta, row.id, -(int64_t)SEGMENT_BYTES / 2));
        else
            assert_ok(meta_segment_delete(meta, row.id));
    }
}

static bool is_right(const struct census *census, struct meta *meta)
{
    bool right = false;

    assert_ok(census_check(census, meta, &right));
    return right;
}

static void save(struct meta *meta, const struct census *census, uint64_t seq)
{
    struct meta_position position = {.epoch = 1, .seq = seq};
    struct writer note = {0};
    uint8_t *changes;
    size_t len;

    assert_ok(meta_cut(meta, &changes, &len));
    free(changes);
    if (census)
        census_write_note(census, position, 0, &note);
    assert_ok(meta_save(meta, position,
                        &(struct meta_note_value){META_NOTE_CENSUS, note.data, note.len},
                        census ? 1 : 0));
    free(note.data);
}

static size_t count_classes(const struct census *census, bool mixed)
{
    struct census_view view;
    size_t count = 0;

    census_describe(census, &view);
    for (size_t i = 0; i < view.count; i++)
        if ((view.classes[i].slots == 0) == mixed)
            count++;
    census_view_free(&view);
    return count;
}

static void test_the_sums_follow_changes_their_undoing_and_a_reopening(void **state)
{
    struct census *census = census_new(true);
    struct meta *meta;
    uint8_t *changes;
    size_t len;

    (void)state;
    assert_ok(meta_open("a.db", META_CREATE, &meta));
    assert_ok(census_count(census, meta));
    change_rows(meta, 4000, 6);
    save(meta, census, 1);
    assert_int_equal(count_classes(census, false), 2);
    struct census_totals before = *census_totals(census);

    change_rows(meta, 500, 7);
    assert_true(is_right(census, meta));
    assert_true(census_totals(census)->used_bytes[6] > 0);
    assert_ok(meta_cut(meta, &changes, &len));
    assert_ok(meta_apply(meta, changes, len, true));
    assert_true(is_right(census, meta));
    assert_memory_equal(census_totals(census), &before, sizeof before);
    meta_close(meta);

    assert_ok(meta_open("a.db", META_READ, &meta));
    assert_ok(census_attach(census, meta));
    assert_true(census_is_known(census));
    assert_ok(meta_make_private(meta));
    assert_ok(meta_apply(meta, changes, len, false));
    assert_true(is_right(census, meta));
    free(changes);
    meta_close(meta);
    census_free(census);
}

static void test_too_many_sets_of_members_are_mixed(void **state)
{
    struct census *census = census_new(true);
    struct meta *meta;

    (void)state;
    assert_ok(meta_open("a.db", META_CREATE, &meta));
    assert_ok(census_count(census, meta));
    change_rows(meta, 9000, STORE_MAX_NODES);
    assert_in_range(count_classes(census, false), 1, 1024);
    assert_int_equal(count_classes(census, true), 2);
    change_rows(meta, 9000, 8);
    save(meta, census, 1);
    assert_ok(census_attach(census, meta));
    assert_true(census_is_known(census) && is_right(census, meta));
    meta_close(meta);
    census_free(census);
}

/* As 0.1.0 does, which knows nothing of the note. */
static void test_sums_from_before_another_programs_save_are_not_believed(void **state)
{
    struct census *census = census_new(true);
    struct meta *meta;

    (void)state;
    assert_ok(meta_open("a.db", META_CREATE, &meta));
    assert_ok(census_count(census, meta));
    change_rows(meta, 100, 6);
    save(meta, census, 1);
    meta_watch_segments(meta, NULL, NULL);
    change_rows(meta, 1, 6);
    assert_false(is_right(census, meta));
    save(meta, NULL, 2);
    assert_ok(census_attach(census, meta));
    assert_false(census_is_known(census));
    meta_close(meta);
    census_free(census);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_set_gives_its_ids_in_order),
        cmocka_unit_test(test_ranges_that_touch_are_joined),
        cmocka_unit_test(test_the_next_id_of_a_directory_is_the_first),
        CENSUS_TEST(test_the_sums_follow_changes_their_undoing_and_a_reopening),
        CENSUS_TEST(test_too_many_sets_of_members_are_mixed),
        CENSUS_TEST(test_sums_from_before_another_programs_save_are_not_believed),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
