/* Time, behind a seam that the simulation replaces at link time. */
#ifndef FS_BASE_CLOCK_H
#define FS_BASE_CLOCK_H

#include <stdint.h>
#include <time.h>

/* These two are monotonic. */
uint64_t clock_ms(void);
uint64_t clock_us(void);

struct timespec clock_wall(void);
void clock_sleep_ms(uint64_t ms);

#endif
