/* The calls of sys.h, as thin wrappers of the kernel's. Those that depend on the kind of
 * filesystem are in sys_room.c. */
#include "fs/node/sys.h"

#include "fs/base/util.h"

#include <dirent.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/sysmacros.h>
#include <time.h>
#include <unistd.h>

/* Network and FUSE filesystems can interrupt any call. */
#define CALL(call) or_errno(TEMP_FAILURE_RETRY(call))

static ssize_t or_errno(ssize_t result)
{
    return result < 0 ? -errno : result;
}

int sys_open(int dir, const char *path, int flags)
{
    flags |= O_CLOEXEC | O_NOCTTY | O_NONBLOCK;

    /* A read should not cause a write, but only the owner may ask for that. */
    int fd = (int)CALL(openat(dir, path, flags | O_NOATIME, 0600));
    return fd == -EPERM ? (int)CALL(openat(dir, path, flags, 0600)) : fd;
}

void sys_close(int fd)
{
    (void)close(fd); /* Whatever had to be durable was synced. */
}

int sys_stat(int dir, const char *path, struct sys_stat *out)
{
    /* Asking for a file's times would make the kernel log finer ones at its next write. */
    const unsigned wanted =
        STATX_UID | STATX_GID | STATX_TYPE | STATX_INO | STATX_NLINK | STATX_SIZE | STATX_MNT_ID;
    int flags = path[0] == '/' ? 0 : AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW;
    struct statx st;

    int err = (int)CALL(statx(dir, path, flags, wanted, &st));
    if (err)
        return err;
    if (S_ISREG(st.stx_mode))
        out->kind = SYS_FILE;
    else if (S_ISDIR(st.stx_mode))
        out->kind = SYS_DIRECTORY;
    else
        out->kind = SYS_OTHER;
    out->device = makedev(st.stx_dev_major, st.stx_dev_minor);
    out->inode = st.stx_ino;
    /* Before Linux 5.8 there is no mount id. */
    out->mount = st.stx_mask & STATX_MNT_ID ? st.stx_mnt_id : out->device;
    out->links = st.stx_nlink;
    out->bytes = st.stx_size;
    out->uid = st.stx_uid;
    out->gid = st.stx_gid;
    return 0;
}

/* No program can set a time of change, so copying a node does not copy its stamps. */
uint64_t sys_stamp(int dir, const char *path)
{
    const unsigned wanted = STATX_TYPE | STATX_INO | STATX_SIZE | STATX_CTIME;
    const int flags = AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW | AT_STATX_FORCE_SYNC; /* For NFS. */
    struct statx st;

    if (CALL(statx(dir, path, flags, wanted, &st)) != 0 || (st.stx_mask & wanted) != wanted ||
        !S_ISDIR(st.stx_mode))
        return 0;
    /* A filesystem that keeps only whole milliseconds or seconds gives many changes one time. */
    if (st.stx_ctime.tv_nsec % 1000000 == 0)
        return 0;
    uint64_t stamp = mix_u64(st.stx_ino);
    stamp = mix_u64(stamp ^ st.stx_size);
    stamp = mix_u64(stamp ^ (uint64_t)st.stx_ctime.tv_sec);
    return mix_u64(stamp ^ st.stx_ctime.tv_nsec);
}

void sys_await_next_stamp(int dir)
{
    struct timespec tick = {.tv_nsec = 20000000}, now; /* Twice the slowest kernel's. */
    struct stat st;

    if (CALL(fstat(dir, &st)) != 0 || clock_gettime(CLOCK_REALTIME, &now) != 0 ||
        st.st_ctim.tv_sec < now.tv_sec - 1 || st.st_ctim.tv_sec > now.tv_sec)
        return;
    int64_t age_ns =
        (int64_t)(now.tv_sec - st.st_ctim.tv_sec) * 1000000000 + now.tv_nsec - st.st_ctim.tv_nsec;
    if (age_ns < tick.tv_nsec)
        (void)CALL(nanosleep(&tick, &tick));
}

int sys_access(int dir, const char *path, int mode)
{
    return (int)CALL(faccessat(dir, path, mode, AT_EACCESS));
}

int sys_chown(int fd, uint32_t uid, uint32_t gid)
{
    return (int)CALL(fchown(fd, uid, gid));
}

int sys_space(const char *path, uint64_t *free_bytes, uint64_t *total_bytes)
{
    struct statvfs st;

    int err = (int)CALL(statvfs(path, &st));
    if (err)
        return err;

    /* The blocks kept for root are left alone even by root: not every filesystem hands them out. */
    uint64_t kept = st.f_bfree > st.f_bavail ? st.f_bfree - st.f_bavail : 0;
    *free_bytes = (uint64_t)st.f_bavail * st.f_frsize;
    *total_bytes = (st.f_blocks > kept ? st.f_blocks - kept : 0) * st.f_frsize;
    return 0;
}

int sys_readlink(const char *path, char *target, size_t size)
{
    ssize_t len = CALL(readlink(path, target, size));
    if (len < 0)
        return (int)len;
    if ((size_t)len == size)
        return -ENAMETOOLONG;
    target[len] = '\0';
    return 0;
}

int sys_getcwd(char *path, size_t size)
{
    return getcwd(path, size) ? 0 : -errno;
}

int sys_list(int dir, int (*visit)(void *arg, const char *name), void *arg)
{
    int fd = sys_open(dir, ".", O_RDONLY | O_DIRECTORY); /* For a position of its own. */
    if (fd < 0)
        return fd;

    int err = 0;
    DIR *stream = fdopendir(fd);
    if (!stream) {
        err = -errno;
        sys_close(fd);
        return err;
    }
    while (!err) {
        errno = 0;
        const struct dirent *entry = readdir(stream);
        if (!entry) {
            err = -errno;
            break;
        }
        if (strcmp(entry->d_name, ".") != 0 && strcmp(entry->d_name, "..") != 0)
            err = visit(arg, entry->d_name);
    }
    (void)closedir(stream);
    return err;
}

int sys_mkdir(int dir, const char *name)
{
    return (int)CALL(mkdirat(dir, name, 0700));
}

int sys_rmdir(int dir, const char *name)
{
    return (int)CALL(unlinkat(dir, name, AT_REMOVEDIR));
}

int sys_unlink(int dir, const char *name)
{
    return (int)CALL(unlinkat(dir, name, 0));
}

int sys_rename(int from_dir, const char *from, int to_dir, const char *to)
{
    return (int)CALL(renameat(from_dir, from, to_dir, to));
}

int sys_flock(int fd, int operation)
{
    return (int)CALL(flock(fd, operation | LOCK_NB));
}

ssize_t sys_read(int fd, void *data, size_t len, uint64_t offset)
{
    return CALL(pread(fd, data, len, (off_t)offset));
}

int sys_sync(int fd)
{
    return (int)CALL(fsync(fd));
}

int sys_datasync(int fd)
{
    return (int)CALL(fdatasync(fd));
}

int sys_direct(int fd, bool direct)
{
    if (!direct)
        (void)posix_fadvise(fd, 0, 0, POSIX_FADV_RANDOM);

    int flags = (int)CALL(fcntl(fd, F_GETFL));
    if (flags < 0)
        return flags;
    /* sys_open set O_NONBLOCK only in case the name was that of a FIFO. */
    flags &= ~(O_DIRECT | O_NONBLOCK);
    return (int)CALL(fcntl(fd, F_SETFL, direct ? flags | O_DIRECT : flags));
}

void sys_uncache(int fd, uint64_t offset, uint64_t len)
{
    (void)posix_fadvise(fd, (off_t)offset, (off_t)len, POSIX_FADV_DONTNEED);
}
