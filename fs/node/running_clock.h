/* The clock for deadlines: a node must not count as hung because this process was stopped. */
#ifndef FS_NODE_RUNNING_CLOCK_H
#define FS_NODE_RUNNING_CLOCK_H

#include <stdint.h>

/* A clock that stands still while this process does, as under SIGSTOP, in a frozen cgroup or in a
 * paused virtual machine. It cannot tell such a pause from a time in which nobody read it, so
 * whoever times something by it must read it at least every RUNNING_CLOCK_TICK_MS. */
#define RUNNING_CLOCK_TICK_MS 250
uint64_t clock_running_ms(void);

#endif
