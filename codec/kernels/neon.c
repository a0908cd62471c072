/* The kernel for 64-bit ARM, where every CPU has NEON. It multiplies by looking up each nibble in
 * ISA-L's tables. The tests build it with PB_EMULATE too, as they do the x86 kernels. */
#include "codec/kernels/kernel.h"

#if HAVE_NEON_KERNEL || defined(PB_EMULATE)
#include <isa-l/erasure_code.h>

#ifdef PB_EMULATE
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/arm/neon.h>
#define NEON_KERNEL emulated_neon
#else
#include <arm_neon.h>
#define NEON_KERNEL pb__kernel_neon
#endif

#define TARGET
#include "codec/kernels/inline.h"

#define TABLE_BYTES ((size_t)32)
#define SOURCE_COPIES(outputs) 2

/* Of the 32 registers, four outputs then take 16 for their sums and 8 for a column's tables. */
#define UNROLL(outputs) 4

typedef uint8x16_t vec;

typedef struct {
    vec low, high;
} prepared;

INLINE vec zero(void)
{
    return vdupq_n_u8(0);
}

INLINE vec add(vec a, vec b)
{
    return veorq_u8(a, b);
}

INLINE vec load(const uint8_t *from)
{
    return vld1q_u8(from);
}

INLINE void store(uint8_t *to, vec x)
{
    vst1q_u8(to, x);
}

/* NEON has no intrinsic for a store past the cache, so there is nothing to wait for either. */
INLINE void stream(uint8_t *to, vec x)
{
    store(to, x);
}

static void end_streams(void)
{
}

static void make_table(uint8_t weight, uint8_t *table)
{
    gf_vect_mul_init(weight, table);
}

INLINE prepared prepare(vec x)
{
    return (prepared){vandq_u8(x, vdupq_n_u8(15)), vshrq_n_u8(x, 4)};
}

INLINE vec multiply(prepared x, const uint8_t *table)
{
    return add(vqtbl1q_u8(load(table), x.low), vqtbl1q_u8(load(table + 16), x.high));
}

#include "codec/kernels/fused.h"

static bool supported(void)
{
    return true;
}

const struct kernel NEON_KERNEL = FUSED_KERNEL("neon", supported);
#endif
