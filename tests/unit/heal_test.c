#include "fs/heal/compact.h"
#include "fs/heal/delay.h"
#include "fs/heal/engine.h"
#include "fs/members/damage.h"
#include "fs/segment/fetch.h"
#include "fs/store/catalog.h"
#include "meta/extent.h"
#include "tests/unit/store_fixture.h"

#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

#define FILE_BYTES (24 * SHARD)

static struct store *store;
static struct heal *heal;
static struct heal_status status;

static atomic_bool undoing_deletions; /* As a power cut may. */

int __real_sys_unlink(int dir, const char *name);
int __wrap_sys_unlink(int dir, const char *name);

int __wrap_sys_unlink(int dir, const char *name)
{
    return undoing_deletions ? 0 : __real_sys_unlink(dir, name);
}

static atomic_bool garbling_shards;
static char hog[PATH_MAX]; /* While this file exists, there is no room for a shard. */

ssize_t __real_sys_write(int fd, const struct iovec *parts, unsigned count, uint64_t offset);
ssize_t __wrap_sys_write(int fd, const struct iovec *parts, unsigned count, uint64_t offset);

ssize_t __wrap_sys_write(int fd, const struct iovec *parts, unsigned count, uint64_t offset)
{
    bool is_shard = parts[0].iov_len == BLOCK_BYTES + SHARD;

    if (is_shard && access(hog, F_OK) == 0)
        return -ENOSPC;
    if (is_shard && garbling_shards)
        memset((uint8_t *)parts[0].iov_base + BLOCK_BYTES, 0, SHARD);
    return __real_sys_write(fd, parts, count, offset);
}

static atomic_bool denying_shards; /* Labels, roots and heads are a block long, and still work. */

ssize_t __real_sys_read(int fd, void *data, size_t len, uint64_t offset);
ssize_t __wrap_sys_read(int fd, void *data, size_t len, uint64_t offset);

ssize_t __wrap_sys_read(int fd, void *data, size_t len, uint64_t offset)
{
    return denying_shards && len > BLOCK_BYTES ? -EACCES : __real_sys_read(fd, data, len, offset);
}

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

static struct segment first_segment(void)
{
    struct meta_extent extent;
    struct segment segment;
    size_t count;

    assert_ok(meta_extents(store_lock(store), 2, 0, 1, &extent, 1, &count));
    assert_int_equal(count, 1);
    assert_ok(catalog_get(store->catalog, extent.segment, &segment));
    store_unlock(store);
    return segment;
}

static void path_of(const struct segment *segment, unsigned index, char path[PATH_MAX])
{
    char name[NODE_NAME_BYTES];

    shard_name(shard_id_of(segment, index), name);
    snprintf(path, PATH_MAX, "%s/%s", node_names[segment->slot[index]], name);
}

static void delete_shard(const struct segment *segment, unsigned index)
{
    char path[PATH_MAX];

    path_of(segment, index, path);
    assert_ok(unlink(path));
}

/* As a fault in memory during encoding would: the checksums agree with the wrong bytes. */
static void spoil_parity(const struct segment *segment, unsigned index)
{
    struct shards shards = {0};
    char path[PATH_MAX];

    assert_ok(fetch_whole(store->segments, segment, BIT(index), &shards));
    uint8_t *image = shards.files[index]->data, *payload = image + shard_head_bytes(segment);
    for (uint64_t at = 0; at < shard_payload_bytes(segment); at += segment->sub_bytes)
        payload[at] ^= 1;
    shard_make_head(store->members->volume, segment, index, payload, image);
    path_of(segment, index, path);
    FILE *file = fopen(path, "r+");
    assert_non_null(file);
    assert_int_equal(fwrite(image, shard_file_bytes(segment), 1, file), 1);
    assert_ok(fclose(file));
    shards_release(&shards);
}

static void test_compaction_goes_around_a_wrong_parity(void **state)
{
    (void)state;
    start(6);
    struct segment segment = first_segment();
    spoil_parity(&segment, 4);
    delete_shard(&segment, 0);
    put_bytes(store, 2, 1000, FILE_BYTES, 0);
    assert_int_equal(compact_reclaim(heal), 1);
    assert_int_equal(compact_reclaim(heal), 1);
    assert_int_not_equal(first_segment().id, segment.id);
    assert_ok(check_bytes(store, 2, 0, 1000, 1));
    finish();
}

static void test_wrong_parities_never_get_fresh_checksums(void **state)
{
    (void)state;
    start(6);
    struct segment segment = first_segment();
    spoil_parity(&segment, 4);
    spoil_parity(&segment, 5);
    delete_shard(&segment, 0);
    assert_int_equal(check_bytes(store, 2, 0, SHARD, 1), -EIO);
    put_bytes(store, 2, 1000, FILE_BYTES, 0);
    while (compact_reclaim(heal) > 0)
        continue;
    assert_int_equal(first_segment().id, segment.id);
    finish();
}

static void test_compaction_is_left_undone_where_it_would_cost_room(void **state)
{
    (void)state;
    start(6);
    struct segment segment = first_segment();
    assert_ok(rename("n5", "away"));
    engine_probe(heal);
    put_bytes(store, 2, 1000, SHARD * 9 / 10, 0);
    assert_ok(compact_reclaim(heal));
    assert_int_equal(first_segment().id, segment.id);

    /* From a quarter on, what is left takes less room as 3+2 than the whole does as 4+2. */
    put_bytes(store, 2, 1000, SHARD * 11 / 10, 0);
    assert_int_equal(compact_reclaim(heal), 1);
    assert_int_equal(first_segment().shape.k, 3);
    finish();
}

static void test_other_work_that_fails_does_not_hold_up_a_repair(void **state)
{
    (void)state;
    start(6);
    struct segment segment = first_segment();
    settle();
    for (unsigned i = 0; i < 20; i++) {
        delay_start(heal, CHORE_COMPACT, segment.id);
        delay_start(heal, CHORE_MOVE, segment.id);
        delay_start(heal, CHORE_REPAIR, segment.id + 1);
    }
    delete_shard(&segment, 0);
    assert_ok(check_bytes(store, 2, 0, 1000, 1));
    assert_int_equal(damage_of(store->members, &segment).missing, BIT(0));
    settle();
    assert_int_equal(damage_of(store->members, &segment).missing, 0);
    assert_true(delay_is_running(heal, CHORE_COMPACT, segment.id));
    uint64_t changes = store->members->changes;
    delay_review(heal, true);
    assert_true(store->members->changes > changes);
    assert_false(delay_is_running(heal, CHORE_COMPACT, segment.id));
    finish();
}

static void test_shards_that_never_stay_mended_are_not_rebuilt_in_turn_for_ever(void **state)
{
    struct heal_repair_counts counts;
    struct heal_findings found;

    (void)state;
    start(6);
    struct segment segment = first_segment();
    garbling_shards = true;
    delete_shard(&segment, 0);
    assert_ok(heal_repair(heal, NULL, &counts));
    delete_shard(&segment, 1);
    int err = heal_repair(heal, NULL, &counts);
    garbling_shards = false;
    assert_in_range(counts.rebuilt_bytes / (BLOCK_BYTES + SHARD), 2, 4);
    assert_int_equal(err, -EIO);
    assert_ok(heal_scrub(heal, NULL, &found));
    assert_state(HEAL_HEALTHY, 2);
    for (unsigned i = 2; i < 4; i++)
        delete_shard(&segment, i);
    assert_ok(check_bytes(store, 2, 0, FILE_BYTES, 1));
    finish();
}

static void test_one_repair_uses_the_room_that_it_frees(void **state)
{
    struct heal_repair_counts counts;

    (void)state;
    start(6);
    struct segment segment = first_segment(), stray = segment;
    stray.id += 100;
    path_of(&stray, 0, hog);
    write_file(hog, "stray");
    delete_shard(&segment, 0);
    assert_ok(heal_repair(heal, NULL, &counts));
    assert_int_equal(counts.rebuilt_bytes, BLOCK_BYTES + SHARD);
    assert_state(HEAL_HEALTHY, 2);
    finish();
}

static void test_what_a_reader_of_an_old_layout_finds_is_not_held_against_the_new(void **state)
{
    uint8_t byte;

    (void)state;
    start(6);
    struct segment old = first_segment();
    assert_ok(heal_recode(heal, &(struct store_shape){.k = 5, .r = 1}, 0, NULL));
    assert_int_equal(fetch_bytes(store->segments, &old, 0, 1, &byte), -EIO);
    assert_ok(check_bytes(store, 2, 0, FILE_BYTES, 1));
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
    assert_ok(heal_recode(heal, &(struct store_shape){.k = 4, .r = 3}, 0, NULL));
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

/* A progress callback, in which the background has its turn. `go_on` says whether the command may.
 */
static bool let_the_background_work(void *go_on, const char *phase, uint64_t done, uint64_t total)
{
    (void)done, (void)total;
    if (strcmp(phase, "resizing") != 0)
        return true;
    settle();
    return *(const bool *)go_on;
}

static int resize_beside_the_background(bool go_on)
{
    const struct heal_progress progress = {let_the_background_work, &go_on};

    return heal_recode(heal, &(struct store_shape){.code = "rs"}, 2 * SHARD, &progress);
}

static uint64_t bytes_written_to_nodes(void)
{
    uint64_t bytes = 0;

    FOR_EACH_BIT (slot, members_sets(store->members).up)
        bytes += node_counts(member_get(store->members, slot).node).written_bytes;
    return bytes;
}

static void test_the_background_recodes_nothing_that_a_resize_is_about_to_copy(void **state)
{
    const uint64_t encoded_bytes = FILE_BYTES / 4 * 6;

    (void)state;
    start(6);
    uint64_t before = bytes_written_to_nodes();
    assert_ok(resize_beside_the_background(true));
    assert_in_range(bytes_written_to_nodes() - before, encoded_bytes, encoded_bytes * 5 / 4);
    assert_ok(check_bytes(store, 2, 0, FILE_BYTES, 1));
    finish();
}

static void test_the_background_recodes_what_a_cancelled_resize_has_left(void **state)
{
    (void)state;
    start(6);
    assert_int_equal(resize_beside_the_background(false), -ECANCELED);
    uint64_t before = bytes_written_to_nodes();
    settle();
    assert_true(bytes_written_to_nodes() - before >= 4 * 6 * SHARD); /* Four of six segments. */
    assert_ok(check_bytes(store, 2, 0, FILE_BYTES, 1));
    finish();
}

static void test_an_old_volume_file_does_not_take_back_a_node_that_has_left(void **state)
{
    (void)state;
    make_volume(2, 1, 1);
    assert_ok(rename("v", "old"));
    assert_ok(store_recover("v", node_names, 2, false, &writing));
    store = open_volume();
    assert_ok(heal_open(store, &(struct heal_options){0}, &heal));
    undoing_deletions = true;
    assert_ok(heal_node_replace(heal, "n1", "n2", NULL));
    undoing_deletions = false;
    put_bytes(store, 2, 0, SHARD, 1);
    finish();
    remove_tree("n0");
    delete_volume_file();
    assert_ok(rename("old", "v"));

    assert_int_equal(store_open("v", &writing, &store), -ENODEV);
    assert_ok(unlink("n1/label"));
    store = open_volume();
    assert_ok(check_bytes(store, 2, 0, SHARD, 1));
    assert_ok(store_close(store));
}

static void test_a_node_that_leaves_is_not_emptied_if_it_has_become_another(void **state)
{
    (void)state;
    make_volume(2, 1, 1);
    store = open_volume();
    assert_ok(heal_open(store, &(struct heal_options){0}, &heal));
    assert_ok(unlink("n1/label"));
    assert_ok(link("n0/label", "n1/label"));
    assert_ok(heal_node_replace(heal, "n1", "n2", NULL));
    finish();
    assert_int_equal(count_files("n1/label") + count_files("n1/root"), 2);
}

static void test_shards_count_again_once_they_may_be_read(void **state)
{
    struct heal_repair_counts counts;

    (void)state;
    start(6);
    denying_shards = true;
    assert_int_equal(check_bytes(store, 2, 0, FILE_BYTES, 1), -EIO);
    denying_shards = false;
    assert_ok(heal_repair(heal, NULL, &counts));
    assert_int_equal(counts.rebuilt_bytes, 0);
    assert_state(HEAL_HEALTHY, 2);
    finish();
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        STORE_TEST(test_a_deleted_node_is_rebuilt_from_the_read_set),
        STORE_TEST(test_a_directory_of_someone_elses_is_left_alone),
        STORE_TEST(test_files_come_back_with_their_nodes_on_a_live_volume),
        STORE_TEST(test_compaction_frees_shards_and_keeps_what_is_live),
        STORE_TEST(test_compaction_goes_around_a_wrong_parity),
        STORE_TEST(test_wrong_parities_never_get_fresh_checksums),
        STORE_TEST(test_compaction_is_left_undone_where_it_would_cost_room),
        STORE_TEST(test_other_work_that_fails_does_not_hold_up_a_repair),
        STORE_TEST(test_one_repair_uses_the_room_that_it_frees),
        STORE_TEST(test_shards_that_never_stay_mended_are_not_rebuilt_in_turn_for_ever),
        STORE_TEST(test_what_a_reader_of_an_old_layout_finds_is_not_held_against_the_new),
        STORE_TEST(test_scrub_finds_and_mends_each_damaged_shard),
        STORE_TEST(test_an_old_volume_file_does_not_take_back_a_node_that_has_left),
        STORE_TEST(test_a_node_that_leaves_is_not_emptied_if_it_has_become_another),
        STORE_TEST(test_shards_count_again_once_they_may_be_read),
        STORE_TEST(test_members_and_code_change_under_the_data),
        STORE_TEST(test_the_background_recodes_nothing_that_a_resize_is_about_to_copy),
        STORE_TEST(test_the_background_recodes_what_a_cancelled_resize_has_left),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
