/* The list of kernels, and choosing the fastest that this CPU can run. */
#include "codec/kernels/kernel.h"

const struct kernel *const pb__kernels[] = {
#if HAVE_X86_KERNELS
    &pb__kernel_gfni512, &pb__kernel_gfni256,
    &pb__kernel_avx512,  &pb__kernel_avx2,
#endif
#if HAVE_NEON_KERNEL
    &pb__kernel_neon,
#endif
    &pb__kernel_isal,    NULL,
};

const struct kernel *pb__kernel_best(void)
{
    for (const struct kernel *const *kernel = pb__kernels; *kernel; kernel++)
        if ((*kernel)->supported())
            return *kernel;
    return &pb__kernel_isal;
}
