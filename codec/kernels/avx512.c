/* The kernel for CPUs with AVX-512 but no GFNI. */
#include "codec/kernels/kernel.h"

#if HAVE_X86_KERNELS || defined(PB_EMULATE)
#define VECTOR_BITS 512
#define FEATURES "avx512f,avx512bw"
#include "codec/kernels/nibbles.h"

#include "codec/kernels/fused.h"

static bool supported(void)
{
    return X86_HAS("avx512bw");
}

const struct kernel X86_KERNEL(avx512) = FUSED_KERNEL("avx512", supported);
#endif
