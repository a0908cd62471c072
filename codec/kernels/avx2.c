/* AVX2: a multiply is two look-ups, one for each nibble, in ISA-L's tables. */
#include "codec/kernels/x86.h"

#ifdef X86_KERNEL
#define TARGET X86_TARGET("avx2")
#define TABLE_BYTES 32
#define UNROLL(outputs) ((outputs) <= 2 ? 4 : 2)

typedef __m256i vec;
typedef struct {
    vec low, high;
} prepared;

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
    const vec nibble = _mm256_set1_epi8(15);

    return (prepared){_mm256_and_si256(x, nibble),
                      _mm256_and_si256(_mm256_srli_epi16(x, 4), nibble)};
}

INLINE vec look_up(const uint8_t *table, vec nibbles)
{
    const vec twice = _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i *)table));

    return _mm256_shuffle_epi8(twice, nibbles);
}

INLINE vec multiply(prepared x, const uint8_t *table)
{
    return add(look_up(table, x.low), look_up(table + 16, x.high));
}

#include "codec/kernels/fused.h"

static bool supported(void)
{
    return X86_HAS("avx2");
}

const struct kernel X86_KERNEL(avx2) = {
    .name = "avx2",
    .supported = supported,
    .fused = true,
    .table_bytes = TABLE_BYTES,
    .make_table = gf_vect_mul_init,
    .run = run,
};
#endif
