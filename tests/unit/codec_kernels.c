/* Every kernel against plain arithmetic: natively where the CPU can, and always through SIMDe. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "codec/plan.h"
#include "tests/unit/codec_support.h"

#define MAX_OPERANDS 64
#define MAX_LENGTH ((size_t)17 * KERNEL_UNIT)

extern const struct kernel emulated_gfni512, emulated_gfni256, emulated_avx512, emulated_avx2,
    emulated_neon;

static const struct kernel *kernels[16];
static size_t kernel_count;

static int find_kernels(void **state)
{
    (void)state;
    kernels[kernel_count++] = &emulated_gfni512;
    kernels[kernel_count++] = &emulated_gfni256;
    kernels[kernel_count++] = &emulated_avx512;
    kernels[kernel_count++] = &emulated_avx2;
    kernels[kernel_count++] = &emulated_neon;
    for (const struct kernel *const *kernel = pb__kernels; *kernel; kernel++) {
        if ((*kernel)->supported())
            kernels[kernel_count++] = *kernel;
        else
            print_message("this CPU cannot run %s: it is tested only emulated\n", (*kernel)->name);
    }
    return 0;
}

static void test_every_product(void **state)
{
    const struct step step = {.outputs = 1, .singles = 1, .stores = 1};
    uint8_t bytes[256], products[256], table[32], *operands[] = {products, bytes};

    (void)state;
    for (unsigned x = 0; x < 256; x++)
        bytes[x] = (uint8_t)x;
    for (size_t i = 0; i < kernel_count; i++) {
        for (unsigned weight = 0; weight < 256; weight++) {
            kernels[i]->make_table((uint8_t)weight, table);
            kernels[i]->run(&step, &(struct tile){operands, table, .length = sizeof bytes});
            for (unsigned x = 0; x < 256; x++)
                if (products[x] != reference_multiply((uint8_t)x, (uint8_t)weight))
                    fail_msg("%s: %u times %u", kernels[i]->name, x, weight);
        }
    }
}

static struct step random_step(bool fused)
{
    struct step step = {.outputs = 1 + test_random() % STEP_MAX_OUTPUTS,
                        .singles = test_random() % 11};

    if (fused) {
        step.pairs = test_random() % 11;
        step.ones = test_random() % 2;
        step.fold = step.ones && test_random() % 2;
    }
    for (unsigned o = 0; o < step.outputs; o++) {
        step.echoes[o] = fused && test_random() % 2;
        step.stores += 1 + step.echoes[o];
        step.adds[o] = test_random() % 3;
        step.products[o] = test_random() % 3;
    }
    return step;
}

/* One byte column of a step, as kernel.h words it. */
static void reference_step(const struct step *step, bool fused, uint8_t *const *operands,
                           const uint8_t *weights, size_t at, uint8_t *sums)
{
    const unsigned columns = step->pairs + step->singles;
    uint8_t *const *source = operands + step->stores;
    uint8_t *echo = sums + step->outputs;

    for (unsigned c = 0; c < columns; c++) {
        uint8_t x = (*source++)[at];
        if (c < step->pairs)
            x ^= (*source++)[at];
        for (unsigned o = 0; o < step->outputs; o++) {
            uint8_t weight = weights[fused ? c * step->outputs + o : o * columns + c];
            sums[o] ^= o == 0 && step->ones ? x : reference_multiply(x, weight);
        }
    }
    for (unsigned o = 1; step->fold && o < step->outputs; o++)
        sums[0] ^= sums[o];
    weights += columns * step->outputs;
    for (unsigned o = 0; o < step->outputs; o++) {
        for (unsigned i = 0; i < step->adds[o]; i++)
            sums[o] ^= (*source++)[at];
        for (unsigned i = 0; i < step->products[o]; i++)
            sums[o] ^= reference_multiply((*source++)[at], *weights++);
        if (step->echoes[o])
            *echo++ = sums[o] ^ (*source++)[at];
    }
}

static void expect_step(const struct kernel *kernel, const struct step *step, size_t length)
{
    static _Alignas(KERNEL_UNIT)
        uint8_t buffers[MAX_OPERANDS][MAX_LENGTH + 2 * (size_t)KERNEL_UNIT];
    static uint8_t expected[MAX_OPERANDS][sizeof buffers[0]];
    uint8_t weights[128], tables[sizeof weights * 32], *operands[MAX_OPERANDS];
    const unsigned streams = kernel->fused ? test_random() & low_bits(step->stores) : 0;

    test_random_bytes(weights, sizeof weights);
    for (size_t i = 0; i < sizeof weights; i++)
        kernel->make_table(weights[i], tables + i * kernel->table_bytes);
    for (size_t i = 0; i < MAX_OPERANDS; i++) {
        test_random_bytes(buffers[i], sizeof buffers[i]);
        operands[i] = buffers[i] + (streams & BIT(i) ? 0 : test_random() % KERNEL_UNIT);
    }
    memcpy(expected, buffers, sizeof buffers);
    for (size_t at = 0; at < length; at++) {
        uint8_t sums[2 * STEP_MAX_OUTPUTS] = {0};
        reference_step(step, kernel->fused, operands, weights, at, sums);
        for (unsigned o = 0; o < step->stores; o++)
            expected[o][operands[o] - buffers[o] + at] = sums[o];
    }
    kernel->run(step,
                &(struct tile){operands, tables, length, streams, operands, test_random() % 4});
    if (memcmp(buffers, expected, sizeof buffers) != 0)
        fail_msg("%s: %u outputs of %zu bytes", kernel->name, step->outputs, length);
}

static void test_random_steps(void **state)
{
    (void)state;
    for (size_t i = 0; i < kernel_count; i++) {
        for (size_t round = 0; round < 300; round++) {
            const struct step step = random_step(kernels[i]->fused);
            expect_step(kernels[i], &step, KERNEL_UNIT + round * KERNEL_UNIT % MAX_LENGTH);
        }
    }
}

/* On 3 data shards, with as few parities as the code allows. */
static struct choice small_choice(const char *name)
{
    struct choice choice = {name, 3, 2, 0};
    const struct family *family;

    while (pb__family_choose(name, choice.k, choice.r, &choice.alpha, &family, NULL, 0))
        assert_in_range(++choice.r, 3, 4);
    return choice;
}

static void test_every_code_on_every_kernel(void **state)
{
    (void)state;
    for (size_t i = 0; i < kernel_count; i++) {
        for (unsigned c = 0; pb_name_at(c); c++) {
            struct word word;

            word_open(&word, open_choice(small_choice(pb_name_at(c)), kernels[i]), 70);
            word_expect_codeword(&word);
            word_expect_tolerance(&word, 100);
            word_close(&word);
        }
    }
}

/* Around the kernels' unit and the executor's tile. */
static void test_any_length(void **state)
{
    static const size_t lengths[] = {1, 63, 64, 65, 320, 8191, 8192, 8193, 16384 + 64 + 7};

    (void)state;
    for (size_t i = 0; i < kernel_count; i++) {
        for (size_t l = 0; l < COUNT_OF(lengths); l++) {
            struct word word;

            word_open(&word, open_choice((struct choice){"pb-all", 4, 2, 4}, kernels[i]),
                      lengths[l]);
            word_expect_codeword(&word);
            word_expect_repair(&word, BIT(1), UINT64_MAX);
            word_expect_repair(&word, BIT(0) | BIT(3), UINT64_MAX);
            word_close(&word);
        }
    }
}

/* Only aligned results can be streamed: one parity is aligned, and the other is not. */
static void test_streamed_results(void **state)
{
    const struct choice choice = {"pb-all", 4, 2, 8};
    struct word word;

    (void)state;
    word_open(&word, open_choice(choice, &pb__kernel_isal),
              round_up(STREAM_BYTES / 48, KERNEL_UNIT));
    uint8_t *aligned = aligned_alloc(KERNEL_UNIT, word.bytes), *shards[6];
    assert_non_null(aligned);
    memcpy(shards, word.good, sizeof shards);
    for (size_t i = 0; i < kernel_count; i++) {
        pb_code *code = open_choice(choice, kernels[i]);

        shards[4] = memset(aligned, 0, word.bytes);
        shards[5] = memset(word.work[5], 0, word.bytes);
        assert_int_equal(pb_encode(code, shards, word.bytes), 0);
        assert_memory_equal(shards[4], word.good[4], word.bytes);
        assert_memory_equal(shards[5], word.good[5], word.bytes);
        pb_code_close(code);
    }
    free(aligned);
    word_close(&word);
}

/* Reed-Solomon with a parity of ones multiplies k * (r - 1) times for each row of sub-chunks. */
static void test_pb_all_multiplies_no_more_than_reed_solomon(void **state)
{
    static const struct choice rows[] = {
        {"pb-all", 4, 2, 8}, {"pb-all", 6, 3, 8}, {"pb-all", 10, 4, 8}};

    (void)state;
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        pb_code *code = open_choice(rows[i], &emulated_avx2);

        assert_in_range(code->encoder->program.multiplies, 1, code->k * (code->r - 1) * 8);
        pb_code_close(code);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_every_product),
        cmocka_unit_test(test_random_steps),
        cmocka_unit_test(test_every_code_on_every_kernel),
        cmocka_unit_test(test_any_length),
        cmocka_unit_test(test_streamed_results),
        cmocka_unit_test(test_pb_all_multiplies_no_more_than_reed_solomon),
    };

    return cmocka_run_group_tests(tests, find_kernels, NULL);
}
