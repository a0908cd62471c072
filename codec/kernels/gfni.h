/* Multiplying with GFNI: one instruction applies a weight, as an 8 x 8 bit matrix, to every byte.
 */
#ifndef CODEC_KERNELS_GFNI_H
#define CODEC_KERNELS_GFNI_H

#include <isa-l/erasure_code.h>
#include <string.h>

#include "codec/kernels/x86.h"

#define TABLE_BYTES ((size_t)8)
#define SOURCE_COPIES(outputs) 6

/* The vectors per pass: as many as the registers hold sums for. */
#define UNROLL(outputs) (VECTOR_BITS == 512 || (outputs) <= 2 ? 4 : 2)

typedef vec prepared;

/* Byte 7 - i of the matrix makes bit i of the product. */
static void make_table(uint8_t weight, uint8_t *table)
{
    memset(table, 0, TABLE_BYTES);
    for (unsigned column = 0; column < 8; column++, weight = gf_mul(weight, 2))
        for (unsigned i = 0; i < 8; i++)
            table[7 - i] |= (uint8_t)((weight >> i & 1) << column);
}

INLINE prepared prepare(vec x)
{
    return x;
}

INLINE vec multiply(prepared x, const uint8_t *table)
{
    long long bits;

    memcpy(&bits, table, sizeof bits);
    vec matrix = REPEAT_64(bits);
#if defined(__clang__) && !defined(PB_EMULATE)
    /* Keep it in a register: some releases of Clang misencode the form that broadcasts from memory.
     */
    __asm__("" : "+v"(matrix));
#endif
    return LANES(gf2p8affine_epi64_epi8)(x, matrix, 0);
}

#endif
