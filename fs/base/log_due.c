/* Holding back a message that repeats. This is apart from log.c because it reads the clock, and a
 * failure of the clock is itself logged. */
#include "fs/base/clock.h"
#include "fs/base/log.h"

#include <stdatomic.h>

bool log_is_due(_Atomic uint64_t *logged_ms, uint64_t interval_ms)
{
    uint64_t last = *logged_ms, now = clock_ms();

    if (last && now < last + interval_ms)
        return false;
    /* If several threads find it due at once, only one of them logs. */
    return atomic_compare_exchange_strong(logged_ms, &last, now);
}
