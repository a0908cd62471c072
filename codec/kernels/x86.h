/* What the x86 kernels share. The tests build them a second time with PB_EMULATE, on SIMDe's
 * portable intrinsics and under other names, so that each is tested on every machine. */
#ifndef CODEC_KERNELS_X86_H
#define CODEC_KERNELS_X86_H

#include <isa-l/erasure_code.h>
#include <string.h>

#include "codec/kernels/kernel.h"

#ifdef PB_EMULATE
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512/loadu.h>
#include <simde/x86/avx512/setzero.h>
#include <simde/x86/avx512/storeu.h>
#include <simde/x86/avx512/xor.h>
#include <simde/x86/gfni.h>
#define X86_KERNEL(name) emulated_##name
#define X86_TARGET(features)
#define X86_HAS(feature) true
#define INLINE static
#elif HAVE_X86_KERNELS
#include <immintrin.h>
#define X86_KERNEL(name) pb__kernel_##name
#define X86_TARGET(features) __attribute__((target(features)))
#define X86_HAS(feature) __builtin_cpu_supports(feature)
#define INLINE TARGET __attribute__((always_inline)) static inline
#endif

/* Multiplying by a weight, as the 8 x 8 bit matrix that GFNI takes: byte 7 - i makes bit i. */
static inline void make_bit_matrix(uint8_t weight, uint8_t *table)
{
    memset(table, 0, 8);
    for (unsigned column = 0; column < 8; column++, weight = gf_mul(weight, 2))
        for (unsigned i = 0; i < 8; i++)
            table[7 - i] |= (uint8_t)((weight >> i & 1) << column);
}

static inline long long load_bit_matrix(const uint8_t *table)
{
    long long matrix;

    memcpy(&matrix, table, sizeof matrix);
    return matrix;
}

#endif
