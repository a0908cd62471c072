#include "fs/base/spin.h"

#include "fs/base/clock.h"
#include "fs/base/util.h"

void spin_until(struct spin *spin, unsigned limit_us, unsigned misses_max,
                bool (*happened)(void *arg), void *arg)
{
    unsigned skips = spin->skips;
    bool done = false, late = false;

    if (skips) {
        spin->skips = skips - 1;
        return;
    }
    uint64_t until = clock_us() + limit_us;
    while (!done && !late) {
        done = happened(arg);
        late = clock_us() >= until;
    }
    unsigned misses = late ? (unsigned)min_u64(spin->misses + 1, misses_max) : 0;
    spin->misses = misses;
    spin->skips = (1U << misses) / 4;
}
