/* Kernels: the loops that touch shard bytes. Each runs one step of a program over one tile. */
#ifndef CODEC_KERNELS_KERNEL_H
#define CODEC_KERNELS_KERNEL_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define STEP_MAX_OUTPUTS 4
#define KERNEL_UNIT 64 /* A kernel's length is a multiple of this. Any alignment will do. */

/* A few sums at once. Shared columns have a weight in every output and are loaded once; after them
 * each output adds terms of its own. An output with an echo is stored, and then stored elsewhere
 * with one more source added: that is how a piggyback comes off without a step of its own.
 *
 * Operands, in order: the outputs; their echoes; two sources for each paired column, which is their
 * sum; one for each single column; then output by output, its `adds`, its `products` and its echo's
 * source. Nothing stored is also a source. Weights, in order: [column][output], then products. */
struct step {
    unsigned outputs, pairs, singles;
    unsigned adds[STEP_MAX_OUTPUTS], products[STEP_MAX_OUTPUTS];
    bool echoes[STEP_MAX_OUTPUTS];
    bool ones; /* Output 0 has weight 1 in every column. */
    bool fold; /* After the columns, add the other outputs to output 0. */

    unsigned stores;    /* Outputs and echoes. */
    unsigned last_uses; /* A bit for each of them that no later step reads. */
    size_t first_operand, operand_count, first_weight;
};

struct tile {
    uint8_t *const *operands;
    const uint8_t *tables;
    size_t length;
    unsigned streams; /* A bit for each store that should bypass the cache. It is unit-aligned. */

    /* Sources of the next step, each as long as this tile, to bring into the cache meanwhile. */
    uint8_t *const *upcoming;
    size_t upcoming_count;
};

struct kernel {
    const char *name;
    bool (*supported)(void);

    /* One that is not fused gets no pairs, ones, fold, echoes, streams or upcoming sources, and
     * its weights as [output][column]. */
    bool fused;

    size_t table_bytes; /* A weight, in the form that `run` wants it. */
    void (*make_table)(uint8_t weight, uint8_t *table);
    void (*run)(const struct step *step, const struct tile *tile);
    void (*end_streams)(void); /* Until this, other threads may not see streamed stores. */
};

#if defined(__x86_64__) && defined(__GNUC__)
#define HAVE_X86_KERNELS 1
extern const struct kernel pb__kernel_gfni512, pb__kernel_gfni256, pb__kernel_avx512,
    pb__kernel_avx2;
#else
#define HAVE_X86_KERNELS 0
#endif

#if defined(__aarch64__) && defined(__ARM_NEON)
#define HAVE_NEON_KERNEL 1
extern const struct kernel pb__kernel_neon;
#else
#define HAVE_NEON_KERNEL 0
#endif

extern const struct kernel pb__kernel_isal;

/* Every kernel in this build, fastest first, then NULL. */
extern const struct kernel *const pb__kernels[];
const struct kernel *pb__kernel_best(void);

#endif
