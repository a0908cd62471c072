/* The library's contract: refusals, ranges, bad arguments, the cache, threads, and no memory. */
#include <errno.h>
#include <limits.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "codec/cache.h"
#include "tests/unit/codec_support.h"

static const struct choice usual = {"pb-all", 4, 2, 8};

/* The linker sends allocations here. While the countdown is set, the one that ends it fails. */
static atomic_int countdown;

static bool allocation_fails(void)
{
    return countdown > 0 && --countdown == 0;
}

#define WRAP(name, parameters, ...)                                                                \
    void *__real_##name parameters;                                                                \
    void *__wrap_##name parameters;                                                                \
    void *__wrap_##name parameters                                                                 \
    {                                                                                              \
        return allocation_fails() ? NULL : __real_##name(__VA_ARGS__);                             \
    }

WRAP(malloc, (size_t size), size)
WRAP(calloc, (size_t count, size_t size), count, size)
WRAP(realloc, (void *old, size_t size), old, size)
WRAP(aligned_alloc, (size_t alignment, size_t size), alignment, size)

static void test_refusals_give_the_rule_and_a_way_out(void **state)
{
    static const struct {
        struct choice choice;
        const char *rule, *remedy;
    } rows[] = {
        {{"raid5", 4, 2, 0}, "no code is called 'raid5'", "rs, pb1, pb2"},
        {{NULL, 4, 2, 0}, "no code is called", "clay"},
        {{"rs", 0, 2, 0}, "k >= 1", "rs:1 on 1+2"},
        {{"rs", 4, 0, 0}, "r >= 1", "rs:1 on 4+1"},
        {{"rs", 63, 2, 0}, "k + r <= 64", "rs:1 on 62+2"},
        {{"rs", UINT_MAX, 2, 0}, "k + r <= 64", "rs:1 on 62+2"},
        {{"rs", 4, UINT_MAX, UINT_MAX}, "k + r <= 64", "rs:1 on 1+63"},
        {{"rs", 4, 2, 2}, "alpha = 1", "rs:1 on 4+2"},
        {{"pb-all", 4, 1, 0}, "r >= 2", "pb-all:8 on 4+2"},
        {{"pb-all", 4, 2, 7}, "power of two", "pb-all:8 on 4+2"},
        {{"pb-all", 4, 2, 512}, "alpha <= 256", "pb-all:256 on 4+2"},
        {{"pb1", 1, 2, 0}, "k >= 2", "pb1:4 on 2+2"},
        {{"pb2", 4, 2, 0}, "r >= 3", "on 4+3"},
        {{"pb2", 10, 4, 9}, "2r - 3", "pb2:10 on 10+4"},
        {{"less", 21, 4, 4}, "known MDS", "less:4 on 20+4"},
        {{"pb-radix", 29, 4, 16}, "to be MDS", "pb-radix:64 on 29+4"},
        {{"pb-radix", 45, 4, 0}, "to be MDS", "pb-radix:64 on 44+4"},
        {{"pb-radix", 4, 2, 0}, "r = 3 or 4", "pb-radix:9 on 4+3"},
        {{"pb-radix", 10, 5, 25}, "r = 3 or 4", "pb-radix:16 on 10+4"},
        {{"pb-radix", 10, 4, 8}, "r^2 or r^3", "pb-radix:16 on 10+4"},
        {{"rotated-rs", 10, 5, 2}, "known MDS", "rotated-rs:2 on 10+4"},
        {{"pm-msr", 4, 2, 0}, "r >= k - 1", "pm-msr:2 on 3+2"},
        {{"zigzag", 10, 2, 0}, "at most 256", "zigzag:256 on 9+2"},
    };

    (void)state;
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        const struct choice *c = &rows[i].choice;
        char why[256], tiny[8];
        pb_code *code;

        assert_int_equal(pb_code_open(c->name, c->k, c->r, c->alpha, &code, why, sizeof why),
                         -EINVAL);
        assert_null(code);
        if (!strstr(why, rows[i].rule) || !strstr(why, rows[i].remedy))
            fail_msg("row %zu: %s", i, why);
        assert_false(pb_code_fits(c->name, c->k, c->r, c->alpha));
        assert_int_equal(pb_code_open(c->name, c->k, c->r, c->alpha, &code, NULL, 99), -EINVAL);
        assert_int_equal(pb_code_open(c->name, c->k, c->r, c->alpha, &code, tiny, sizeof tiny),
                         -EINVAL);
        assert_int_equal(strlen(tiny), sizeof tiny - 1);
    }
}

static void test_names_and_defaults(void **state)
{
    pb_code *code;

    (void)state;
    assert_string_equal(pb_default_name(4, 2), "pb-all");
    assert_string_equal(pb_default_name(1, 2), "rs");
    assert_string_equal(pb_default_name(4, 1), "rs");
    assert_int_equal(pb_code_open("PB-All", 10, 4, 0, &code, NULL, 0), 0);
    assert_string_equal(pb_code_name(code), "pb-all");
    assert_int_equal(pb_code_k(code), 10);
    assert_int_equal(pb_code_r(code), 4);
    assert_int_equal(pb_code_alpha(code), 8);
    assert_int_equal(pb_code_tolerance(code), 4);
    pb_code_close(code);
}

/* Shard 4 is at home in sub-chunks 0 to 3, which merge; shard 2 in 0, 1, 4 and 5. */
static void test_ranges_are_merged_and_in_order(void **state)
{
    pb_code *code = open_choice(usual, NULL);
    struct pb_range ranges[4] = {[3] = {.shard = 99}};
    pb_plan *plan;

    (void)state;
    assert_int_equal(pb_plan_repair(code, BIT(4), UINT64_MAX, &plan), 0);
    assert_int_equal(pb_plan_ranges(plan, 800, ranges, 1), 5);
    assert_int_equal(ranges[0].length, 400);
    pb_plan_free(plan);

    assert_int_equal(pb_plan_repair(code, BIT(2), UINT64_MAX, &plan), 0);
    assert_int_equal(pb_plan_ranges(plan, 800, ranges, 3), 10);
    for (unsigned i = 0; i < 3; i++) {
        assert_int_equal(ranges[i].shard, i / 2);
        assert_int_equal(ranges[i].offset, i % 2 * 400);
        assert_int_equal(ranges[i].length, 200);
    }
    assert_int_equal(ranges[3].shard, 99);
    pb_plan_free(plan);
    pb_code_close(code);
}

static void test_full_decode_prefers_data_shards(void **state)
{
    pb_code *code = open_choice((struct choice){"pb-all", 6, 3, 8}, NULL);
    pb_plan *plan;

    (void)state;
    assert_int_equal(pb_plan_repair(code, BIT(1) | BIT(6), UINT64_MAX, &plan), 0);
    assert_int_equal(pb_plan_helpers(plan), 0x3d | BIT(7));
    pb_plan_free(plan);
    pb_code_close(code);
}

static void test_a_missing_helper_means_a_full_decode(void **state)
{
    struct word word;

    (void)state;
    word_open(&word, open_choice(usual, NULL), 64);
    assert_int_equal(word_expect_repair(&word, BIT(0), UINT64_MAX), 20);
    assert_int_equal(word_expect_repair(&word, BIT(0), ~BIT(3)), 32);
    for (unsigned shard = 0; shard < 6; shard++)
        for (unsigned t = 0; t < 8; t++)
            assert_in_range(word_expect_sub_chunk(&word, shard, t, UINT64_MAX), 4, 7);
    word_close(&word);
}

static void test_bad_arguments_change_nothing(void **state)
{
    pb_code *code = open_choice(usual, NULL);
    uint8_t bytes[6][16], before[6][16], *shards[6];
    pb_plan *plan;

    (void)state;
    test_random_bytes(bytes[0], sizeof bytes[0]);
    for (unsigned j = 0; j < 6; j++)
        shards[j] = memmove(bytes[j], bytes[0], sizeof bytes[0]);
    memcpy(before, bytes, sizeof bytes);

    assert_int_equal(pb_plan_repair(code, BIT(6), UINT64_MAX, &plan), -EINVAL);
    assert_int_equal(pb_plan_sub_chunk(code, 6, 0, UINT64_MAX, &plan), -EINVAL);
    assert_int_equal(pb_plan_sub_chunk(code, 0, 8, UINT64_MAX, &plan), -EINVAL);
    assert_int_equal(pb_plan_repair(code, BIT(0), 0x0f, &plan), -ENODATA);
    assert_int_equal(pb_plan_repair(code, BIT(0), 0, &plan), -ENODATA);
    assert_int_equal(pb_plan_search(code, BIT(6), UINT64_MAX, &plan), -EINVAL);
    assert_int_equal(pb_plan_search(code, BIT(0), 0x0f, &plan), -ENODATA);
    assert_int_equal(pb_plan_sub_chunk(code, 0, 0, 0x0e, &plan), -ENODATA);
    assert_null(plan);
    assert_int_equal(pb_decode(code, shards, 0x07, 16), -ENODATA);
    assert_int_equal(pb_decode(code, shards, 0, 16), 0);
    assert_int_equal(pb_encode(code, shards, 15), -EINVAL);
    assert_int_equal(pb_encode(code, shards, 0), 0);
    assert_int_equal(pb_encode(code, NULL, 16), -EINVAL);
    shards[5] = NULL;
    assert_int_equal(pb_encode(code, shards, 16), -EINVAL);
    assert_memory_equal(bytes, before, sizeof bytes);
    pb_plan_free(NULL);
    pb_code_close(NULL);
    pb_code_close(code);
}

static void test_plans_are_cached_and_outlive_the_cache(void **state)
{
    pb_plan *held, *busy, *plan;
    struct word word;

    (void)state;
    word_open(&word, open_choice((struct choice){"rs", 2, 14, 1}, NULL), 64);
    assert_int_equal(pb_plan_repair(word.code, BIT(0), UINT64_MAX, &held), 0);
    assert_int_equal(pb_plan_repair(word.code, BIT(0), 0xfffe, &plan), 0);
    assert_ptr_equal(plan, held);
    pb_plan_free(plan);

    assert_int_equal(pb_plan_repair(word.code, BIT(1), UINT64_MAX, &busy), 0);
    for (uint64_t i = 0; i < CACHE_MAX_PLANS; i++) {
        word_expect_repair(&word, BIT(2), 3 | i << 3);
        assert_int_equal(pb_plan_repair(word.code, BIT(1), UINT64_MAX, &plan), 0);
        assert_ptr_equal(plan, busy);
        pb_plan_free(plan);
    }
    assert_int_equal(held->references, 1);
    word_expect_plan(&word, held, BIT(0), UINT64_MAX, 0, word.bytes);
    pb_plan_free(busy);
    word_close(&word);
}

static void test_large_plans_are_bounded_by_bytes(void **state)
{
    pb_code *code = open_choice((struct choice){"pb1", 24, 8, 32}, NULL);
    pb_plan *held, *plan;

    (void)state;
    assert_int_equal(pb_plan_repair(code, 0xff, UINT64_MAX, &held), 0);
    for (size_t bytes = 0; bytes <= CACHE_MAX_BYTES;) {
        assert_int_equal(pb_plan_repair(code, test_random_set(32, 8), UINT64_MAX, &plan), 0);
        assert_true(pb__program_bytes(&plan->program) > CACHE_MAX_BYTES / CACHE_MAX_PLANS);
        bytes += pb__program_bytes(&plan->program);
        pb_plan_free(plan);
    }
    assert_int_equal(held->references, 1);
    pb_plan_free(held);
    pb_code_close(code);
}

/* Returns non-NULL on a failure: cmocka's assertions belong to the main thread. */
static void *decode_every_triple(void *argument)
{
    const struct word *word = argument;
    uint8_t spare[9][8 * 64], *shards[9];

    for (uint64_t lost = 1; lost < BIT(9); lost++) {
        if (bit_count(lost) > 3)
            continue;
        for (unsigned j = 0; j < 9; j++)
            shards[j] = lost & BIT(j) ? memset(spare[j], 0, sizeof spare[j]) : word->good[j];
        if (pb_decode(word->code, shards, lost, word->bytes))
            return argument;
        for (unsigned j = 0; j < 9; j++)
            if (memcmp(shards[j], word->good[j], word->bytes) != 0)
                return argument;
    }
    return NULL;
}

static void test_threads_share_a_code(void **state)
{
    pthread_t threads[4];
    struct word word;

    (void)state;
    word_open(&word, open_choice((struct choice){"pb-all", 6, 3, 8}, NULL), 64);
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        assert_int_equal(pthread_create(&threads[i], NULL, decode_every_triple, &word), 0);
    for (size_t i = 0; i < COUNT_OF(threads); i++) {
        void *failed;
        assert_int_equal(pthread_join(threads[i], &failed), 0);
        assert_null(failed);
    }
    word_close(&word);
}

static int open_and_decode(struct choice choice, struct word *word, uint64_t lost)
{
    pb_code *code;
    int err = pb_code_open(choice.name, choice.k, choice.r, choice.alpha, &code, NULL, 0);

    for (unsigned j = 0; j < word->n; j++) {
        memcpy(word->work[j], word->good[j], word->bytes);
        if (lost & BIT(j))
            memset(word->work[j], 0, word->bytes);
    }
    if (!err)
        err = pb_decode(code, word->work, lost, word->bytes);
    for (unsigned j = 0; !err && j < word->n; j++)
        assert_memory_equal(word->work[j], word->good[j], word->bytes);
    pb_code_close(code);
    return err;
}

static void test_each_allocation_may_fail(void **state)
{
    static const struct choice rows[] = {
        {"pb-all", 4, 2, 8}, {"less", 6, 3, 3}, {"pm-msr", 3, 2, 2}, {"rdp", 4, 2, 4}};

    (void)state;
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        struct word word;

        word_open(&word, open_choice(rows[i], NULL), 65);
        for (uint64_t lost = 1; lost <= 3; lost += 2) {
            int refusals = 0;
            for (int nth = 1; !countdown; nth++) {
                countdown = nth;
                int err = open_and_decode(rows[i], &word, lost);
                assert_true(err == -ENOMEM || !err);
                refusals += err != 0;
            }
            countdown = 0;
            assert_true(refusals > 10);
        }
        word_close(&word);
    }
}

static void test_each_allocation_of_a_search_may_fail(void **state)
{
    int refusals = 0;

    (void)state;
    for (int nth = 1; !countdown; nth++) {
        pb_code *code = open_choice((struct choice){"pb-all", 4, 4, 8}, NULL);
        pb_plan *plan;

        countdown = nth;
        int err = pb_plan_search(code, BIT(0) | BIT(2), UINT64_MAX, &plan);
        if (err) {
            assert_int_equal(err, -ENOMEM);
            assert_null(plan);
            refusals++;
        } else {
            assert_true(pb_plan_reads(plan) < 4 * 8);
        }
        pb_plan_free(plan);
        pb_code_close(code);
    }
    countdown = 0;
    assert_true(refusals > 10);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_refusals_give_the_rule_and_a_way_out),
        cmocka_unit_test(test_names_and_defaults),
        cmocka_unit_test(test_ranges_are_merged_and_in_order),
        cmocka_unit_test(test_full_decode_prefers_data_shards),
        cmocka_unit_test(test_a_missing_helper_means_a_full_decode),
        cmocka_unit_test(test_bad_arguments_change_nothing),
        cmocka_unit_test(test_plans_are_cached_and_outlive_the_cache),
        cmocka_unit_test(test_large_plans_are_bounded_by_bytes),
        cmocka_unit_test(test_threads_share_a_code),
        cmocka_unit_test(test_each_allocation_may_fail),
        cmocka_unit_test(test_each_allocation_of_a_search_may_fail),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
