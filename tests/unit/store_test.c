#include "fs/members/io.h"
#include "fs/members/publish.h"
#include "fs/store/checkpoint.h"
#include "fs/store/commit.h"
#include "tests/unit/store_fixture.h"

#include <sys/stat.h>
#include <unistd.h>

static atomic_bool failing_directories;

int __real_sys_sync(int fd);
int __wrap_sys_sync(int fd);

int __wrap_sys_sync(int fd)
{
    struct stat st;

    return failing_directories && !fstat(fd, &st) && S_ISDIR(st.st_mode) ? -EIO
                                                                         : __real_sys_sync(fd);
}

static void test_bytes_read_back_from_memory_the_journal_and_shards(void **state)
{
    (void)state;
    make_volume(6, 4, 2);
    struct store *store = open_volume();
    put_bytes(store, 2, 0, 9 * SHARD + 77, 1);
    assert_ok(check_bytes(store, 2, 5, 9 * SHARD + 72, 1));
    assert_ok(store_commit(store));
    put_bytes(store, 3, 0, 100, 1);
    store_abandon(store);

    store = open_volume();
    assert_ok(check_bytes(store, 2, 0, 9 * SHARD + 77, 1));
    assert_int_equal(check_bytes(store, 3, 0, 100, 1), -ENOENT);
    assert_ok(store_close(store));
}

static void test_recover_needs_neither_the_volume_file_nor_two_nodes(void **state)
{
    (void)state;
    make_volume(6, 4, 2);
    struct store *store = open_volume();
    put_bytes(store, 2, 0, 5 * SHARD, 1);
    assert_ok(checkpoint_take(store->checkpointer));
    put_bytes(store, 3, 0, 5 * SHARD, 1);
    assert_ok(store_commit(store));
    store_abandon(store);
    delete_volume_file();
    remove_tree("n0");
    remove_tree("n1");

    assert_ok(store_recover("v", node_names + 2, 4, false, &writing));
    store = open_volume();
    assert_ok(check_bytes(store, 2, 0, 5 * SHARD, 1));
    assert_ok(check_bytes(store, 3, 0, 5 * SHARD, 1));
    assert_ok(store_close(store));
}

static void test_damage_in_different_places_of_every_shard_is_read_around(void **state)
{
    char pattern[32];

    (void)state;
    make_volume(6, 4, 2);
    struct store *store = open_volume();
    put_bytes(store, 2, 0, 4 * SHARD, 1);
    assert_ok(store_close(store));
    /* Three columns of a sub-chunk, each bad on two nodes. */
    for (unsigned node = 0; node < 6; node++) {
        snprintf(pattern, sizeof pattern, "n%u/shards/*/*", node);
        assert_int_equal(flip_bytes(pattern, (off_t)BLOCK_BYTES * (1 + node / 2)), 1);
    }
    store = open_volume();
    assert_ok(check_bytes(store, 2, 0, 4 * SHARD, 1));
    assert_ok(store_close(store));
}

static void test_a_record_lost_on_every_copy_stops_the_opening(void **state)
{
    struct store_options salvaging = writing;

    (void)state;
    make_volume(3, 2, 1);
    struct store *store = open_volume();
    for (uint64_t ino = 2; ino <= 4; ino++) {
        put_bytes(store, ino, 0, 100, 1);
        assert_ok(store_commit(store));
    }
    store_abandon(store);
    delete_volume_file();
    assert_int_equal(flip_bytes("n?/journal/00000003*", BLOCK_BYTES + 60), 2);

    assert_int_equal(store_recover("v", node_names, 3, false, &writing), -EUCLEAN);
    assert_int_equal(store_open("v", &writing, &store), -EUCLEAN);
    salvaging.salvage = true;
    assert_ok(store_open("v", &salvaging, &store));
    assert_ok(check_bytes(store, 2, 0, 100, 1));
    assert_int_equal(check_bytes(store, 4, 0, 100, 1), -ENOENT);
    assert_ok(store_close(store));
}

static void write_on_one_side(unsigned node, unsigned version)
{
    assert_ok(rename(node_names[1 - node], "away"));
    delete_volume_file();
    assert_ok(store_recover("v", node_names + node, 1, true, &writing));
    struct store *store = open_volume();
    put_bytes(store, 2, 0, 100, version);
    assert_ok(store_close(store));
    assert_ok(rename("away", node_names[1 - node]));
}

/* Both sides give their journal files the same names. */
static void test_settling_a_divergence_keeps_the_chosen_side(void **state)
{
    struct store *store;

    (void)state;
    make_volume(2, 1, 1);
    write_on_one_side(0, 1);
    write_on_one_side(1, 2);
    assert_int_equal(store_open("v", &writing, &store), -ESTALE);
    assert_int_equal(store_recover("v", node_names, 2, true, &writing), -ESTALE);

    assert_ok(store_recover("v", node_names, 1, true, &writing));
    store = open_volume();
    assert_ok(check_bytes(store, 2, 0, 100, 1));
    assert_ok(store_close(store));
}

static void test_a_stale_node_alone_does_not_void_what_a_late_one_holds(void **state)
{
    (void)state;
    make_volume(2, 1, 1);
    struct store *store = open_volume();
    assert_ok(rename("n1", "away"));
    put_bytes(store, 2, 0, 100, 1);
    assert_ok(store_commit(store));
    assert_ok(commit_tick(store->committer));
    store_abandon(store);
    assert_ok(rename("away", "n1"));

    assert_ok(rename("n0", "away"));
    store = open_volume();
    assert_false(store_writable(store));
    assert_ok(store_close(store));
    assert_ok(rename("away", "n0"));
    store = open_volume();
    assert_ok(check_bytes(store, 2, 0, 100, 1));
    assert_ok(store_close(store));
}

static void test_copies_that_a_user_keeps_beside_the_volume_stay(void **state)
{
    (void)state;
    write_file("v.new", "mine");
    write_file("v.old", "mine");
    make_volume(3, 2, 1);
    assert_ok(store_recover("v", node_names, 3, true, &writing));
    assert_int_equal(count_files("v.{new,old}*"), 2);
    assert_ok(access("v.piggyfs-old", F_OK));
}

static void test_a_second_writer_is_refused(void **state)
{
    struct store *second;

    (void)state;
    make_volume(3, 2, 1);
    struct store *store = open_volume();
    assert_int_equal(store_open("v", &writing, &second), -EBUSY);
    assert_int_equal(store_recover("w", node_names, 3, false, &writing), -EBUSY);
    assert_ok(store_close(store));
}

static void test_a_faulty_node_is_used_when_it_is_the_last(void **state)
{
    (void)state;
    make_volume(2, 1, 1);
    struct store *store = open_volume();
    put_bytes(store, 2, 0, 1000, 1);
    assert_ok(checkpoint_take(store->checkpointer));
    mutex_lock(&store->members->admin);
    store->members->faulty = BIT(0);
    assert_ok(publish_root(store->members));
    mutex_unlock(&store->members->admin);
    assert_ok(store_close(store));

    assert_ok(rename("n1", "gone"));
    delete_volume_file();
    assert_ok(store_recover("v", node_names, 1, true, &writing));
    store = open_volume();
    assert_int_equal(store->members->faulty, BIT(0));
    put_bytes(store, 3, 0, 3 * SHARD, 1);
    assert_ok(store_close(store));
    store = open_volume();
    assert_ok(check_bytes(store, 2, 0, 1000, 1));
    assert_ok(check_bytes(store, 3, 0, 3 * SHARD, 1));
    assert_ok(store_close(store));
}

static void test_a_faulty_node_that_still_fails_does_not_stop_one_that_works(void **state)
{
    (void)state;
    make_volume(3, 1, 2);
    struct store *store = open_volume();
    mutex_lock(&store->members->admin);
    store->members->faulty = BIT(0) | BIT(1);
    assert_ok(publish_root(store->members));
    mutex_unlock(&store->members->admin);
    assert_ok(store_close(store));

    remove_tree("n2");
    assert_ok(unlink("n0/root"));
    assert_ok(mkdir("n0/root", 0700)); /* No root can be put there now. */
    store = open_volume();
    assert_int_equal(members_sets(store->members).up, BIT(0) | BIT(1));
    put_bytes(store, 2, 0, 3 * SHARD, 1);
    assert_ok(store_close(store));
    store = open_volume();
    assert_ok(check_bytes(store, 2, 0, 3 * SHARD, 1));
    assert_ok(store_close(store));
}

static void test_writes_that_fail_at_their_last_step_leave_no_shards(void **state)
{
    (void)state;
    make_volume(3, 2, 1);
    struct store *store = open_volume();
    put_bytes(store, 2, 0, 1000, 1);
    assert_ok(checkpoint_take(store->checkpointer));
    unsigned shards = count_files("n*/shards/*/*");

    failing_directories = true;
    put_bytes(store, 3, 0, 1000, 1);
    assert_int_equal(checkpoint_take(store->checkpointer), -EIO);
    failing_directories = false;
    assert_int_equal(count_files("n*/shards/*/*"), shards);
    assert_ok(check_bytes(store, 3, 0, 1000, 1));
    store_abandon(store);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        STORE_TEST(test_a_faulty_node_is_used_when_it_is_the_last),
        STORE_TEST(test_a_faulty_node_that_still_fails_does_not_stop_one_that_works),
        STORE_TEST(test_writes_that_fail_at_their_last_step_leave_no_shards),
        STORE_TEST(test_bytes_read_back_from_memory_the_journal_and_shards),
        STORE_TEST(test_recover_needs_neither_the_volume_file_nor_two_nodes),
        STORE_TEST(test_damage_in_different_places_of_every_shard_is_read_around),
        STORE_TEST(test_a_record_lost_on_every_copy_stops_the_opening),
        STORE_TEST(test_settling_a_divergence_keeps_the_chosen_side),
        STORE_TEST(test_a_stale_node_alone_does_not_void_what_a_late_one_holds),
        STORE_TEST(test_copies_that_a_user_keeps_beside_the_volume_stay),
        STORE_TEST(test_a_second_writer_is_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
