/* How the parts of a fused kernel are compiled. The including file sets TARGET. */
#ifndef CODEC_KERNELS_INLINE_H
#define CODEC_KERNELS_INLINE_H

/* Emulated or sanitized, the unrolled loops would take minutes to compile. */
#if defined(PB_EMULATE) || defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
#define INLINE TARGET static
#define UNROLLED
#else
#define INLINE TARGET __attribute__((always_inline)) static inline
#define UNROLLED _Pragma("GCC unroll 8")
#endif

#endif
