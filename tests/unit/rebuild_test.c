/* What healing asks of the disks and of memory: which reads, in what order, and how many at once.
 */
#include "fs/base/budget.h"
#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/heal/engine.h"
#include "fs/heal/pace.h"
#include "fs/heal/private.h"
#include "fs/heal/task.h"
#include "fs/members/damage.h"
#include "fs/node/sys_device.h"
#include "fs/segment/fetch.h"
#include "fs/store/catalog.h"
#include "fs/store/parts.h"
#include "meta/extent.h"
#include "tests/unit/store_fixture.h"

#include <unistd.h>

#define SEGMENT (4 * SHARD)
#define SHARD_FILE (BLOCK_BYTES + SHARD)
#define FILE_INO 2

static struct store *store;
static struct heal *heal;

static bool disks_rotate;
static unsigned parity = 2;
static atomic_bool holding_writes;
static atomic_uint shard_puts, listings;

/* The reads of shards that the test's own thread has made, and what was claimed at the most. */
static struct shard_read {
    struct node *node;
    struct shard_id shard;
    uint64_t offset, len;
} reads[1024];
static size_t read_count;
static uint64_t most_claimed;
static _Thread_local bool noting_reads;

static _Thread_local uint64_t allocated_bytes;
static unsigned sum_alarms;

int __real_sys_device_identify(const char *path, const struct sys_stat *st, struct sys_device *out);
int __wrap_sys_device_identify(const char *path, const struct sys_stat *st, struct sys_device *out);
ssize_t __real_sys_write(int fd, const struct iovec *parts, unsigned count, uint64_t offset);
ssize_t __wrap_sys_write(int fd, const struct iovec *parts, unsigned count, uint64_t offset);
struct node_io *__real_node_read(struct node *node, const char *name, uint64_t offset,
                                 struct slice into);
struct node_io *__wrap_node_read(struct node *node, const char *name, uint64_t offset,
                                 struct slice into);
struct node_io *__real_node_put(struct node *node, const char *name, const struct slice *parts,
                                unsigned count);
struct node_io *__wrap_node_put(struct node *node, const char *name, const struct slice *parts,
                                unsigned count);
struct node_io *__real_node_list(struct node *node, const char *prefix);
struct node_io *__wrap_node_list(struct node *node, const char *prefix);
struct buf *__real_buf_new(size_t len);
struct buf *__wrap_buf_new(size_t len);

int __wrap_sys_device_identify(const char *path, const struct sys_stat *st, struct sys_device *out)
{
    int err = __real_sys_device_identify(path, st, out);

    out->rotating = disks_rotate;
    return err;
}

ssize_t __wrap_sys_write(int fd, const struct iovec *parts, unsigned count, uint64_t offset)
{
    while (holding_writes && parts[0].iov_len == SHARD_FILE)
        clock_sleep_ms(1);
    return __real_sys_write(fd, parts, count, offset);
}

struct node_io *__wrap_node_read(struct node *node, const char *name, uint64_t offset,
                                 struct slice into)
{
    struct shard_read read = {.node = node, .offset = offset, .len = into.len};

    if (noting_reads && shard_parse_name(name, &read.shard)) {
        assert_true(read_count < COUNT_OF(reads));
        reads[read_count++] = read;
        most_claimed = max_u64(most_claimed, budget_held(BUDGET_HEALING));
    }
    return __real_node_read(node, name, offset, into);
}

struct node_io *__wrap_node_put(struct node *node, const char *name, const struct slice *parts,
                                unsigned count)
{
    if (strncmp(name, SHARD_PREFIX, strlen(SHARD_PREFIX)) == 0)
        shard_puts++;
    return __real_node_put(node, name, parts, count);
}

struct node_io *__wrap_node_list(struct node *node, const char *prefix)
{
    if (strcmp(prefix, SHARD_PREFIX) == 0)
        listings++;
    return __real_node_list(node, prefix);
}

struct buf *__wrap_buf_new(size_t len)
{
    allocated_bytes += len;
    return __real_buf_new(len);
}

static void count_sum_alarms(void *arg, const char *line)
{
    (void)arg;
    if (strstr(line, "does not match its sum"))
        sum_alarms++;
}

static void begin_counting(void)
{
    read_count = 0;
    most_claimed = 0;
    allocated_bytes = 0;
    shard_puts = 0;
    listings = 0;
    sum_alarms = 0;
    noting_reads = true;
    log_tap(count_sum_alarms, NULL);
}

static void start_with(const struct store_options *options, unsigned segments)
{
    struct heal_repair_counts counts;

    noting_reads = false;
    make_volume(4 + parity, 4, parity);
    assert_ok(store_open("v", options, &store));
    assert_ok(heal_open(store, &(struct heal_options){0}, &heal));
    put_bytes(store, FILE_INO, 0, segments * SEGMENT, 1);
    store_lock(store);
    assert_ok(store_seal(store, true));
    store_unlock(store);
    assert_ok(store_commit(store));
    assert_ok(heal_repair(heal, NULL, &counts)); /* A member's first listing reads one shard. */
    store->foreground_ms = 0; /* A pass would otherwise make way for the writer above. */
    begin_counting();
}

static void start(unsigned segments)
{
    start_with(&writing, segments);
}

static void start_with_threads(unsigned segments)
{
    start_with(&(struct store_options){.mode = STORE_WRITE, .deadline_ms = 600000}, segments);
}

static void finish(void)
{
    noting_reads = false;
    log_tap(NULL, NULL);
    heal_close(heal);
    assert_ok(store_close(store));
    assert_int_equal(budget_held(BUDGET_HEALING), 0);
    disks_rotate = false;
    parity = 2;
}

static struct segment segment_number(unsigned number)
{
    struct meta_extent extent;
    struct segment segment;
    size_t count;

    assert_ok(meta_extents(store_lock(store), FILE_INO, number * SEGMENT, number * SEGMENT + 1,
                           &extent, 1, &count));
    assert_int_equal(count, 1);
    assert_ok(catalog_get(store->catalog, extent.segment, &segment));
    store_unlock(store);
    return segment;
}

static char *path_of(const struct segment *segment, unsigned index)
{
    char name[NODE_NAME_BYTES];

    shard_name(shard_id_of(segment, index), name);
    return mem_printf("%s/%s", node_names[segment->slot[index]], name);
}

static void lose_shard(const struct segment *segment, unsigned index)
{
    char *path = path_of(segment, index);

    assert_ok(unlink(path));
    damage_note_absent(store->members, segment, index);
    free(path);
}

static void lose_shards_of_node(unsigned slot, unsigned segments)
{
    for (unsigned number = 0; number < segments; number++) {
        struct segment segment = segment_number(number);
        for (unsigned i = 0; i < segment_width(&segment); i++)
            if (segment.slot[i] == slot)
                lose_shard(&segment, i);
    }
}

static void flip_in_shard(const struct segment *segment, unsigned index, uint64_t offset)
{
    char *path = path_of(segment, index);

    assert_int_equal(flip_bytes(path, (off_t)offset), 1);
    free(path);
}

static struct heal_repair_counts repair(void)
{
    struct heal_repair_counts counts;

    assert_ok(heal_repair(heal, NULL, &counts));
    return counts;
}

/* Rebuild shard 0 for a reader, which writes nothing. */
static void read_first_shard(const struct segment *segment)
{
    uint8_t *bytes = mem_zalloc(SHARD, 1);

    assert_ok(fetch_bytes(store->segments, segment, 0, SHARD, bytes));
    free(bytes);
}

static uint64_t payload_bytes_read(void)
{
    uint64_t bytes = 0;

    for (size_t i = 0; i < read_count; i++)
        bytes += reads[i].offset == 0 ? reads[i].len - BLOCK_BYTES : reads[i].len;
    return bytes;
}

static void test_a_repair_spends_no_request_on_heads_and_reads_no_gap_of_an_ssd(void **state)
{
    (void)state;
    start(6);
    lose_shards_of_node(5, 6);
    assert_int_equal(repair().rebuilt_bytes, 6 * SHARD_FILE);
    for (size_t i = 0; i < read_count; i++)
        assert_true(reads[i].len > BLOCK_BYTES);
    assert_int_equal(payload_bytes_read(), 6 * (5 * SHARD / 2));
    assert_int_equal(listings, 6 + 1); /* Only the node that lacked shards is listed again. */
    finish();
}

static void test_each_spinning_disk_is_read_in_one_sweep_through_short_gaps(void **state)
{
    (void)state;
    disks_rotate = true;
    start_with_threads(12);
    lose_shards_of_node(5, 12);
    repair();
    assert_int_equal(read_count, 12 * 5);
    for (size_t i = 0; i < read_count; i++)
        for (size_t later = i + 1; later < read_count; later++)
            if (reads[later].node == reads[i].node)
                assert_true(reads[later].shard.segment > reads[i].shard.segment);
    finish();
}

static struct segment start_with_two_of_eight_lost(void)
{
    parity = 4;
    start(1);
    struct segment segment = segment_number(0);
    lose_shard(&segment, 0);
    lose_shard(&segment, 2);
    return segment;
}

static void test_two_shards_are_rebuilt_from_less_than_a_full_decode_on_ssds(void **state)
{
    (void)state;
    start_with_two_of_eight_lost();
    assert_int_equal(repair().rebuilt_bytes, 2 * SHARD_FILE);
    assert_in_range(payload_bytes_read(), 3 * SHARD, 7 * SHARD / 2);
    finish();
}

static void test_two_short_shards_are_not_worth_more_seeks(void **state)
{
    (void)state;
    disks_rotate = true;
    start_with_two_of_eight_lost();
    assert_int_equal(repair().rebuilt_bytes, 2 * SHARD_FILE);
    assert_int_equal(read_count, 4);
    finish();
}

static void test_a_bad_helper_of_two_shards_is_found_and_mended_too(void **state)
{
    (void)state;
    struct segment segment = start_with_two_of_eight_lost();
    for (uint64_t at = 0; at < SHARD; at += segment.sub_bytes)
        flip_in_shard(&segment, 1, BLOCK_BYTES + at);

    assert_int_equal(repair().rebuilt_bytes, 3 * SHARD_FILE);
    assert_int_equal(sum_alarms, 0);
    assert_int_equal(damage_all(damage_of(store->members, &segment)), 0);
    assert_ok(check_bytes(store, FILE_INO, 0, SEGMENT, 1));
    finish();
}

static void test_a_bad_helper_is_found_with_no_alarm_and_nothing_read_twice(void **state)
{
    (void)state;
    start(1);
    struct segment segment = segment_number(0);
    lose_shard(&segment, 0);
    for (uint64_t at = 0; at < SHARD; at += segment.sub_bytes)
        flip_in_shard(&segment, 2, BLOCK_BYTES + at);

    read_first_shard(&segment);
    assert_int_equal(damage_of(store->members, &segment).damaged, BIT(2));
    assert_int_equal(sum_alarms, 0);
    assert_int_equal(payload_bytes_read(), 4 * SHARD + SHARD / 2);
    assert_ok(check_bytes(store, FILE_INO, 0, SEGMENT, 1));
    finish();
}

static void test_a_spoilt_head_is_noticed_though_the_rebuilt_shard_is_right(void **state)
{
    (void)state;
    start(1);
    struct segment segment = segment_number(0);
    lose_shard(&segment, 0);
    for (unsigned i = 1; i < 6; i++)
        flip_in_shard(&segment, i, 130);

    read_first_shard(&segment);
    uint64_t with_heads = 0;
    for (size_t i = 0; i < read_count; i++)
        if (reads[i].offset == 0)
            with_heads |= BIT(reads[i].shard.index);
    assert_int_not_equal(with_heads, 0);
    assert_int_equal(damage_of(store->members, &segment).damaged, with_heads);
    finish();
}

static void test_reading_around_a_lost_shard_holds_and_reads_only_what_it_needs(void **state)
{
    uint8_t *bytes = mem_zalloc(SEGMENT, 1);

    (void)state;
    start(1);
    struct segment segment = segment_number(0);
    lose_shard(&segment, 0);
    assert_ok(fetch_bytes(store->segments, &segment, 0, 100, bytes));
    assert_in_range(allocated_bytes, 1, 2 * SHARD);

    /* The other data shards are wanted anyway, so only half of each parity is added. */
    begin_counting();
    assert_ok(fetch_bytes_to_encode(store->segments, &segment, 0, SEGMENT, bytes));
    assert_int_equal(payload_bytes_read(), SEGMENT);
    free(bytes);
    finish();
}

static void test_with_no_memory_to_spare_one_segment_is_healed_at_a_time(void **state)
{
    struct heal_findings found;

    (void)state;
    start_with_threads(12);
    lose_shards_of_node(5, 12);
    budget_take(BUDGET_WRITES, BUDGET_BYTES);
    repair();
    assert_in_range(most_claimed, SHARD + 5 * SHARD / 2,
                    SHARD_FILE + 5 * SHARD_FILE / 2 + SHARD / 4);
    assert_ok(heal_scrub(heal, NULL, &found));
    assert_int_equal(most_claimed, 6 * SHARD_FILE);
    budget_give(BUDGET_WRITES, BUDGET_BYTES);
    finish();
}

static void *repair_on_thread(void *err)
{
    *(int *)err = heal_repair(heal, NULL, &(struct heal_repair_counts){0});
    return NULL;
}

static void *count_puts_once_mover_is_free(void *puts)
{
    engine_take_mover(heal);
    *(unsigned *)puts = shard_puts;
    engine_give_mover(heal);
    return NULL;
}

/* As if the pass had held `mover` for long. Returns whether somebody waits for it. */
static bool age_mover(void)
{
    mutex_lock(&heal->lock);
    heal->mover_taken_ms = 0;
    bool waited_for = heal->mover_next > heal->mover_serving + 1;
    mutex_unlock(&heal->lock);
    return waited_for;
}

static void test_puts_queue_up_without_their_helpers_and_others_still_get_mover(void **state)
{
    unsigned puts_before_other = 0;
    pthread_t repairer, other;
    int err;

    (void)state;
    start_with_threads(TASKS_MAX + 4);
    lose_shards_of_node(5, TASKS_MAX + 4);
    holding_writes = true;
    assert_ok(thread_start(&repairer, "repairer", repair_on_thread, &err));
    for (unsigned ms = 0; shard_puts < TASKS_MAX && ms < 60000; ms++)
        clock_sleep_ms(1);
    unsigned queued = shard_puts;
    uint64_t claimed = budget_held(BUDGET_HEALING);

    assert_ok(thread_start(&other, "other", count_puts_once_mover_is_free, &puts_before_other));
    for (unsigned ms = 0; !age_mover() && ms < 60000; ms++)
        clock_sleep_ms(1);
    holding_writes = false;
    thread_join(other);
    thread_join(repairer);
    assert_ok(err);
    assert_int_equal(queued, TASKS_MAX);
    assert_int_equal(claimed, TASKS_MAX * SHARD_FILE);
    assert_int_equal(puts_before_other, TASKS_MAX);
    assert_int_equal(shard_puts, TASKS_MAX + 4);
    finish();
}

static void test_the_share_of_the_disks_rises_as_the_tolerance_falls(void **state)
{
    (void)state;
    start(1);
    struct segment segment = segment_number(0);
    unsigned moving = pace_share(pace_urgency(heal, &segment));
    lose_shard(&segment, 0);
    unsigned one_lost = pace_share(pace_urgency(heal, &segment));
    lose_shard(&segment, 1);
    assert_in_range(moving, 1, one_lost / 2);
    assert_in_range(one_lost, 34, 50);
    assert_in_range(pace_share(pace_urgency(heal, &segment)), 51, 99);
    finish();
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        STORE_TEST(test_a_repair_spends_no_request_on_heads_and_reads_no_gap_of_an_ssd),
        STORE_TEST(test_each_spinning_disk_is_read_in_one_sweep_through_short_gaps),
        STORE_TEST(test_two_shards_are_rebuilt_from_less_than_a_full_decode_on_ssds),
        STORE_TEST(test_two_short_shards_are_not_worth_more_seeks),
        STORE_TEST(test_a_bad_helper_of_two_shards_is_found_and_mended_too),
        STORE_TEST(test_a_bad_helper_is_found_with_no_alarm_and_nothing_read_twice),
        STORE_TEST(test_a_spoilt_head_is_noticed_though_the_rebuilt_shard_is_right),
        STORE_TEST(test_reading_around_a_lost_shard_holds_and_reads_only_what_it_needs),
        STORE_TEST(test_with_no_memory_to_spare_one_segment_is_healed_at_a_time),
        STORE_TEST(test_puts_queue_up_without_their_helpers_and_others_still_get_mover),
        STORE_TEST(test_the_share_of_the_disks_rises_as_the_tolerance_falls),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
