/* Finds pauses as gaps between readings of clock_ms, and leaves them out. */
#include "fs/node/running_clock.h"

#include "fs/base/clock.h"
#include "fs/base/lock.h"

/* A longer gap between two readings of the running clock is taken for a pause. */
#define PAUSE_MS (UINT64_C(4) * RUNNING_CLOCK_TICK_MS)

uint64_t clock_running_ms(void)
{
    static struct mutex lock = MUTEX_INITIALIZER(LOCK_LEAF);
    static uint64_t last_read_ms, paused_ms;

    mutex_lock(&lock);
    uint64_t now = clock_ms();
    if (last_read_ms && now > last_read_ms + PAUSE_MS)
        paused_ms += now - last_read_ms - RUNNING_CLOCK_TICK_MS;
    last_read_ms = now;
    uint64_t running_ms = now - paused_ms;
    mutex_unlock(&lock);
    return running_ms;
}
