/* Random ids and bytes, behind a seam that the simulation replaces at link time. */
#ifndef FS_BASE_RNG_H
#define FS_BASE_RNG_H

#include <stddef.h>
#include <stdint.h>

uint64_t rng_u64(void); /* Never 0. */

/* From the kernel's generator, and so fit for keys. */
void rng_bytes(void *out, size_t len);

#endif
