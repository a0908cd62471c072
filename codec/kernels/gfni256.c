/* GFNI on 256-bit vectors, for CPUs that have it without AVX-512. */
#include "codec/kernels/x86.h"

#ifdef X86_KERNEL
#define TARGET X86_TARGET("gfni,avx2")
#define TABLE_BYTES 8
#define UNROLL(outputs) ((outputs) <= 2 ? 4 : 2)

typedef __m256i vec;
typedef vec prepared;

INLINE vec load(const uint8_t *from)
{
    return _mm256_loadu_si256((const vec *)from);
}

INLINE void store(uint8_t *to, vec x)
{
    _mm256_storeu_si256((vec *)to, x);
}

INLINE vec add(vec a, vec b)
{
    return _mm256_xor_si256(a, b);
}

INLINE vec zero(void)
{
    return _mm256_setzero_si256();
}

INLINE prepared prepare(vec x)
{
    return x;
}

INLINE vec multiply(prepared x, const uint8_t *table)
{
    return _mm256_gf2p8affine_epi64_epi8(x, _mm256_set1_epi64x(load_bit_matrix(table)), 0);
}

#include "codec/kernels/fused.h"

static bool supported(void)
{
    return X86_HAS("gfni") && X86_HAS("avx2");
}

const struct kernel X86_KERNEL(gfni256) = {
    .name = "gfni-256",
    .supported = supported,
    .fused = true,
    .table_bytes = TABLE_BYTES,
    .make_table = make_bit_matrix,
    .run = run,
};
#endif
