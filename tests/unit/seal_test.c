/* A stream's way to spinning disks: groups of segments, their memory, and the timer's commit. The
 * linker lets the tests choose the kind of disk, its room and the time. */
#include "fs/base/budget.h"
#include "fs/members/space.h"
#include "fs/node/sys_device.h"
#include "tests/unit/store_fixture.h"

#include <glob.h>
#include <sys/stat.h>

#define SEGMENT (4 * SHARD)
#define LONG_SHARD (2 * MIB) /* Half a segment of these is too long for the journal. */
#define SHARD_FILES "n*/shards/*/*"
#define ROOMY_BYTES (1024 * 1024 * MIB)
#define FILE_INO 2

static struct store *store;
static uint64_t written; /* The length of the file. */

static uint64_t now_ms = 1000000, free_bytes;
static bool has_quota;
static unsigned shard_syncs, failing_shard_syncs;
static uint64_t most_held; /* Of the writes' budget, at any sync. */

#define DECLARE_WRAP(type, name, parameters)                                                       \
    type __real_##name parameters;                                                                 \
    type __wrap_##name parameters

DECLARE_WRAP(int, sys_sync, (int fd));
DECLARE_WRAP(int, sys_space, (const char *path, uint64_t *free_out, uint64_t *total_out));
DECLARE_WRAP(int, sys_limits, (const char *path, struct sys_limits *out));
DECLARE_WRAP(int, sys_device_identify,
             (const char *path, const struct sys_stat *st, struct sys_device *out));
DECLARE_WRAP(uint64_t, clock_ms, (void));

int __wrap_sys_sync(int fd)
{
    struct stat st;

    assert_ok(fstat(fd, &st));
    if (S_ISREG(st.st_mode) && (uint64_t)st.st_size >= SHARD) {
        most_held = max_u64(most_held, budget_held(BUDGET_WRITES));
        shard_syncs++;
        if (failing_shard_syncs > 0) {
            failing_shard_syncs--;
            return -EIO;
        }
    }
    return __real_sys_sync(fd);
}

int __wrap_sys_space(const char *path, uint64_t *free_out, uint64_t *total_out)
{
    (void)path;
    *free_out = free_bytes;
    *total_out = ROOMY_BYTES;
    return 0;
}

int __wrap_sys_limits(const char *path, struct sys_limits *out)
{
    (void)path;
    *out = (struct sys_limits){.may_refuse = has_quota};
    return 0;
}

int __wrap_sys_device_identify(const char *path, const struct sys_stat *st, struct sys_device *out)
{
    (void)path;
    *out = (struct sys_device){.space = st->device, .drive = st->device, .rotating = true};
    return 0;
}

uint64_t __wrap_clock_ms(void)
{
    return now_ms;
}

static int set_up(void **state)
{
    free_bytes = ROOMY_BYTES;
    has_quota = false;
    failing_shard_syncs = 0;
    return scratch_enter(state);
}

static void start(uint64_t shard_bytes)
{
    struct store_shape shape = {.k = 4, .r = 2};

    assert_ok(store_shape_settle(&shape, 6));
    assert_ok(store_create("v", node_names, 6, &shape, shard_bytes, &writing));
    store = open_volume();
    written = 0;
    shard_syncs = 0;
    most_held = 0;
}

static void append(uint64_t bytes)
{
    put_bytes(store, FILE_INO, written, bytes, 1);
    written += bytes;
}

/* The file must survive a crash, and the loss of the volume file. */
static void assert_durable_and_finish(void)
{
    store_abandon(store);
    assert_int_equal(budget_held(BUDGET_WRITES), 0);
    delete_volume_file();
    assert_ok(store_recover("v", node_names, 6, false, &writing));
    store = open_volume();
    assert_ok(check_bytes(store, FILE_INO, 0, written, 1));
    assert_ok(store_close(store));
}

static uint64_t bytes_in_memory(void)
{
    store_lock(store);
    uint64_t bytes = unsealed_bytes(store->unsealed);
    store_unlock(store);
    return bytes;
}

static void test_a_stream_is_synced_in_groups_and_keeps_its_data_until_then(void **state)
{
    (void)state;
    start(SHARD);
    for (unsigned group = 0; group < 2; group++) {
        for (unsigned i = 0; i < 5; i++)
            append(SEGMENT);
        assert_int_equal(count_files(SHARD_FILES), 6 * (6 * group + 5));
        assert_int_equal(shard_syncs, 6 * 6 * group);
        assert_int_equal(bytes_in_memory(), 5 * SEGMENT);
        append(SEGMENT);
        assert_int_equal(shard_syncs, 6 * 6 * (group + 1));
        assert_int_equal(bytes_in_memory(), 0);
    }
    assert_ok(store_commit(store));
    assert_durable_and_finish();
}

static void test_a_sync_that_fails_on_every_disk_loses_nothing(void **state)
{
    (void)state;
    start(LONG_SHARD);
    append(4 * LONG_SHARD);
    failing_shard_syncs = 6;
    assert_ok(store_commit(store));
    assert_int_equal(shard_syncs, 2 * 6);
    assert_int_equal(count_files(SHARD_FILES), 6);
    assert_durable_and_finish();
}

static void test_the_timer_syncs_what_an_ended_stream_has_left_staged(void **state)
{
    (void)state;
    start(SHARD);
    append(SEGMENT); /* Short enough for the journal, so no commit needs its seal. */
    assert_ok(commit_tick(store->committer));
    assert_int_equal(bytes_in_memory(), SEGMENT);
    now_ms += 2000;
    assert_ok(commit_tick(store->committer));
    assert_int_equal(bytes_in_memory(), 0);
    assert_durable_and_finish();
}

static void test_groups_shrink_to_fit_the_budget(void **state)
{
    const uint64_t of_others = BUDGET_BYTES - 4 * SEGMENT;

    (void)state;
    start(SHARD);
    for (unsigned i = 0; i < 4; i++)
        append(SEGMENT);

    /* The limit falls while those are staged, so they have to go before more comes. */
    budget_take(BUDGET_HEALING, of_others);
    for (unsigned i = 0; i < 8; i++)
        append(SEGMENT);
    budget_give(BUDGET_HEALING, of_others);
    assert_in_range(most_held, SEGMENT, 4 * SEGMENT);
    assert_ok(store_commit(store));
    assert_durable_and_finish();
}

static void assert_nothing_is_staged(void)
{
    start(SHARD);
    append(SEGMENT);
    assert_int_equal(shard_syncs, 6);
    assert_int_equal(bytes_in_memory(), 0);
    assert_ok(store_close(store));
}

static void test_nothing_is_staged_on_tight_disks(void **state)
{
    (void)state;
    free_bytes = 2048 * MIB;
    assert_nothing_is_staged();
}

static void test_nothing_is_staged_under_a_quota(void **state)
{
    (void)state;
    has_quota = true;
    assert_nothing_is_staged();
}

static void test_a_full_shard_with_its_head_stays_within_a_round_length(void **state)
{
    struct stat st;
    glob_t found;

    (void)state;
    start(4 * MIB);
    append(space_limits(store->members).segment_bytes);
    assert_ok(glob(SHARD_FILES, 0, NULL, &found));
    assert_ok(stat(found.gl_pathv[0], &st));
    globfree(&found);
    assert_in_range(st.st_size, 4 * MIB - 64 * KIB, 4 * MIB);
    assert_ok(store_close(store));
}

/* The timer comes when a quarter of a segment is written. Returns when it last came before. */
static uint64_t start_waiting_commit(void)
{
    uint64_t since_ms = now_ms;

    start(LONG_SHARD);
    append(LONG_SHARD);
    now_ms += 2000;
    assert_int_equal(commit_tick_patiently(store->committer, since_ms), COMMIT_WAITS);
    return since_ms;
}

static void test_the_timer_lets_a_stream_fill_its_segment(void **state)
{
    uint64_t since_ms = start_waiting_commit(), seq = store_durable_seq(store);

    (void)state;
    for (unsigned i = 0; i < 3; i++) {
        assert_int_equal(commit_tick_patiently(store->committer, since_ms), COMMIT_WAITS);
        now_ms += 300;
        append(LONG_SHARD);
    }
    append(LONG_SHARD); /* This is not of that cut, and its segment stays open. */
    assert_ok(commit_tick_patiently(store->committer, since_ms));
    assert_int_equal(store_durable_seq(store), seq + 1);
    assert_int_equal(count_files(SHARD_FILES), 6);
    assert_int_equal(bytes_in_memory(), LONG_SHARD);
    written = LONG_SHARD;
    assert_durable_and_finish();
}

static void test_the_timer_does_not_wait_for_a_slow_writer(void **state)
{
    uint64_t since_ms = start_waiting_commit();

    (void)state;
    now_ms += 100;
    append(64 * KIB);
    assert_ok(commit_tick_patiently(store->committer, since_ms));
    written = LONG_SHARD;
    assert_durable_and_finish();
}

static void test_the_timer_stops_waiting_in_time_to_keep_the_promise(void **state)
{
    uint64_t since_ms = start_waiting_commit();

    (void)state;
    append(3 * LONG_SHARD - 1);
    now_ms = since_ms + 3400;
    assert_int_equal(commit_tick_patiently(store->committer, since_ms), COMMIT_WAITS);
    now_ms = since_ms + 3500;
    assert_ok(commit_tick_patiently(store->committer, since_ms));
    written = LONG_SHARD;
    assert_durable_and_finish();
}

static void test_an_fsync_does_not_wait_for_the_timer(void **state)
{
    (void)state;
    start_waiting_commit();
    append(LONG_SHARD);
    assert_ok(store_commit(store));
    assert_durable_and_finish();
}

int main(void)
{
#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, scratch_leave)
    const struct CMUnitTest tests[] = {
        TEST(test_a_stream_is_synced_in_groups_and_keeps_its_data_until_then),
        TEST(test_a_sync_that_fails_on_every_disk_loses_nothing),
        TEST(test_the_timer_syncs_what_an_ended_stream_has_left_staged),
        TEST(test_groups_shrink_to_fit_the_budget),
        TEST(test_nothing_is_staged_on_tight_disks),
        TEST(test_nothing_is_staged_under_a_quota),
        TEST(test_a_full_shard_with_its_head_stays_within_a_round_length),
        TEST(test_the_timer_lets_a_stream_fill_its_segment),
        TEST(test_the_timer_does_not_wait_for_a_slow_writer),
        TEST(test_the_timer_stops_waiting_in_time_to_keep_the_promise),
        TEST(test_an_fsync_does_not_wait_for_the_timer),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
