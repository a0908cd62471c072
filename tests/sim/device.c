/* Each simulated disk is a drive of its own, of which the kernel reports no fault. */
#include "fs/node/sys_device.h"
#include "tests/sim/life.h"

int sys_device_identify(const char *path, const struct sys_stat *st, struct sys_device *out)
{
    (void)path;
    *out = (struct sys_device){.space = st->device, .drive = st->device, .rotating = life.spinning};
    return 0;
}

/* NOLINTNEXTLINE(readability-non-const-parameter): the real one writes to `why`. */
int sys_device_fault(const struct sys_device *device, char *why, size_t size)
{
    (void)device, (void)why, (void)size;
    return 0;
}
