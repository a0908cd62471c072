/* Staying awake for something that is about to happen, because being woken would take longer. */
#ifndef FS_BASE_SPIN_H
#define FS_BASE_SPIN_H

#include <stdatomic.h>
#include <stdbool.h>

/* Starts zeroed. These are hints, so threads may share them, and a lost update does no harm. */
struct spin {
    atomic_uint misses, skips;
};

/* Call `happened` until it is true, for up to limit_us. While that does not pay, because the disk
 * is slow or the machine busy, ever more calls return at once: up to 2^misses_max / 4 in a row. */
void spin_until(struct spin *spin, unsigned limit_us, unsigned misses_max,
                bool (*happened)(void *arg), void *arg);

#endif
