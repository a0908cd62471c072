#include "fs/base/rng.h"

#include "fs/base/util.h"

#include <errno.h>
#include <sys/random.h>

uint64_t rng_u64(void)
{
    uint64_t value = 0;

    while (!value)
        if (getrandom(&value, sizeof value, 0) < 0 && errno != EINTR)
            die("getrandom failed");
    return value;
}
