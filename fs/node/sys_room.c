/* The calls of sys.h that depend on how each kind of filesystem runs out of room. */
#include "fs/node/sys.h"

#include <errno.h>
#include <linux/magic.h>
#include <sys/quota.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/vfs.h>
#include <unistd.h>

#ifndef FUSE_SUPER_MAGIC /* The headers have it since Linux 5.17. */
#define FUSE_SUPER_MAGIC 0x65735546
#endif

/* These refuse a write only when statfs says so, or for a quota. An overlay passes on the figures
 * of the filesystem that it writes to, which is nearly always one of the others. */
static bool has_exact_figures(const struct statfs *st)
{
    return st->f_type == EXT4_SUPER_MAGIC || st->f_type == XFS_SUPER_MAGIC ||
           st->f_type == TMPFS_MAGIC || st->f_type == OVERLAYFS_SUPER_MAGIC;
}

/* False also where it cannot be found out, as before Linux 5.14. */
static bool has_quotas(const char *path)
{
    bool found = false;

#ifdef SYS_quotactl_fd
    static const unsigned kinds[] = {USRQUOTA, GRPQUOTA, PRJQUOTA};
    struct if_dqinfo info;

    int fd = open(path, O_PATH | O_CLOEXEC);
    if (fd < 0)
        return false;
    for (size_t i = 0; i < sizeof kinds / sizeof kinds[0] && !found; i++)
        found = syscall(SYS_quotactl_fd, fd, QCMD((unsigned)Q_GETINFO, kinds[i]), 0, &info) == 0;
    sys_close(fd);
#else
    (void)path;
#endif
    return found;
}

int sys_limits(const char *path, struct sys_limits *out)
{
    struct statfs st;

    if (TEMP_FAILURE_RETRY(statfs(path, &st)))
        return -errno;

    /* Some FUSE and network filesystems always say that no inode is free. */
    out->limits_inodes = st.f_files > 0 && (st.f_ffree > 0 || has_exact_figures(&st));
    out->free_inodes = st.f_ffree;
    out->may_refuse = !has_exact_figures(&st) || has_quotas(path);
    return 0;
}

int sys_allocate(int fd, uint64_t bytes)
{
    struct stat st;

    if (TEMP_FAILURE_RETRY(fallocate(fd, 0, 0, (off_t)bytes)) || fstat(fd, &st))
        return -errno;

    /* ZFS, for one, says yes and sets nothing aside. */
    return (uint64_t)st.st_blocks * 512 < bytes ? -EOPNOTSUPP : 0;
}

static bool is_direct_on_fuse(int fd)
{
    struct statfs st;
    int flags = fcntl(fd, F_GETFL);

    return flags >= 0 && (flags & O_DIRECT) && !fstatfs(fd, &st) && st.f_type == FUSE_SUPER_MAGIC;
}

ssize_t sys_write(int fd, const struct iovec *parts, unsigned count, uint64_t offset)
{
    int at_once = (int)(count < UIO_MAXIOV ? count : UIO_MAXIOV);

    ssize_t len = TEMP_FAILURE_RETRY(pwritev(fd, parts, at_once, (off_t)offset));
    if (len >= 0)
        return len;
    int err = -errno;

    /* When a FUSE server has room for only a part of a direct write, the kernel makes that EIO.
     * Only the same write through the page cache tells a full disk from a failing one. */
    return err == -EIO && is_direct_on_fuse(fd) ? -EINVAL : err;
}
