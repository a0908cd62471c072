/* Every kernel against plain arithmetic: natively where the CPU can, and always through SIMDe. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "codec/plan.h"
#include "tests/unit/codec_support.h"

#define MAX_OPERANDS 32
#define MAX_LENGTH ((size_t)9 * KERNEL_UNIT)

extern const struct kernel emulated_gfni512, emulated_gfni256, emulated_avx2;

static const struct kernel *kernels[8];
static size_t kernel_count;

static int find_kernels(void **state)
{
    (void)state;
    kernels[kernel_count++] = &emulated_gfni512;
    kernels[kernel_count++] = &emulated_gfni256;
    kernels[kernel_count++] = &emulated_avx2;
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
    const struct step step = {.outputs = 1, .singles = 1};
    uint8_t bytes[256], products[256], table[32], *operands[] = {products, bytes};

    (void)state;
    for (unsigned x = 0; x < 256; x++)
        bytes[x] = (uint8_t)x;
    for (size_t i = 0; i < kernel_count; i++) {
        for (unsigned weight = 0; weight < 256; weight++) {
            kernels[i]->make_table((uint8_t)weight, table);
            kernels[i]->run(&step, operands, table, sizeof bytes);
            for (unsigned x = 0; x < 256; x++)
                if (products[x] != reference_multiply((uint8_t)x, (uint8_t)weight))
                    fail_msg("%s: %u times %u", kernels[i]->name, x, weight);
        }
    }
}

static struct step random_step(bool fused)
{
    struct step step = {.outputs = 1 + test_random() % STEP_MAX_OUTPUTS,
                        .singles = test_random() % 5};

    if (fused) {
        step.pairs = test_random() % 4;
        step.ones = test_random() % 2;
        step.fold = step.ones && test_random() % 2;
    }
    for (unsigned o = 0; o < step.outputs; o++) {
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
    uint8_t *const *source = operands + step->outputs;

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
    }
}

static void expect_step(const struct kernel *kernel, const struct step *step, size_t length)
{
    static uint8_t buffers[MAX_OPERANDS][MAX_LENGTH + 2 * (size_t)KERNEL_UNIT];
    static uint8_t expected[MAX_OPERANDS][sizeof buffers[0]];
    uint8_t weights[64], tables[sizeof weights * 32], *operands[MAX_OPERANDS];

    test_random_bytes(weights, sizeof weights);
    for (size_t i = 0; i < sizeof weights; i++)
        kernel->make_table(weights[i], tables + i * kernel->table_bytes);
    for (size_t i = 0; i < MAX_OPERANDS; i++) {
        test_random_bytes(buffers[i], sizeof buffers[i]);
        operands[i] = buffers[i] + test_random() % KERNEL_UNIT;
    }
    memcpy(expected, buffers, sizeof buffers);
    for (size_t at = 0; at < length; at++) {
        uint8_t sums[STEP_MAX_OUTPUTS] = {0};
        reference_step(step, kernel->fused, operands, weights, at, sums);
        for (unsigned o = 0; o < step->outputs; o++)
            expected[o][operands[o] - buffers[o] + at] = sums[o];
    }
    kernel->run(step, operands, tables, length);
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

static void test_every_code_on_every_kernel(void **state)
{
    static const unsigned shapes[][2] = {{3, 2}, {3, 3}, {3, 4}};

    (void)state;
    for (size_t i = 0; i < kernel_count; i++) {
        for (unsigned c = 0; pb_name_at(c); c++) {
            struct word word;
            pb_code *code;
            size_t s = 0;

            while (pb_code_open(pb_name_at(c), shapes[s][0], shapes[s][1], 0, &code, NULL, 0))
                assert_in_range(++s, 0, COUNT_OF(shapes) - 1);
            pb_code_close(code);
            code = open_choice((struct choice){pb_name_at(c), shapes[s][0], shapes[s][1], 0},
                               kernels[i]);
            word_open(&word, code, 70);
            word_expect_codeword(&word);
            word_expect_tolerance(&word, 100);
            word_close(&word);
        }
    }
}

/* Around the kernels' unit and the executor's tile. */
static void test_any_length(void **state)
{
    static const size_t lengths[] = {1, 63, 64, 65, 320, 4095, 4096, 4097, 8192 + 64 + 7};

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
        cmocka_unit_test(test_pb_all_multiplies_no_more_than_reed_solomon),
    };

    return cmocka_run_group_tests(tests, find_kernels, NULL);
}
