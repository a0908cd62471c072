/* A small volume that is taken for a large one: what it leaves unread, and what it finds even so.
 */
#include "fs/base/clock.h"
#include "fs/files/files.h"
#include "fs/heal/heal.h"
#include "fs/store/collect.h"
#include "meta/extent.h"
#include "tests/unit/store_fixture.h"

#include <fcntl.h>
#include <glob.h>
#include <sys/stat.h>
#include <unistd.h>

#define SEGMENT (8 * KIB) /* Of the volume that make_large makes. */
#define FILE_INO 2

static struct store_options large = {
    .mode = STORE_WRITE, .inline_work = true, .assume_large = true};
static struct store *store;
static struct heal *heal;

static struct {
    unsigned shard_listings, journal_reads, rows;
} seen;

struct node_io *__real_node_list(struct node *node, const char *prefix);
struct node_io *__wrap_node_list(struct node *node, const char *prefix);
struct node_io *__real_node_read(struct node *node, const char *name, uint64_t offset,
                                 struct slice into);
struct node_io *__wrap_node_read(struct node *node, const char *name, uint64_t offset,
                                 struct slice into);
int __real_segment_from_row(const struct meta_segment *row, struct segment *segment);
int __wrap_segment_from_row(const struct meta_segment *row, struct segment *segment);
uint64_t __real_sys_stamp(int dir, const char *path);
uint64_t __wrap_sys_stamp(int dir, const char *path);

static bool stamps_stand_still;

uint64_t __wrap_sys_stamp(int dir, const char *path)
{
    return stamps_stand_still ? 1 : __real_sys_stamp(dir, path);
}

struct node_io *__wrap_node_list(struct node *node, const char *prefix)
{
    if (strncmp(prefix, SHARD_PREFIX, strlen(SHARD_PREFIX)) == 0)
        seen.shard_listings++;
    return __real_node_list(node, prefix);
}

struct node_io *__wrap_node_read(struct node *node, const char *name, uint64_t offset,
                                 struct slice into)
{
    if (strncmp(name, JOURNAL_PREFIX, strlen(JOURNAL_PREFIX)) == 0)
        seen.journal_reads++;
    return __real_node_read(node, name, offset, into);
}

int __wrap_segment_from_row(const struct meta_segment *row, struct segment *segment)
{
    seen.rows++;
    return __real_segment_from_row(row, segment);
}

static void open_large(void)
{
    memset(&seen, 0, sizeof seen);
    assert_ok(store_open("v", &large, &store));
    assert_ok(heal_open(store, &(struct heal_options){0}, &heal));
}

static void close_large(void)
{
    heal_close(heal);
    assert_ok(store_close(store));
}

/* 2+1, closed. 600 segments fill more than two directories. */
static void make_large(unsigned segments)
{
    struct store_shape shape = {.k = 2, .r = 1};
    struct files_entry entry;
    struct files *files;

    assert_ok(store_shape_settle(&shape, 3));
    assert_ok(store_create("v", node_names, 3, &shape, SEGMENT / 2, &large));
    open_large();
    assert_ok(files_open(store, &files));
    assert_ok(files_make(files, META_ROOT_INO, "file", &(struct files_new){.mode = S_IFREG | 0600},
                         &entry));
    assert_int_equal(entry.st.st_ino, FILE_INO);
    assert_ok(files_close(files));
    for (uint64_t i = 0; i < segments; i++)
        put_bytes(store, FILE_INO, i * SEGMENT, SEGMENT, 1);
    close_large();
}

static void assert_status(enum heal_state state, unsigned tolerance, uint64_t pending_shards)
{
    struct heal_status status;

    assert_ok(heal_status(heal, &status));
    assert_int_equal(status.repair.pending_shards, pending_shards);
    assert_int_equal(status.tolerance, tolerance);
    assert_int_equal(status.state, state);
    heal_status_free(&status);
}

static void repair(void)
{
    assert_ok(heal_repair(heal, NULL, &(struct heal_repair_counts){0}));
    assert_status(HEAL_HEALTHY, 1, 0);
}

/* The caller frees it. */
static char *nth_match(const char *pattern, size_t index)
{
    glob_t found;

    assert_ok(glob(pattern, 0, NULL, &found));
    assert_true(index < found.gl_pathc);
    char *path = mem_printf("%s", found.gl_pathv[index]);
    globfree(&found);
    return path;
}

static void delete_match(const char *pattern, size_t index)
{
    char *path = nth_match(pattern, index);

    remove_tree(path);
    free(path);
}

static uint64_t errors_found(bool fix)
{
    struct heal_findings findings;

    assert_ok(
        heal_fsck("v", &(struct heal_fsck_options){.fix = fix, .store = large}, NULL, &findings));
    heal_paths_free(&findings.lost_files);
    return findings.errors_found;
}

static void test_nothing_is_listed_or_walked_where_only_we_have_written(void **state)
{
    (void)state;
    make_large(600);
    for (unsigned mount = 0; mount < 2; mount++) {
        open_large();
        repair();
        assert_int_equal(heal_step(heal), 0);
        assert_int_equal(seen.shard_listings, 0);
        assert_in_range(seen.rows, 0, 10);

        put_bytes(store, FILE_INO, mount * 300 * SEGMENT, 20 * SEGMENT, 2);
        close_large();
    }
    assert_int_equal(errors_found(false), 0);
}

static void test_a_shard_deleted_while_closed_costs_one_listing(void **state)
{
    (void)state;
    make_large(600);
    delete_match("n1/shards/*/*", 300);
    open_large();
    assert_status(HEAL_DEGRADED, 0, 1);
    assert_int_equal(seen.shard_listings, 1);
    assert_in_range(seen.rows, 256, 280);
    repair();
    close_large();

    open_large();
    assert_status(HEAL_HEALTHY, 1, 0);
    assert_int_equal(seen.shard_listings, 0);
    close_large();
}

static void test_status_sees_what_is_deleted_while_open(void **state)
{
    (void)state;
    make_large(600);
    open_large();
    assert_status(HEAL_HEALTHY, 1, 0);
    delete_match("n0/shards/*", 1);
    assert_status(HEAL_DEGRADED, 0, 256);
    repair();

    /* Our own change of the directory comes first, and must not cover the other's up. */
    put_bytes(store, FILE_INO + 1, 0, 2 * SEGMENT, 1);
    char *of_this_mount =
        mem_printf("n2/shards/*/%08x*", (unsigned)members_epoch(store->members).counter);
    clock_sleep_ms(20); /* Changes within one tick of the kernel's clock can look like one. */
    delete_match(of_this_mount, 0);
    free(of_this_mount);
    put_bytes(store, FILE_INO + 1, 2 * SEGMENT, SEGMENT, 1);
    assert_status(HEAL_DEGRADED, 0, 1);
    repair();
    close_large();
}

static void test_one_read_that_disproves_the_ledger_has_the_whole_node_listed(void **state)
{
    (void)state;
    stamps_stand_still = true; /* As if e2fsck did the deleting. */
    make_large(600);
    delete_match("n1/shards/*/*", 599);
    delete_match("n1/shards/*/*", 300);
    delete_match("n1/shards/*/*", 0); /* The one that an opening tries. */
    open_large();
    repair();
    close_large();
    stamps_stand_still = false;
    assert_int_equal(count_files("n1/shards/*/*"), 600);
}

static void test_a_shard_cut_short_in_place_is_found_by_fsck(void **state)
{
    (void)state;
    make_large(10);
    char *path = nth_match("n0/shards/*/*", 4);
    assert_ok(truncate(path, 100));
    free(path);
    assert_int_equal(errors_found(true), 1);
    assert_int_equal(errors_found(false), 0);
}

static void test_a_bad_ledger_only_costs_listings(void **state)
{
    (void)state;
    make_large(600);
    assert_int_equal(flip_bytes("n0/.piggyfs-ledger", 100), 1);
    assert_ok(unlink("n1/.piggyfs-ledger"));
    open_large();
    assert_status(HEAL_HEALTHY, 1, 0);
    assert_int_equal(seen.shard_listings, 2 * 3);
    close_large();
}

static void test_what_was_deleted_while_a_node_was_away_is_found_on_it(void **state)
{
    (void)state;
    make_large(20);
    assert_ok(rename("n2", "away"));
    write_file("n2", "no disk");
    open_large();
    put_bytes(store, FILE_INO, 0, 5 * SEGMENT, 0);
    close_large();
    assert_ok(unlink("n2"));
    assert_ok(rename("away", "n2"));
    open_large();
    repair();
    close_large();
    assert_int_equal(count_files("n2/shards/*/*"), 15);
}

static void test_shards_that_come_back_with_their_node_count_again(void **state)
{
    (void)state;
    make_large(20);
    assert_ok(rename("n1/shards", "kept"));
    open_large();
    assert_status(HEAL_DEGRADED, 0, 20);
    assert_ok(rename("kept", "n1/shards"));
    struct heal_repair_counts counts;
    assert_ok(heal_repair(heal, NULL, &counts));
    assert_int_equal(counts.rebuilt_bytes, 0);
    assert_status(HEAL_HEALTHY, 1, 0);
    close_large();
}

static void test_fsck_finds_and_mends_wrong_sums(void **state)
{
    (void)state;
    make_large(20);
    open_large();
    store_lock(store);
    ((struct census_totals *)census_totals(store->census))->dead_bytes++;
    store_unlock(store);
    close_large();
    assert_int_equal(errors_found(true), 1);
    assert_int_equal(errors_found(false), 0);
}

/* Each mount starts a file. */
static void add_journal_files(unsigned count)
{
    for (unsigned i = 0; i < count; i++) {
        open_large();
        put_bytes(store, FILE_INO + 1 + i, 0, 100, 1);
        assert_ok(store_commit(store));
        close_large();
    }
}

static void test_an_opening_reads_only_the_end_of_the_journal(void **state)
{
    (void)state;
    make_large(1);
    add_journal_files(30);
    assert_true(count_files("n*/journal/*") >= 2 * 30);
    open_large();
    assert_in_range(seen.journal_reads, 1, 2 * 4);
    assert_status(HEAL_HEALTHY, 1, 0);
    close_large();

    delete_volume_file();
    assert_ok(store_recover("v", node_names, 3, false, &large));
    open_large();
    assert_ok(check_bytes(store, FILE_INO + 1, 0, 100, 1));
    close_large();
}

static void test_a_journal_copy_that_is_gone_or_short_does_not_count(void **state)
{
    (void)state;
    make_large(1);
    add_journal_files(8);
    large.mode = STORE_READ;
    char *path = nth_match("n*/journal/*", 1);
    assert_ok(rename(path, "kept"));
    open_large();
    assert_status(HEAL_DEGRADED, 0, 0);
    close_large();

    assert_ok(rename("kept", path));
    assert_ok(truncate(path, 0));
    open_large();
    assert_status(HEAL_DEGRADED, 0, 0);
    close_large();
    large.mode = STORE_WRITE;
    free(path);
}

static void test_unsealed_bytes_are_read_from_an_indexed_file_after_a_crash(void **state)
{
    (void)state;
    make_large(1);
    open_large();
    for (unsigned i = 0; i < 4; i++) {
        put_bytes(store, FILE_INO + 1, (uint64_t)i * 100, 100, 1);
        assert_ok(store_commit(store));
        journal_verify(store->journal); /* The next record starts a file. */
    }
    assert_ok(commit_tick(store->committer));
    heal_close(heal);
    store_abandon(store);

    open_large();
    assert_ok(check_bytes(store, FILE_INO + 1, 0, 400, 1));
    close_large();
}

static void test_a_slow_checkpoint_gives_way_and_the_journal_is_kept(void **state)
{
    (void)state;
    make_large(20);
    open_large();
    checkpoint_hold_off(store->checkpointer);
    assert_int_equal(checkpoint_take(store->checkpointer), -ECANCELED);
    checkpoint_allow(store->checkpointer);
    assert_int_equal(members_checkpoint_seq(store->members), 0);
    assert_ok(checkpoint_take(store->checkpointer));
    assert_true(members_checkpoint_seq(store->members) > 0);
    close_large();
    assert_int_equal(errors_found(false), 0);
}

static void test_deleted_segments_are_collected_in_steps(void **state)
{
    (void)state;
    make_large(300);
    open_large();
    put_bytes(store, FILE_INO, 0, 300 * SEGMENT, 0);
    assert_int_equal(collect_garbage(store), 1);
    assert_true(collect_is_behind(store));
    assert_in_range(count_files("n0/shards/*/*"), 1, 299);
    while (collect_is_behind(store))
        assert_true(collect_garbage(store) >= 0);
    assert_int_equal(count_files("n*/shards/*/*"), 0);
    close_large();
}

static uint64_t live_bytes(void)
{
    store_lock(store);
    uint64_t bytes = census_totals(store->census)->live_bytes;
    store_unlock(store);
    return bytes;
}

static void test_deleting_a_huge_file_is_cut_short_and_resumed(void **state)
{
    const uint64_t extents = UINT64_C(450) * META_EXTENT_BATCH;
    struct files_entry entry;
    struct files *files;
    size_t done;

    (void)state;
    make_large(0);
    open_large();
    assert_ok(files_open(store, &files));
    assert_ok(files_make(files, META_ROOT_INO, "huge", &(struct files_new){.mode = S_IFREG | 0600},
                         &entry));
    for (uint64_t i = 0; i < extents; i++)
        assert_ok(files_write(files, entry.st.st_ino, 2 * i, "x", 1, &done));
    assert_ok(files_unlink(files, META_ROOT_INO, "huge"));
    assert_ok(files_close(files));
    uint64_t left = live_bytes();
    assert_in_range(left, 1, extents - 1);
    close_large();

    open_large();
    assert_ok(files_open(store, &files));
    assert_in_range(live_bytes(), 1, left - 1);
    assert_ok(files_resume(files));
    assert_int_equal(live_bytes(), 0);
    assert_ok(files_close(files));
    close_large();
    assert_int_equal(errors_found(false), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        STORE_TEST(test_nothing_is_listed_or_walked_where_only_we_have_written),
        STORE_TEST(test_a_shard_deleted_while_closed_costs_one_listing),
        STORE_TEST(test_status_sees_what_is_deleted_while_open),
        STORE_TEST(test_one_read_that_disproves_the_ledger_has_the_whole_node_listed),
        STORE_TEST(test_a_shard_cut_short_in_place_is_found_by_fsck),
        STORE_TEST(test_a_bad_ledger_only_costs_listings),
        STORE_TEST(test_what_was_deleted_while_a_node_was_away_is_found_on_it),
        STORE_TEST(test_shards_that_come_back_with_their_node_count_again),
        STORE_TEST(test_fsck_finds_and_mends_wrong_sums),
        STORE_TEST(test_an_opening_reads_only_the_end_of_the_journal),
        STORE_TEST(test_a_journal_copy_that_is_gone_or_short_does_not_count),
        STORE_TEST(test_unsealed_bytes_are_read_from_an_indexed_file_after_a_crash),
        STORE_TEST(test_a_slow_checkpoint_gives_way_and_the_journal_is_kept),
        STORE_TEST(test_deleted_segments_are_collected_in_steps),
        STORE_TEST(test_deleting_a_huge_file_is_cut_short_and_resumed),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
