#include "tests/unit/codec_support.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "codec/kernels/kernel.h"

#define POISON 0xa5

static uint64_t seed(void)
{
    const char *text = getenv("PIGGYFS_SEED");

    return text ? strtoull(text, NULL, 0) : 1;
}

uint64_t test_random(void)
{
    static uint64_t state;

    state = (state ? state : seed()) + UINT64_C(0x9e3779b97f4a7c15);
    uint64_t x = (state ^ state >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    x = (x ^ x >> 27) * UINT64_C(0x94d049bb133111eb);
    return x ^ x >> 31;
}

uint64_t test_random_set(unsigned n, unsigned members)
{
    uint64_t set = 0;

    while (n && bit_count(set) < members)
        set |= BIT(test_random() % n);
    return set;
}

void test_random_bytes(uint8_t *bytes, size_t count)
{
    for (size_t i = 0; i < count; i++)
        bytes[i] = (uint8_t)test_random();
}

uint8_t reference_multiply(uint8_t a, uint8_t b)
{
    unsigned product = 0;

    for (unsigned shifted = a; b; b >>= 1, shifted = shifted << 1 ^ (shifted & 0x80 ? 0x11d : 0))
        if (b & 1)
            product ^= shifted;
    return (uint8_t)product;
}

pb_code *open_choice(struct choice choice, const struct kernel *kernel)
{
    const struct family *family = NULL;
    pb_code *code = NULL;
    char why[256];

    if (pb__family_choose(choice.name, choice.k, choice.r, &choice.alpha, &family, why, sizeof why))
        fail_msg("%s on %u+%u: %s", choice.name, choice.k, choice.r, why);
    assert_int_equal(pb__code_new(family, choice.k, choice.r, choice.alpha,
                                  kernel ? kernel : pb__kernel_best(), &code),
                     0);
    return code;
}

void word_open(struct word *word, pb_code *code, size_t sub_chunk_bytes)
{
    *word = (struct word){.code = code, .n = code->n, .bytes = code->alpha * sub_chunk_bytes};
    snprintf(word->label, sizeof word->label, "%s:%u on %u+%u, %s, seed %" PRIu64,
             pb_code_name(code), code->alpha, code->k, code->r, pb_code_kernel(code), seed());
    for (unsigned j = 0; j < word->n; j++) {
        word->good[j] = mem_zalloc(word->bytes, 1);
        word->work[j] = (uint8_t *)mem_zalloc(word->bytes + 1, 1) + 1;
        test_random_bytes(word->good[j], word->bytes);
    }
    assert_int_equal(pb_encode(code, word->good, word->bytes), 0);
}

void word_close(struct word *word)
{
    for (unsigned j = 0; j < word->n; j++) {
        free(word->good[j]);
        free(word->work[j] - 1);
    }
    pb_code_close(word->code);
}

void word_expect_codeword(const struct word *word)
{
    const pb_code *code = word->code;
    const size_t length = word->bytes / code->alpha;
    uint8_t *sums = mem_zalloc(length, 1);

    for (size_t row = 0; row < (size_t)code->alpha * code->r; row++) {
        for (unsigned symbol = 0; symbol < code->symbols; symbol++) {
            const uint8_t *bytes = word->good[symbol / code->alpha] + symbol % code->alpha * length;
            const uint8_t weight = code->checks[row * code->symbols + symbol];
            for (size_t i = 0; weight && i < length; i++)
                sums[i] ^= reference_multiply(bytes[i], weight);
        }
        for (size_t i = 0; i < length; i++)
            if (sums[i])
                fail_msg("%s: check %zu fails at byte %zu of %zu", word->label, row, i, length);
    }
    free(sums);
}

unsigned word_expect_plan(struct word *word, pb_plan *plan, uint64_t wanted, uint64_t available,
                          size_t first, size_t end)
{
    const size_t count = pb_plan_ranges(plan, word->bytes, NULL, 0);
    struct pb_range *ranges = mem_zalloc(count + 1, sizeof *ranges);
    uint8_t *expected = mem_zalloc(word->n, word->bytes), *shards[PB_MAX_SHARDS] = {0};
    uint64_t helpers = 0;
    size_t read_bytes = 0;

    memset(expected, POISON, word->n * word->bytes);
    assert_int_equal(pb_plan_ranges(plan, word->bytes, ranges, count), count);
    for (const struct pb_range *range = ranges; range < ranges + count; range++) {
        assert_in_range(range->offset + range->length, range->offset + 1, word->bytes);
        memcpy(expected + range->shard * word->bytes + range->offset,
               word->good[range->shard] + range->offset, range->length);
        helpers |= BIT(range->shard);
        read_bytes += range->length;
    }
    if (helpers & (wanted | ~available))
        fail_msg("%s: the plan for %#" PRIx64 " reads an absent shard", word->label, wanted);
    assert_int_equal(pb_plan_helpers(plan), helpers);
    assert_int_equal(pb_plan_reads(plan) * (word->bytes / word->code->alpha), read_bytes);

    for (unsigned j = 0; j < word->n; j++)
        if ((helpers | wanted) & BIT(j))
            shards[j] = memcpy(word->work[j], expected + j * word->bytes, word->bytes);
    assert_int_equal(pb_plan_run(plan, shards, word->bytes), 0);
    for (unsigned j = 0; j < word->n; j++) {
        if (wanted & BIT(j))
            memcpy(expected + j * word->bytes + first, word->good[j] + first, end - first);
        if (shards[j] && memcmp(shards[j], expected + j * word->bytes, word->bytes) != 0)
            fail_msg("%s: shard %u is wrong after rebuilding %#" PRIx64 " from %#" PRIx64,
                     word->label, j, wanted, available);
    }

    unsigned reads = pb_plan_reads(plan);
    pb_plan_free(plan);
    free(expected);
    free(ranges);
    return reads;
}

unsigned word_expect_repair(struct word *word, uint64_t wanted, uint64_t available)
{
    pb_plan *plan;

    if (pb_plan_repair(word->code, wanted, available, &plan))
        fail_msg("%s: no plan for %#" PRIx64 " from %#" PRIx64, word->label, wanted, available);
    return word_expect_plan(word, plan, wanted, available, 0, word->bytes);
}

unsigned word_expect_sub_chunk(struct word *word, unsigned shard, unsigned t, uint64_t available)
{
    const size_t length = word->bytes / word->code->alpha;
    pb_plan *plan;

    if (pb_plan_sub_chunk(word->code, shard, t, available, &plan))
        fail_msg("%s: no plan for %u.%u from %#" PRIx64, word->label, shard, t, available);
    return word_expect_plan(word, plan, BIT(shard), available, t * length, (t + 1) * length);
}

static void expect_losses(struct word *word, uint64_t lost, unsigned from, unsigned more)
{
    if (lost)
        word_expect_repair(word, lost, ~lost);
    for (unsigned j = from; more && j < word->n; j++)
        expect_losses(word, lost | BIT(j), j + 1, more - 1);
}

void word_expect_tolerance(struct word *word, unsigned limit)
{
    const unsigned tolerance = pb_code_tolerance(word->code);
    uint64_t patterns = 0, of_size = 1;

    for (unsigned size = 1; size <= tolerance && patterns <= limit; size++) {
        of_size = of_size * (word->n + 1 - size) / size;
        patterns += of_size;
    }
    if (patterns <= limit) {
        expect_losses(word, 0, 0, tolerance);
        return;
    }
    for (unsigned i = 0; i < limit; i++) {
        uint64_t lost = test_random_set(word->n, i % 4 == 3 ? 1 + i / 4 % tolerance : tolerance);
        word_expect_repair(word, lost, ~lost);
    }
}
