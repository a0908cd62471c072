#include "fs/heal/heal.h"
#include "tests/unit/store_fixture.h"

#include <sys/stat.h>

#define FILE_BYTES (24 * SHARD)

static struct store *store;
static struct heal *heal;
static struct heal_status status;

static void start(unsigned nodes)
{
    make_volume(nodes, 4, 2);
    store = open_volume();
    assert_ok(heal_open(store, &(struct heal_options){0}, &heal));
    put_bytes(store, 2, 0, FILE_BYTES, 1);
    assert_ok(store_commit(store));
}

static void finish(void)
{
    heal_status_free(&status);
    heal_close(heal);
    assert_ok(store_close(store));
}

static void assert_state(enum heal_state want, unsigned tolerance)
{
    heal_status_free(&status);
    assert_ok(heal_status(heal, &status));
    assert_int_equal(status.state, want);
    assert_int_equal(status.tolerance, tolerance);
}

static void settle(void)
{
    int did = 1;

    for (unsigned steps = 0; did > 0 && steps < 100; steps++)
        did = heal_step(heal);
    assert_ok(did);
}

static void test_a_deleted_node_is_rebuilt_from_the_read_set(void **state)
{
    struct heal_repair_counts counts;

    (void)state;
    start(6);
    remove_tree("n5");
    assert_state(HEAL_DEGRADED, 1);
    assert_ok(heal_repair(heal, NULL, &counts));
    assert_int_equal(counts.rebuilt_bytes, 6 * (SHARD + BLOCK_BYTES));
    assert_in_range(counts.read_bytes, 30 * (SHARD / 2), 30 * (SHARD / 2 + 2 * BLOCK_BYTES));
    assert_state(HEAL_HEALTHY, 2);
    remove_tree("n0");
    remove_tree("n1");
    assert_ok(check_bytes(store, 2, 0, FILE_BYTES, 1));
    finish();
}

static void test_a_directory_of_someone_elses_is_left_alone(void **state)
{
    struct heal_repair_counts counts;

    (void)state;
    start(6);
    remove_tree("n5");
    assert_ok(mkdir("n5", 0700));
    write_file("n5/root", "mine");
    assert_int_equal(heal_repair(heal, NULL, &counts), -ENODEV);
    assert_int_equal(count_files("n5/{*,.p*}"), 1);
    finish();
}

static void test_files_come_back_with_their_nodes_on_a_live_volume(void **state)
{
    static const char *const away[] = {"a0", "a1", "a2"};

    (void)state;
    start(6);
    for (unsigned i = 0; i < 3; i++)
        assert_ok(rename(node_names[i], away[i]));
    settle();
    assert_state(HEAL_FAILED, 0);
    assert_int_equal(status.lost_files.count, 1);
    assert_string_equal(status.lost_files.paths[0], "/f2");
    assert_int_equal(check_bytes(store, 2, 0, FILE_BYTES, 1), -EIO);

    remove_tree("n1");
    assert_ok(rename("a1", "n1"));
    settle();
    assert_ok(check_bytes(store, 2, 0, FILE_BYTES, 1));
    assert_state(HEAL_HEALTHY, 2);
    finish();
}

static void test_compaction_frees_shards_and_keeps_what_is_live(void **state)
{
    (void)state;
    start(6);
    for (uint64_t at = 0; at < FILE_BYTES; at += SHARD)
        put_bytes(store, 2, at + 1000, SHARD - 1000, 0);
    put_bytes(store, 2, 0, 10, 2);
    assert_int_equal(count_files("n0/shards/*/*"), 6);
    settle();
    assert_int_equal(count_files("n0/shards/*/*"), 1);
    assert_ok(check_bytes(store, 2, 0, 10, 2));
    for (uint64_t at = 0; at < FILE_BYTES; at += SHARD)
        assert_ok(check_bytes(store, 2, at + 10, 990, 1));
    finish();
}

static void test_scrub_finds_and_mends_each_damaged_shard(void **state)
{
    struct heal_findings found;

    (void)state;
    start(6);
    assert_int_equal(flip_bytes("n[03]/shards/*/*", 9000), 12);
    assert_ok(heal_scrub(heal, NULL, &found));
    assert_int_equal(found.errors_found, 12);
    assert_int_equal(found.errors_fixed, 12);
    assert_ok(heal_scrub(heal, NULL, &found));
    assert_int_equal(found.errors_found, 0);
    finish();
}

static void test_members_and_code_change_under_the_data(void **state)
{
    (void)state;
    start(6);
    assert_ok(heal_node_add(heal, node_names + 6, 2, NULL));
    assert_in_range(count_files("n7/shards/*/*"), 3, 6); /* 36 shards on 8 nodes. */
    assert_ok(heal_recode(heal, &(struct store_shape){.k = 4, .r = 3}, NULL));
    assert_ok(heal_node_remove(heal, "n0", NULL));
    assert_int_equal(count_files("n0/{label,root,*/*/*,journal/*}"), 0);
    assert_state(HEAL_HEALTHY, 3);
    remove_tree("n1");
    remove_tree("n2");
    remove_tree("n7");
    assert_ok(check_bytes(store, 2, 0, FILE_BYTES, 1));
    assert_int_equal(heal_node_remove(heal, "n3", NULL), -EINVAL);
    finish();
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        STORE_TEST(test_a_deleted_node_is_rebuilt_from_the_read_set),
        STORE_TEST(test_a_directory_of_someone_elses_is_left_alone),
        STORE_TEST(test_files_come_back_with_their_nodes_on_a_live_volume),
        STORE_TEST(test_compaction_frees_shards_and_keeps_what_is_live),
        STORE_TEST(test_scrub_finds_and_mends_each_damaged_shard),
        STORE_TEST(test_members_and_code_change_under_the_data),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
