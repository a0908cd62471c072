/* Random ids, behind a seam that the simulation replaces at link time. */
#ifndef FS_BASE_RNG_H
#define FS_BASE_RNG_H

#include <stdint.h>

uint64_t rng_u64(void); /* Never 0. */

#endif
