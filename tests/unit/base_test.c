#include "fs/base/budget.h"
#include "fs/base/bytes.h"
#include "fs/base/log.h"
#include "fs/base/map.h"
#include "fs/base/pool.h"
#include "tests/unit/node_fixture.h"

static void test_crc32c_has_the_standard_value_and_continues(void **state)
{
    (void)state;
    assert_int_equal(crc32c(0, "123456789", 9), 0xe3069283);
    assert_int_equal(crc32c(crc32c(0, "1234", 4), "56789", 5), 0xe3069283);
}

static void test_a_reader_goes_bad_past_the_end_and_stays_so(void **state)
{
    struct reader in = {(const uint8_t *)"\x01\x02\x03", 3, false};

    (void)state;
    assert_int_equal(read_uint(&in, 2), 0x0201);
    assert_false(in.bad);
    assert_int_equal(read_uint(&in, 2), 0);
    assert_int_equal(read_uint(&in, 1), 0);
    assert_true(in.bad);
}

static void test_a_map_agrees_with_an_array(void **state)
{
    static uint64_t model[3000];
    struct map map = {0};
    uint64_t random = 1;
    size_t count = 0;

    (void)state;
    for (unsigned step = 0; step < 200000; step++) {
        random = random * 6364136223846793005U + 1442695040888963407U;
        uint64_t key = 1 + (random >> 33) % (COUNT_OF(model) - 1), value = random >> 62;
        assert_int_equal(map_get(&map, key << 32), model[key]);
        count += (size_t)(value != 0) - (size_t)(model[key] != 0);
        map_set(&map, key << 32, model[key] = value);
    }
    assert_int_equal(map.count, count);
    map_clear(&map);
}

static void count_up(void *arg)
{
    ++*(atomic_uint *)arg;
}

static void test_a_pool_runs_every_job_with_or_without_threads(void **state)
{
    (void)state;
    for (unsigned threads = 0; threads <= 3; threads += 3) {
        atomic_uint runs = 0;
        struct pool *pool;
        assert_int_equal(pool_open("test", threads, &pool), 0);
        for (unsigned i = 0; i < 500; i++)
            pool_run(pool, count_up, &runs);
        pool_drain(pool);
        assert_int_equal(runs, 500);
        pool_close(pool);
    }
}

static void test_a_part_borrows_memory_only_while_the_others_rest(void **state)
{
    (void)state;
    budget_take(BUDGET_READS, 10 * MIB);
    assert_int_equal(budget_limit(BUDGET_WRITES), BUDGET_BYTES - 10 * MIB);
    budget_take(BUDGET_WRITES, 400 * MIB);

    /* Healing gets only what is free at first, and the writer has to give way. */
    assert_int_equal(budget_limit(BUDGET_HEALING), BUDGET_BYTES - 410 * MIB);
    uint64_t for_writes = budget_limit(BUDGET_WRITES);
    assert_in_range(for_writes, 176 * MIB, BUDGET_BYTES - 170 * MIB);
    budget_give(BUDGET_WRITES, 400 * MIB - for_writes);
    assert_int_equal(budget_limit(BUDGET_HEALING) + for_writes + 10 * MIB, BUDGET_BYTES);
    budget_give(BUDGET_WRITES, for_writes);
    budget_give(BUDGET_READS, 10 * MIB);
}

static void keep_line(void *arg, const char *line)
{
    snprintf(arg, 100, "%s", line);
}

static void test_a_name_cannot_forge_a_log_line(void **state)
{
    char line[100];

    (void)state;
    log_set_sink(LOG_TO_NOWHERE);
    log_tap(keep_line, line);
    assert_int_equal(log_errno(-ENOENT, "file %s", "a\nb\x1b"), -ENOENT);
    log_tap(NULL, NULL);
    assert_string_equal(line, "file a\\x0ab\\x1b: No such file or directory");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_crc32c_has_the_standard_value_and_continues),
        cmocka_unit_test(test_a_reader_goes_bad_past_the_end_and_stays_so),
        cmocka_unit_test(test_a_map_agrees_with_an_array),
        cmocka_unit_test(test_a_pool_runs_every_job_with_or_without_threads),
        cmocka_unit_test(test_a_part_borrows_memory_only_while_the_others_rest),
        cmocka_unit_test(test_a_name_cannot_forge_a_log_line),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
