/* Which device lies under a directory, and whether the kernel has given up on it. This is part of
 * the seam of sys.h: a simulation links its own in place of sys_device.c.
 *
 * Only the kernel's tables are read, so no call here touches a disk, wakes it or hangs on it. */
#ifndef FS_NODE_SYS_DEVICE_H
#define FS_NODE_SYS_DEVICE_H

#include "fs/node/sys.h"

struct sys_device {
    uint64_t space; /* Equal where the free space is shared, as by the subvolumes of one btrfs. */
    uint64_t drive; /* Equal on the same disk or the same set of disks, as for two partitions. */
    bool in_memory; /* tmpfs or ramfs. */
    bool in_piggyfs;
    bool rotating; /* A spinning disk lies beneath it. */

    /* For sys_device_fault. At most one is set. */
    uint64_t block; /* The block device's number, or 0. */
    char btrfs[40]; /* The UUID of a btrfs, whose devices can change while it is mounted. */
};

/* `st` is what sys_stat gave for `path`, which is canonical. This reads the whole table of mounts,
 * so keep the answer. Where the kernel tells nothing, as in some containers, each device number is
 * a disk of its own. That is also left in *out after a failure, which is worth trying again. */
int sys_device_identify(const char *path, const struct sys_stat *st, struct sys_device *out);

/* -ENODEV if the device is dead, or the only disk beneath it is; -EROFS if it was set read-only.
 * `why` then has a clause such as "its disk sdb is offline". 0 if it is neither, or if that cannot
 * be told. The members of an md array or of a btrfs of several disks are not looked at, since those
 * may be redundant. */
int sys_device_fault(const struct sys_device *device, char *why, size_t size);

/* For tests: look for /sys, /proc and /dev under `root`, which stays the caller's. */
void sys_device_set_root(const char *root);

#endif
