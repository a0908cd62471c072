#include "codec/kernels/kernel.h"

const struct kernel *const pb__kernels[] = {
    &pb__kernel_isal,
    NULL,
};

const struct kernel *pb__kernel_best(void)
{
    for (const struct kernel *const *kernel = pb__kernels; *kernel; kernel++)
        if ((*kernel)->supported())
            return *kernel;
    return &pb__kernel_isal;
}
