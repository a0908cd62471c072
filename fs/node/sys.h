/* Every system call that a directory node makes. A simulation links its own sys_* in place of
 * sys.c and sys_room.c.
 *
 * Failure is a negative errno, never -EINTR. `dir` is a descriptor from sys_open, or AT_FDCWD with
 * an absolute path. Nothing is durable but through sys_sync and sys_datasync.
 */
#ifndef FS_NODE_SYS_H
#define FS_NODE_SYS_H

#include <fcntl.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>
#include <sys/uio.h>

enum sys_kind {
    SYS_FILE,
    SYS_DIRECTORY,
    SYS_OTHER
};

struct sys_stat {
    enum sys_kind kind;
    uint64_t device, inode;
    uint64_t mount; /* Equal for paths under one mount point. */
    uint64_t links, bytes;
    uint32_t uid, gid;
};

/* Returns a descriptor. `flags` are O_RDONLY or O_WRONLY, with O_CREAT | O_EXCL (mode 0600),
 * O_DIRECTORY and O_NOFOLLOW. It does not wait for the other end of a FIFO. */
int sys_open(int dir, const char *path, int flags);
void sys_close(int fd);

/* An empty path means `dir` itself, which may be a file. Only an absolute path follows a last
 * symbolic link. */
int sys_stat(int dir, const char *path, struct sys_stat *out);

/* A number that changes whenever a name comes to the directory or leaves it, and that outlasts a
 * restart. 0 if the filesystem's times are too coarse for that, or after a failure. `path` is as
 * for sys_stat. */
uint64_t sys_stamp(int dir, const char *path);

/* Changes within one tick of the kernel's clock may share a stamp. After this, the directory's next
 * change gives it another than it had before. */
void sys_await_next_stamp(int dir);

/* Whether this process may use `path` in the ways of `mode`: R_OK, W_OK and X_OK. */
int sys_access(int dir, const char *path, int mode);

int sys_chown(int fd, uint32_t uid, uint32_t gid);

/* The free bytes are those that this user may use. */
int sys_space(const char *path, uint64_t *free_bytes, uint64_t *total_bytes);

struct sys_limits {
    bool limits_inodes;
    uint64_t free_inodes; /* If it does. */
    bool may_refuse;      /* A write may fail for room although sys_space and these show some. */
};

int sys_limits(const char *path, struct sys_limits *out);

/* Both give a string with its NUL. sys_readlink fails if `path` is no symbolic link. */
int sys_readlink(const char *path, char *target, size_t size);
int sys_getcwd(char *path, size_t size);

/* Visit each name in a directory but the dots, until `visit` returns non-zero, and return that.
 * `visit` may make any call here, and may remove the name. */
int sys_list(int dir, int (*visit)(void *arg, const char *name), void *arg);

int sys_mkdir(int dir, const char *name); /* Mode 0700. */
int sys_rmdir(int dir, const char *name);
int sys_unlink(int dir, const char *name);
int sys_rename(int from_dir, const char *from, int to_dir, const char *to);

/* LOCK_SH, LOCK_EX or LOCK_UN. Does not wait: -EWOULDBLOCK. */
int sys_flock(int fd, int operation);

/* Either may be short. After -EINVAL with direct I/O, try again without it. */
ssize_t sys_read(int fd, void *data, size_t len, uint64_t offset);
ssize_t sys_write(int fd, const struct iovec *parts, unsigned count, uint64_t offset);

/* Grow an empty file to that many zeros, on real blocks. -EOPNOTSUPP if only writing can do that.
 */
int sys_allocate(int fd, uint64_t bytes);

int sys_sync(int fd);     /* A file's bytes and length, or a directory's entries. */
int sys_datasync(int fd); /* A file's bytes and length, without its times. */

/* Turn O_DIRECT on, or else turn it and read-ahead off. */
int sys_direct(int fd, bool direct);

/* Drop a range from the page cache. Length 0 reaches to the end. */
void sys_uncache(int fd, uint64_t offset, uint64_t len);

#endif
