/* The kernel for CPUs with GFNI and AVX-512. */
#include "codec/kernels/kernel.h"

#if HAVE_X86_KERNELS || defined(PB_EMULATE)
#define VECTOR_BITS 512
#define FEATURES "gfni,avx512f,avx512bw"
#include "codec/kernels/gfni.h"

#include "codec/kernels/fused.h"

static bool supported(void)
{
    return X86_HAS("gfni") && X86_HAS("avx512bw");
}

const struct kernel X86_KERNEL(gfni512) = FUSED_KERNEL("gfni-512", supported);
#endif
