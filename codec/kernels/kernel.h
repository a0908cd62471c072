/* Kernels: the loops that touch shard bytes. Each runs one step of a program over one tile. */
#ifndef CODEC_KERNELS_KERNEL_H
#define CODEC_KERNELS_KERNEL_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define STEP_MAX_OUTPUTS 4
#define KERNEL_UNIT 64 /* A kernel's length is a multiple of this. Any alignment will do. */

/* A few sums at once. Shared columns have a weight in every output and are loaded once; after them
 * each output adds terms of its own.
 *
 * Operands, in order: the outputs; two sources for each paired column, which is their sum; one for
 * each single column; then output by output, its `adds` and its `products`. No output is also a
 * source. Weights, in order: [column][output], then the products. */
struct step {
    unsigned outputs, pairs, singles;
    unsigned adds[STEP_MAX_OUTPUTS], products[STEP_MAX_OUTPUTS];
    bool ones; /* Output 0 has weight 1 in every column. */
    bool fold; /* After the columns, add the other outputs to output 0. */
    size_t first_operand, operand_count, first_weight;
};

struct kernel {
    const char *name;
    bool (*supported)(void);

    /* One that is not fused gets no pairs, ones or fold, and its weights as [output][column]. */
    bool fused;

    size_t table_bytes; /* A weight, in the form that `run` wants it. */
    void (*make_table)(uint8_t weight, uint8_t *table);
    void (*run)(const struct step *step, uint8_t *const *operands, const uint8_t *tables,
                size_t length);
};

#if defined(__x86_64__) && defined(__GNUC__)
#define HAVE_X86_KERNELS 1
extern const struct kernel pb__kernel_gfni512, pb__kernel_gfni256, pb__kernel_avx2;
#else
#define HAVE_X86_KERNELS 0
#endif
extern const struct kernel pb__kernel_isal;

/* Every kernel in this build, fastest first, then NULL. */
extern const struct kernel *const pb__kernels[];
const struct kernel *pb__kernel_best(void);

#endif
