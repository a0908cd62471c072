/* Making, locking, renaming and deleting the files beside the volume file. Nothing here touches
 * a node or opens a database. */
#include "fs/store/sidecar.h"

#include "fs/base/bytes.h"
#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/root.h"
#include "fs/format/shape.h"
#include "fs/store/store.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#define BALLAST_BYTES (16 * MIB) /* Or an eighth of the disk, if that is less. */
#define LOCK_POLL_MS 20

/* The suffixes of an SQLite database's files: its log, the log's index, and the file itself. */
static const char *const database_parts[] = {"-wal", "-shm", ""};

/* Returns a descriptor or a negative errno. It follows no symbolic link, and does not hang on a
 * FIFO. */
static int open_beside(const char *path, const char *suffix, int flags)
{
    char *name = mem_printf("%s%s", path, suffix);
    int fd = open(name, flags | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK, 0600);

    if (fd < 0)
        fd = -errno;
    free(name);
    return fd;
}

/* Only root can give a file away, and some file systems have no owners. The file is of use either
 * way, so a failure is only told. It goes by name: closing a descriptor of a database would drop
 * SQLite's locks on it. */
static void give_to(const char *name, const struct stat *owner, mode_t mode)
{
    struct stat st;

    if (lstat(name, &st) || !S_ISREG(st.st_mode) || st.st_nlink != 1)
        return;
    if ((st.st_uid != owner->st_uid || st.st_gid != owner->st_gid) &&
        lchown(name, owner->st_uid, owner->st_gid)) {
        if (geteuid() == 0)
            log_warn("cannot give %s to user %u: %s", name, owner->st_uid, strerror(errno));
        mode &= ~(mode_t)S_IRWXG; /* Those rights were meant for another group. */
    }
    if ((st.st_mode & ACCESSPERMS) != mode && fchmodat(AT_FDCWD, name, mode, AT_SYMLINK_NOFOLLOW))
        log_warn("cannot set the mode of %s: %s", name, strerror(errno));
}

static void give_beside(const char *path, const char *suffix, const struct stat *owner)
{
    char *name = mem_printf("%s%s", path, suffix);

    give_to(name, owner, (owner->st_mode & DEFFILEMODE) | S_IRUSR | S_IWUSR);
    free(name);
}

/* Open for writing. A file that this makes is owned as the volume file is. */
static int make_beside(const char *path, const char *suffix)
{
    int fd = open_beside(path, suffix, O_RDWR | O_CREAT | O_EXCL);
    struct stat owner;

    if (fd == -EEXIST)
        return open_beside(path, suffix, O_RDWR | O_CREAT);
    if (fd >= 0 && stat(path, &owner) == 0)
        give_beside(path, suffix, &owner);
    return fd;
}

void sidecar_give_lock(const char *path, uid_t uid, gid_t gid)
{
    give_beside(path, ".lock", &(struct stat){.st_uid = uid, .st_gid = gid});
}

void sidecar_pass_on_owner(const char *path, int lock_fd)
{
    struct stat owner;

    if (stat(path, &owner) && fstat(lock_fd, &owner))
        return;
    for (size_t i = 0; i < COUNT_OF(database_parts); i++) {
        char *name = mem_printf("%s" SIDECAR_NEW "%s", path, database_parts[i]);
        give_to(name, &owner, (owner.st_mode & ACCESSPERMS) | S_IRUSR | S_IWUSR);
        free(name);
    }
}

bool sidecar_has_old(const char *path)
{
    char *name = mem_printf("%s" SIDECAR_OLD, path);
    bool found = access(name, F_OK) == 0;

    free(name);
    return found;
}

static int remove_beside(const char *path, const char *suffix, const char *part)
{
    char *name = mem_printf("%s%s%s", path, suffix, part);
    int err = 0;

    if (unlink(name) != 0 && errno != ENOENT)
        err = log_errno(-errno, "cannot delete %s", name);
    free(name);
    return err;
}

int sidecar_lock(const char *path, enum store_mode mode, unsigned wait_ms, int *fd)
{
    uint64_t deadline = clock_ms() + wait_ms;
    int opened =
        mode == STORE_WRITE ? make_beside(path, ".lock") : open_beside(path, ".lock", O_RDONLY);
    int err = 0;

    *fd = -1;
    if (opened == -ENOENT && mode != STORE_WRITE)
        return 0; /* The nodes have locks of their own. */
    if (opened < 0)
        return log_errno(opened, "cannot open %s.lock", path);
    while (!err && flock(opened, (mode == STORE_WRITE ? LOCK_EX : LOCK_SH) | LOCK_NB)) {
        if (errno != EWOULDBLOCK && errno != EINTR)
            err = log_errno(-errno, "cannot lock %s.lock", path);
        else if (clock_ms() >= deadline)
            err = log_fail(-EBUSY, "%s is in use: unmount it, or let the other piggyfs command end",
                           path);
        else
            clock_sleep_ms(LOCK_POLL_MS);
    }
    /* An inspection only had to learn that no writer is there now, and keeps none out. */
    if (err || mode == STORE_INSPECT)
        close(opened);
    else
        *fd = opened;
    return err;
}

void sidecar_save_locations(int fd, const struct root *root)
{
    struct writer list = {0};

    /* Each location ends with a zero byte. */
    for (unsigned slot = 0; slot < STORE_MAX_NODES; slot++) {
        const struct root_member *member = &root->members[slot];
        if (member->uuid && !(member->flags & MEMBER_LEFT_OUT))
            write_bytes(&list, member->location, strlen(member->location) + 1);
    }
    if (pwrite(fd, list.data, list.len, 0) != (ssize_t)list.len || ftruncate(fd, (off_t)list.len))
        log_warn("cannot list the nodes in the lock file: %s", strerror(errno));
    free(list.data);
}

unsigned sidecar_load_locations(const char *path, char *locations[STORE_MAX_NODES])
{
    const size_t size = (size_t)STORE_MAX_NODES * PATH_MAX;
    int fd = open_beside(path, ".lock", O_RDONLY);
    unsigned count = 0;

    if (fd < 0)
        return 0;
    char *list = mem_zalloc(size + 1, 1);
    ssize_t len = pread(fd, list, size, 0);
    const char *at = list;
    while (len > 0 && at < list + len && *at && count < STORE_MAX_NODES) {
        locations[count++] = mem_printf("%s", at);
        at += strlen(at) + 1;
    }
    free(list);
    close(fd);
    return count;
}

/* Bring the ballast to its full size, unless that would take more than half of what is free. */
static bool fill_ballast(int fd)
{
    struct statvfs disk;
    struct stat st;

    if (fstat(fd, &st) != 0 || fstatvfs(fd, &disk) != 0)
        return false;
    uint64_t bytes = min_u64(BALLAST_BYTES, disk.f_blocks * disk.f_frsize / 8);
    if ((uint64_t)st.st_size >= bytes)
        return true;
    if (disk.f_bavail * disk.f_frsize < 2 * bytes)
        return false;
    return posix_fallocate(fd, 0, (off_t)bytes) == 0;
}

bool sidecar_take_ballast(const char *path)
{
    int fd = make_beside(path, ".ballast");

    if (fd < 0)
        return fd == -ENOENT; /* Its directory is gone, not full. */
    bool taken = fill_ballast(fd);
    close(fd);
    return taken;
}

void sidecar_drop_ballast(const char *path)
{
    (void)remove_beside(path, ".ballast", ""); /* It has logged the cause, and there is no cure. */
}

int sidecar_remove_database(const char *path, const char *suffix)
{
    int err = 0;

    for (size_t i = 0; i < COUNT_OF(database_parts) && !err; i++)
        err = remove_beside(path, suffix, database_parts[i]);
    return err;
}

/* The file goes before its log, so that no crash leaves it without commits that it once had. */
static int move_database(const char *path, const char *from, const char *to)
{
    int err = 0;

    for (size_t i = COUNT_OF(database_parts); i-- > 0 && !err;) {
        char *source = mem_printf("%s%s%s", path, from, database_parts[i]);
        char *target = mem_printf("%s%s%s", path, to, database_parts[i]);
        if (rename(source, target) && errno != ENOENT)
            err = log_errno(-errno, "cannot rename %s", source);
        free(source);
        free(target);
    }
    return err;
}

static int sync_directory(const char *path)
{
    char *copy = mem_printf("%s", path);
    int fd = open(dirname(copy), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    int err = 0;

    if (fd < 0 || fsync(fd) != 0)
        err = log_errno(-errno, "cannot sync the directory of %s", path);
    if (fd >= 0)
        close(fd);
    free(copy);
    return err;
}

int sidecar_swap_in(const char *path, enum sidecar_former former)
{
    int err = 0;

    if (former == SIDECAR_KEEP_FORMER && access(path, F_OK) == 0) {
        err = sidecar_remove_database(path, SIDECAR_OLD);
        if (!err)
            err = move_database(path, "", SIDECAR_OLD);
        if (!err)
            log_info("kept the former volume file as %s" SIDECAR_OLD, path);
    }
    /* The old log must be gone for good before a new file can meet it. */
    if (!err)
        err = remove_beside(path, "", "-wal");
    if (!err)
        err = remove_beside(path, "", "-shm");
    if (!err)
        err = sync_directory(path);
    if (!err)
        err = move_database(path, SIDECAR_NEW, "");
    return err ? err : sync_directory(path);
}

void sidecar_remove_all(const char *path)
{
    /* These log what they cannot delete. */
    (void)sidecar_remove_database(path, "");
    (void)remove_beside(path, ".lock", "");
    sidecar_drop_ballast(path);
}
