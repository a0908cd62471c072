/* Multiplying without GFNI: two look-ups, one for each nibble, in ISA-L's tables. */
#ifndef CODEC_KERNELS_NIBBLES_H
#define CODEC_KERNELS_NIBBLES_H

#include <isa-l/erasure_code.h>

#include "codec/kernels/x86.h"

#define TABLE_BYTES ((size_t)32)

/* UNROLL is the vectors per pass: as many as the registers hold sums for. AVX2's are too few for
 * four outputs and their tables in any case, so that step is quickest as one long pass. */
#if VECTOR_BITS == 512
#define UNROLL(outputs) 4
#define SOURCE_COPIES(outputs) 2
#else
#define UNROLL(outputs) ((outputs) == 3 ? 2 : 4)
#define SOURCE_COPIES(outputs) ((outputs) == 4 ? 1 : 2)
#endif

typedef struct {
    vec low, high;
} prepared;

static void make_table(uint8_t weight, uint8_t *table)
{
    gf_vect_mul_init(weight, table);
}

INLINE prepared prepare(vec x)
{
    const vec nibble = LANES(set1_epi8)(15);

    return (prepared){WHOLE(and)(x, nibble), WHOLE(and)(LANES(srli_epi16)(x, 4), nibble)};
}

INLINE vec look_up(const uint8_t *table, vec nibbles)
{
    return LANES(shuffle_epi8)(REPEAT_128(_mm_loadu_si128((const __m128i *)table)), nibbles);
}

INLINE vec multiply(prepared x, const uint8_t *table)
{
    return add(look_up(table, x.low), look_up(table + 16, x.high));
}

#endif
