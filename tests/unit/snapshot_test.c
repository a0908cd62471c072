/* What random histories do not show: how much room snapshots and clones hold, what counts as a
 * change, and a restore that is cut short. */
#include "fs/snapshots/snapshots.h"
#include "tests/unit/history.h"

#define PIECE (32 * KIB)

static unsigned changes_left; /* Unless it is 0, the change that uses it up fails. */

__typeof__(store_begin) __real_store_begin, __wrap_store_begin;

int __wrap_store_begin(struct store *in, enum store_intent intent, size_t bytes, struct meta **meta)
{
    if (changes_left && --changes_left == 0) {
        assert_ok(store_commit(in));
        return -EIO;
    }
    return __real_store_begin(in, intent, bytes, meta);
}

/* Once the background work has ended. */
static struct store_data_usage usage(void)
{
    struct store_data_usage out;

    idle();
    assert_ok(store_data_usage(store, &out));
    assert_false(out.pending);
    return out;
}

/* It is held. */
static uint64_t make_file(const char *name, size_t len)
{
    struct files_entry entry;
    uint8_t *bytes = memset(mem_resize(NULL, len + 1, 1), name[0], len);
    size_t done;

    assert_ok(files_make(files, META_ROOT_INO, name, &(struct files_new){.mode = S_IFREG | 0600},
                         &entry));
    assert_ok(files_write(files, entry.st.st_ino, 0, bytes, len, &done));
    free(bytes);
    return entry.st.st_ino;
}

static void remove_file(const char *name, uint64_t ino)
{
    files_forget(files, ino, 1);
    assert_ok(files_unlink(files, META_ROOT_INO, name));
}

static void clone_range(uint64_t from, uint64_t to, uint64_t offset, uint64_t len)
{
    uint64_t done;

    assert_ok(files_copy(files, from, 0, to, offset, len, &done));
    assert_int_equal(done, len);
}

static int restore(const char *name, bool force)
{
    files_abandon(files);
    int err = snapshots_restore(store, name, force);
    assert_ok(files_open(store, &files));
    return err;
}

static void test_a_file_without_a_name_is_in_no_snapshot(void **state)
{
    uint64_t ino = make_file("gone", PIECE);
    size_t done;

    (void)state;
    assert_ok(files_unlink(files, META_ROOT_INO, "gone"));
    assert_ok(snapshots_create(store, "one"));
    assert_ok(files_write(files, ino, 10, "more", 4, &done));
    assert_ok(snapshots_create(store, "two"));
    assert_true(files_forget(files, ino, 1));
    assert_ok(files_reap(files));
    assert_int_equal(usage().data_bytes, 0);
}

static void test_a_truncation_that_ends_after_a_snapshot_leaves_it_nothing(void **state)
{
    uint64_t ino = make_file("cut", 0);
    struct stat st;
    size_t done;

    (void)state;
    for (uint64_t i = 0; i < 1000; i++)
        assert_ok(files_write(files, ino, 2 * i, "x", 1, &done));
    changes_left = 2;
    assert_ok(files_setattr(files, ino, FILES_SET_SIZE, &(struct stat){0}, &st));
    assert_true(usage().data_bytes > 0);
    assert_ok(snapshots_create(store, "one"));
    assert_ok(files_resume(files));
    assert_int_equal(usage().data_bytes, 0);
}

static void test_deleting_a_snapshot_frees_its_unique_bytes(void **state)
{
    static const char *const names[] = {"s0", "s1", "s2"};
    struct snapshot_info *list;
    size_t count;

    (void)state;
    write_at(0, 0, 8 * PIECE);
    for (unsigned i = 0; i < COUNT_OF(names); i++) {
        assert_ok(snapshots_create(store, names[i]));
        write_at(0, 0, (i + 1) * PIECE);
    }
    assert_int_equal(usage().snapshot_bytes, 6 * PIECE);
    assert_ok(snapshots_list(store, &list, &count));
    assert_int_equal(count, 3);
    for (unsigned i = 0; i < count; i++)
        assert_int_equal(list[i].unique_bytes, i == 2 ? 2 * PIECE : PIECE);
    free(list);

    assert_ok(snapshots_delete(store, "s1"));
    assert_int_equal(usage().snapshot_bytes, 5 * PIECE);
    assert_int_equal(usage().data_bytes, 13 * PIECE);
}

static void test_many_clones_hide_no_dead_bytes_and_are_copied_once(void **state)
{
    uint64_t source = make_file("source", SEGMENT), copy = make_file("copy", 0);

    (void)state;
    for (uint64_t i = 0; i < 16; i++)
        clone_range(source, copy, i * PIECE, PIECE);
    seal();
    assert_int_equal(usage().data_bytes, SEGMENT);
    remove_file("source", source);
    assert_int_equal(usage().data_bytes, PIECE);
    assert_int_equal(take_census().length, PIECE);

    remove_file("copy", copy);
    assert_int_equal(usage().data_bytes, 0);
    assert_int_equal(take_census().segments, 0);
}

static void test_clones_and_snapshots_stay_shared_in_shorter_shards(void **state)
{
    uint64_t source = make_file("source", SEGMENT), copy = make_file("copy", 0);

    (void)state;
    clone_range(source, copy, 777, SEGMENT);
    assert_ok(snapshots_create(store, "one"));
    remove_file("source", source);
    assert_ok(heal_recode(heal, &(struct store_shape){0}, SEGMENT / 8, NULL));
    assert_int_equal(usage().data_bytes, SEGMENT);
    assert_int_equal(take_census().segments, 4);
}

static void test_restore_needs_force_only_to_lose_something(void **state)
{
    (void)state;
    write_at(0, 0, PIECE);
    assert_ok(snapshots_create(store, "one"));
    assert_ok(files_accessed(files, ino_of(0)));
    assert_ok(restore("one", false));

    make_file("later", PIECE);
    assert_int_equal(restore("one", false), -ENOTEMPTY);
    assert_ok(snapshots_create(store, "two"));
    assert_ok(restore("one", false));
    assert_ok(restore("two", false));
    assert_ok(snapshots_delete(store, "two"));
    assert_int_equal(restore("one", false), -ENOTEMPTY);
    assert_ok(restore("one", true));
    assert_int_equal(usage().data_bytes, PIECE);
}

static bool count_modified(void *arg, enum snapshot_change change, const char *path,
                           const char *old_path)
{
    (void)old_path;
    assert_int_equal(change, SNAPSHOT_MODIFIED);
    assert_string_equal(path, "/a");
    ++*(unsigned *)arg;
    return true;
}

static void test_diff_sees_new_bytes_behind_an_old_time(void **state)
{
    unsigned modified = 0;
    struct snapshot_change_sink sink = {count_modified, &modified};
    struct stat st;

    (void)state;
    write_at(0, 0, PIECE);
    assert_ok(snapshots_create(store, "one"));
    assert_ok(files_getattr(files, ino_of(0), &st));
    assert_ok(files_setattr(files, ino_of(0), FILES_SET_MTIME, &st, &(struct stat){0}));
    assert_ok(snapshots_diff(store, "one", NULL, sink));
    assert_int_equal(modified, 0);

    write_at(0, 5, 1);
    assert_ok(files_setattr(files, ino_of(0), FILES_SET_MTIME, &st, &(struct stat){0}));
    assert_ok(snapshots_diff(store, "one", NULL, sink));
    assert_int_equal(modified, 1);
}

/* Its extents are searched in parts, which some of them straddle. */
static void test_a_long_file_is_cloned_whole_out_of_a_snapshot(void **state)
{
    const size_t size = 12 * SEGMENT;
    uint8_t *then = mem_resize(NULL, size, 1), *cloned = mem_resize(NULL, size, 1);
    uint64_t copy = make_file("copy", 0);
    size_t done;

    (void)state;
    write_at(0, 1000, 3 * SEGMENT);
    write_at(0, 7 * SEGMENT, 5 * SEGMENT);
    assert_ok(files_read(files, ino_of(0), 0, then, size, &done));
    assert_ok(snapshots_create(store, "one"));
    for (uint64_t at = 0; at < size; at += PIECE + 1)
        write_at(0, at, 100);
    clone_range(meta_ino_in(1, ino_of(0)), copy, 0, size);
    assert_ok(files_read(files, copy, 0, cloned, size, &done));
    assert_true(memcmp(then, cloned, size) == 0);
    free(then);
    free(cloned);
}

static bool count_change(void *arg, enum snapshot_change change, const char *path,
                         const char *old_path)
{
    (void)change, (void)path, (void)old_path;
    ++*(unsigned *)arg;
    return true;
}

/* More inodes than one hold of the lock finds, some of which change again afterwards. */
static void test_a_long_diff_misses_nothing(void **state)
{
    const unsigned count = 9000;
    unsigned added = 0, removed = 0;
    char name[16];

    (void)state;
    assert_ok(snapshots_create(store, "one"));
    for (unsigned i = 0; i < count; i++) {
        snprintf(name, sizeof name, "f%u", i);
        files_forget(files, make_file(name, 0), 1);
    }
    assert_ok(snapshots_create(store, "two"));
    for (unsigned i = 0; i < count; i += 2) {
        snprintf(name, sizeof name, "f%u", i);
        assert_ok(files_unlink(files, META_ROOT_INO, name));
    }
    assert_ok(
        snapshots_diff(store, "one", "two", (struct snapshot_change_sink){count_change, &added}));
    assert_ok(
        snapshots_diff(store, "two", NULL, (struct snapshot_change_sink){count_change, &removed}));
    assert_int_equal(added, count);
    assert_int_equal(removed, count / 2);
}

static void assert_reader_sees(const struct plain_tree *tree)
{
    struct store *reader;
    struct files *read_only;

    assert_ok(
        store_open("v", &(struct store_options){.mode = STORE_READ, .inline_work = true}, &reader));
    assert_ok(files_open(reader, &read_only));
    assert_view_equals(read_only, META_LIVE_VIEW, tree);
    assert_rows_are_sound(reader);
    assert_ok(files_close(read_only));
    assert_ok(store_close(reader));
}

static void test_a_restore_that_is_cut_short_anywhere_is_finished_by_opening(void **state)
{
    static const char *const names[] = {"one", "two"};
    struct plain_tree live, trees[2] = {0};
    unsigned cuts = 0;

    (void)state;
    history_begin(7, &live);
    for (unsigned i = 0; i < 2; i++) {
        for (unsigned step = 0; step < 150; step++)
            history_step(&live, &live, META_LIVE_VIEW);
        assert_ok(snapshots_create(store, names[i]));
        plain_copy(&trees[i], &live);
    }

    /* The first two changes only check, and record the aim. */
    for (int err = -EIO; err; cuts++) {
        volume_reopen();
        changes_left = 3 + cuts;
        err = snapshots_restore(store, names[cuts % 2], false);
        changes_left = 0;
        volume_abandon();
        assert_reader_sees(&trees[cuts % 2]);
        volume_open();
        for (unsigned i = 0; i < 2; i++)
            assert_view_equals(files, i + 1, &trees[i]);
        assert_view_equals(files, META_LIVE_VIEW, &trees[cuts % 2]);
    }
    assert_true(cuts > 10);
    plain_free(&live);
    plain_free(&trees[0]);
    plain_free(&trees[1]);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        ORDER_TEST(test_a_file_without_a_name_is_in_no_snapshot),
        ORDER_TEST(test_a_truncation_that_ends_after_a_snapshot_leaves_it_nothing),
        ORDER_TEST(test_deleting_a_snapshot_frees_its_unique_bytes),
        ORDER_TEST(test_many_clones_hide_no_dead_bytes_and_are_copied_once),
        ORDER_TEST(test_clones_and_snapshots_stay_shared_in_shorter_shards),
        ORDER_TEST(test_restore_needs_force_only_to_lose_something),
        ORDER_TEST(test_diff_sees_new_bytes_behind_an_old_time),
        ORDER_TEST(test_a_long_file_is_cloned_whole_out_of_a_snapshot),
        ORDER_TEST(test_a_long_diff_misses_nothing),
        ORDER_TEST(test_a_restore_that_is_cut_short_anywhere_is_finished_by_opening),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
