/* The kernel for CPUs with AVX2 alone. */
#include "codec/kernels/kernel.h"

#if HAVE_X86_KERNELS || defined(PB_EMULATE)
#define VECTOR_BITS 256
#define FEATURES "avx2"
#include "codec/kernels/nibbles.h"

#include "codec/kernels/fused.h"

static bool supported(void)
{
    return X86_HAS("avx2");
}

const struct kernel X86_KERNEL(avx2) = FUSED_KERNEL("avx2", supported);
#endif
