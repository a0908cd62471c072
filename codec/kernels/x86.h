/* Plain vector operations for the x86 kernels. The including file sets VECTOR_BITS, and FEATURES to
 * the instruction sets that it may use.
 *
 * The tests build these kernels a second time with PB_EMULATE, on SIMDe's portable intrinsics and
 * under other names, so that each is tested on every machine. */
#ifndef CODEC_KERNELS_X86_H
#define CODEC_KERNELS_X86_H

#ifdef PB_EMULATE
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>
#include <simde/x86/gfni.h>
#define X86_KERNEL(name) emulated_##name
#define X86_HAS(feature) true
#define TARGET
#else
#include <immintrin.h>
#define X86_KERNEL(name) pb__kernel_##name
#define X86_HAS(feature) __builtin_cpu_supports(feature)
#define TARGET __attribute__((target(FEATURES)))
#endif

#include "codec/kernels/inline.h"

#if VECTOR_BITS == 512
typedef __m512i vec;
#define LANES(op) _mm512_##op
#define WHOLE(op) _mm512_##op##_si512
#define REPEAT_64 _mm512_set1_epi64
#define REPEAT_128 _mm512_broadcast_i32x4
#else
typedef __m256i vec;
#define LANES(op) _mm256_##op
#define WHOLE(op) _mm256_##op##_si256
#define REPEAT_64 _mm256_set1_epi64x
#define REPEAT_128 _mm256_broadcastsi128_si256
#endif

INLINE vec zero(void)
{
    return WHOLE(setzero)();
}

INLINE vec add(vec a, vec b)
{
    return WHOLE(xor)(a, b);
}

INLINE vec load(const uint8_t *from)
{
    return WHOLE(loadu)((const vec *)from);
}

INLINE void store(uint8_t *to, vec x)
{
    WHOLE(storeu)((vec *)to, x);
}

/* Past the cache, to an aligned address. */
INLINE void stream(uint8_t *to, vec x)
{
#ifdef PB_EMULATE
    store(to, x);
#else
    WHOLE(stream)((vec *)to, x);
#endif
}

TARGET static void end_streams(void)
{
    _mm_sfence();
}

#endif
