/* GFNI on 512-bit vectors: a multiply is one instruction. */
#include "codec/kernels/x86.h"

#ifdef X86_KERNEL
#define TARGET X86_TARGET("gfni,avx512f,avx512bw")
#define TABLE_BYTES 8
#define UNROLL(outputs) 4

typedef __m512i vec;
typedef vec prepared;

INLINE vec load(const uint8_t *from)
{
    return _mm512_loadu_si512((const vec *)from);
}

INLINE void store(uint8_t *to, vec x)
{
    _mm512_storeu_si512((vec *)to, x);
}

INLINE vec add(vec a, vec b)
{
    return _mm512_xor_si512(a, b);
}

INLINE vec zero(void)
{
    return _mm512_setzero_si512();
}

INLINE prepared prepare(vec x)
{
    return x;
}

INLINE vec multiply(prepared x, const uint8_t *table)
{
    return _mm512_gf2p8affine_epi64_epi8(x, _mm512_set1_epi64(load_bit_matrix(table)), 0);
}

#include "codec/kernels/fused.h"

static bool supported(void)
{
    return X86_HAS("gfni") && X86_HAS("avx512bw");
}

const struct kernel X86_KERNEL(gfni512) = {
    .name = "gfni-512",
    .supported = supported,
    .fused = true,
    .table_bytes = TABLE_BYTES,
    .make_table = make_bit_matrix,
    .run = run,
};
#endif
