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

void rng_bytes(void *out, size_t len)
{
    for (size_t done = 0; done < len;) {
        ssize_t got = getrandom((uint8_t *)out + done, len - done, 0);

        if (got < 0 && errno != EINTR)
            die("getrandom failed");
        if (got > 0)
            done += (size_t)got;
    }
}
