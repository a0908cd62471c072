/* The kernel for CPUs with GFNI but no AVX-512. */
#include "codec/kernels/kernel.h"

#if HAVE_X86_KERNELS || defined(PB_EMULATE)
#define VECTOR_BITS 256
#define FEATURES "gfni,avx2"
#include "codec/kernels/gfni.h"

#include "codec/kernels/fused.h"

static bool supported(void)
{
    return X86_HAS("gfni") && X86_HAS("avx2");
}

const struct kernel X86_KERNEL(gfni256) = FUSED_KERNEL("gfni-256", supported);
#endif
