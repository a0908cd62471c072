/* fs/node/sys.h on the simulated disks. */
#include "fs/base/util.h"
#include "fs/node/digest.h"
#include "fs/node/sys.h"
#include "tests/sim/refuse.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

struct calls calls;

static struct descriptor {
    struct inode *inode;
    uint64_t device;
} descriptors[1024];

static void begin_call(bool writes, enum sync_kind sync)
{
    if (calls.dead)
        return;
    calls.count++;
    calls.writes += writes;
    tally->calls++;
    if (calls.before)
        calls.before(sync);
}

static struct inode *inode_of(int fd)
{
    if (fd < 0 || (size_t)fd >= COUNT_OF(descriptors) || !descriptors[fd].inode)
        fail("descriptor %d is not open", fd);
    return descriptors[fd].inode;
}

static int from_descriptor(int fd, struct inode **out)
{
    *out = inode_of(fd);
    return descriptors[fd].device == (*out)->disk->device ? refuse_disk((*out)->disk) : -EIO;
}

static int resolve(int dir, const char *path, struct inode **out)
{
    char copy[256], *rest = copy;
    int err = path[0] == '/' ? refuse_disk(&system_disk) : from_descriptor(dir, out);

    if (path[0] == '/')
        *out = system_disk.root;
    if (strlen(path) >= sizeof copy)
        return -ENAMETOOLONG;
    memcpy(copy, path, strlen(path) + 1);
    for (const char *name; !err && (name = strsep(&rest, "/"));) {
        if (!name[0] || strcmp(name, ".") == 0)
            continue;
        bool at_top = *out == system_disk.root;

        if (!(*out)->is_dir)
            return -ENOTDIR;
        err = refuse_call(*out, CALL_LOOK_UP);
        if (err)
            return err;
        if (!(*out = inode_find(*out, name)))
            return -ENOENT;
        struct disk *mounted = at_top ? mounts[strtoul(name + strlen("disk"), NULL, 10)] : NULL;

        if (mounted && !mounted->unplugged) {
            *out = mounted->root;
            err = refuse_disk(mounted);
        }
    }
    return err;
}

/* The start of any call that changes something. */
static int begin_change(int fd, enum call call, enum sync_kind sync, struct inode **out)
{
    begin_call(true, sync);
    int err = from_descriptor(fd, out);

    if (!err && (*out)->disk == &system_disk)
        fail("the empty mount point /%s was written to", (*out)->name);
    return err ? err : refuse_call(*out, call);
}

static int create(int dir, const char *name, bool is_dir, struct inode **out)
{
    struct inode *parent;
    int err = begin_change(dir, CALL_CHANGE_NAME, SYNC_NONE, &parent);

    if (err || !parent->links)
        return err ? err : -ENOENT;
    if (inode_find(parent, name))
        return -EEXIST;
    err = refuse_new_inode(parent->disk);
    if (!err)
        *out = inode_make(parent, name, is_dir);
    return err;
}

/* The descriptor is taken first, so a file is not made when there is none left. */
static int open_new(int dir, const char *name, struct inode **out)
{
    int err = refuse_call(inode_of(dir), CALL_OPEN);

    return err ? err : create(dir, name, false, out);
}

static int open_existing(int dir, const char *path, int flags, struct inode **out)
{
    int err = resolve(dir, path, out);

    if (err)
        return err;
    if ((flags & O_DIRECTORY) && !(*out)->is_dir)
        return -ENOTDIR;
    err = refuse_call(*out, CALL_OPEN);
    if (!err && (flags & O_ACCMODE) != O_RDONLY)
        err = refuse_call(*out, CALL_MAY_WRITE);
    return err;
}

int sys_open(int dir, const char *path, int flags)
{
    struct inode *inode = NULL;
    int err =
        flags & O_CREAT ? open_new(dir, path, &inode) : open_existing(dir, path, flags, &inode);
    int fd = 0;

    if (err || !inode)
        return err;
    while (descriptors[fd].inode)
        if (++fd == COUNT_OF(descriptors))
            fail("too many files are open");
    descriptors[fd] = (struct descriptor){inode, inode->disk->device};
    inode_open(inode);
    calls.open_files++;
    return fd;
}

void sys_close(int fd)
{
    if (!descriptors[fd].inode)
        fail("descriptor %d is closed twice", fd);
    inode_close(descriptors[fd].inode);
    descriptors[fd].inode = NULL;
    calls.open_files--;
}

int sys_stat(int dir, const char *path, struct sys_stat *out)
{
    struct inode *inode;
    int err = resolve(dir, path, &inode);

    if (!err)
        *out = (struct sys_stat){.kind = inode->is_dir ? SYS_DIRECTORY : SYS_FILE,
                                 .device = inode->disk->device,
                                 .inode = inode->number,
                                 .mount = inode->disk->device,
                                 .links = inode->links,
                                 .bytes = inode->now.len};
    return err;
}

/* A real stamp never comes again. This one does, but only for the very same files. It meets no
 * fault, as a look at a cached inode does not. */
uint64_t sys_stamp(int dir, const char *path)
{
    const struct inode *inode = path[0] ? inode_find(inode_of(dir), path) : inode_of(dir);

    if (!inode || !inode->is_dir)
        return 0;
    uint64_t stamp = mix_u64(inode->number);
    for (size_t i = 0; i < inode->entry_count; i++)
        if (inode->entries[i].now)
            stamp += object_digest(inode->entries[i].name, inode->entries[i].now->number);
    return stamp;
}

void sys_await_next_stamp(int dir)
{
    (void)dir;
}

int sys_space(const char *path, uint64_t *free_bytes, uint64_t *total_bytes)
{
    struct inode *inode;
    int err = resolve(AT_FDCWD, path, &inode);

    if (!err) {
        *free_bytes = refuse_shown_room(inode->disk);
        *total_bytes = inode->disk->size;
    }
    return err;
}

int sys_access(int dir, const char *path, int mode)
{
    struct inode *inode;
    int err = resolve(dir, path, &inode);

    if (err)
        return err;
    if (mode & W_OK)
        return refuse_call(inode, CALL_MAY_WRITE);
    return mode == F_OK ? 0 : refuse_call(inode, CALL_LOOK_UP);
}

int sys_limits(const char *path, struct sys_limits *out)
{
    struct inode *inode;
    int err = resolve(AT_FDCWD, path, &inode);

    if (err)
        return err;
    const struct disk *disk = inode->disk;

    *out = (struct sys_limits){.limits_inodes = disk->inode_limit && disk->foretells_inodes,
                               .free_inodes = sub_or_0(disk->inode_limit, disk->inodes),
                               .may_refuse = disk->may_refuse};
    return 0;
}

/* The disks keep no owners. */
int sys_chown(int fd, uint32_t uid, uint32_t gid)
{
    struct inode *inode;
    int err = from_descriptor(fd, &inode);

    (void)uid, (void)gid;
    return err ? err : refuse_call(inode, CALL_MAY_WRITE);
}

int sys_readlink(const char *path, char *target, size_t size)
{
    (void)path, (void)target, (void)size;
    return -EINVAL;
}

int sys_getcwd(char *path, size_t size)
{
    snprintf(path, size, "/");
    return 0;
}

int sys_list(int dir, int (*visit)(void *arg, const char *name), void *arg)
{
    struct inode *inode;

    begin_call(false, SYNC_NONE);
    int err = from_descriptor(dir, &inode);

    if (!err)
        err = refuse_call(inode, CALL_LIST);
    for (size_t i = 0; !err && i < inode->entry_count; i++) {
        struct entry entry = inode->entries[i];

        err = entry.now ? visit(arg, entry.name) : 0;
    }
    /* A disk that went meanwhile does not pass for one that holds less. */
    return err ? err : from_descriptor(dir, &inode);
}

int sys_mkdir(int dir, const char *name)
{
    return create(dir, name, true, &(struct inode *){NULL});
}

static int remove_name(int dir, const char *name, bool is_dir)
{
    struct inode *parent;
    int err = begin_change(dir, CALL_CHANGE_NAME, SYNC_NONE, &parent);
    const struct inode *inode = err ? NULL : inode_find(parent, name);

    if (!inode)
        return err ? err : -ENOENT;
    if (inode->is_dir != is_dir)
        return is_dir ? -ENOTDIR : -EISDIR;
    for (size_t i = 0; i < inode->entry_count; i++)
        if (inode->entries[i].now)
            return -ENOTEMPTY;
    inode_link(parent, name, NULL);
    return 0;
}

int sys_rmdir(int dir, const char *name)
{
    return remove_name(dir, name, true);
}

int sys_unlink(int dir, const char *name)
{
    return remove_name(dir, name, false);
}

int sys_rename(int from_dir, const char *from, int to_dir, const char *to)
{
    struct inode *source, *target;
    int err = begin_change(from_dir, CALL_CHANGE_NAME, SYNC_NONE, &source);

    if (!err)
        err = from_descriptor(to_dir, &target);
    if (!err)
        err = refuse_call(target, CALL_LOOK_UP);
    if (err || !inode_find(source, from) || !target->links)
        return err ? err : -ENOENT;
    inode_link(target, to, inode_find(source, from));
    inode_link(source, from, NULL);
    return 0;
}

int sys_flock(int fd, int operation)
{
    (void)operation;
    return from_descriptor(fd, &(struct inode *){NULL});
}

static bool add_noise(struct disk *disk, uint8_t *data, size_t len)
{
    if (!len || !refuse_strikes(disk, FAULT_NOISE, disk->noise_odds))
        return false;
    data[up_to(len) - 1] ^= BIT(below(8));
    return true;
}

ssize_t sys_read(int fd, void *data, size_t len, uint64_t offset)
{
    struct inode *file;

    begin_call(false, SYNC_NONE);
    int err = from_descriptor(fd, &file);

    if (!err)
        err = refuse_call(file, CALL_READ);
    if (err)
        return err;
    len = min_u64(one_in(50) ? min_u64(len, 4096) : len, sub_or_0(file->now.len, offset));
    if (len)
        memcpy(data, file->now.data + offset, len);
    add_noise(file->disk, data, len);
    return (ssize_t)len;
}

ssize_t sys_write(int fd, const struct iovec *parts, unsigned count, uint64_t offset)
{
    struct inode *file;
    int err = begin_change(fd, CALL_WRITE, SYNC_NONE, &file);
    size_t done = 0;

    if (err)
        return err;
    uint64_t limit = sub_or_0(file->charged + refuse_room(file->disk) / 4096 * 4096, offset);

    if (!limit)
        return refuse_for_room(file->disk);
    limit = one_in(50) ? min_u64(limit, 4096) : limit;
    for (unsigned i = 0; i < count; i++) {
        size_t len = min_u64(parts[i].iov_len, limit - done);

        disk_make_room(file->disk, len);
        inode_write(file, offset + done, parts[i].iov_base, len);
        done += len;
    }
    file->disk->written_at = calls.count;
    if (add_noise(file->disk, file->now.data + offset, done))
        disk_note_damage_done(file->disk);
    return (ssize_t)done;
}

int sys_allocate(int fd, uint64_t bytes)
{
    struct inode *file;
    int err = begin_change(fd, CALL_ALLOCATE, SYNC_NONE, &file);

    if (err)
        return err;
    if (bytes > refuse_room(file->disk))
        return refuse_for_room(file->disk);
    disk_make_room(file->disk, bytes);
    inode_write(file, 0, NULL, bytes);
    return 0;
}

/* A file is synced before it has its name, so it is told by its first bytes. */
static enum sync_kind kind_of_sync(const struct inode *inode)
{
    static const char *const magics[SYNC_KIND_COUNT] = {[SYNC_SHARD] = "PIGGYSHD",
                                                        [SYNC_ROOT] = "PIGGYROT",
                                                        [SYNC_LABEL] = "PIGGYLBL",
                                                        [SYNC_JOURNAL_COPY] = "PIGGYREC"};
    static const char *const directories[SYNC_KIND_COUNT] = {[SYNC_MOUNT_POINT] = "/",
                                                             [SYNC_NODE_DIRECTORY] = "node",
                                                             [SYNC_NEW_SUBDIRECTORY] = "shards",
                                                             [SYNC_JOURNAL_DIRECTORY] = "journal"};

    for (enum sync_kind kind = 0; kind < SYNC_KIND_COUNT; kind++) {
        if (inode->is_dir && directories[kind] && strcmp(inode->name, directories[kind]) == 0)
            return kind;
        if (inode->now.len >= 8 && magics[kind] && memcmp(inode->now.data, magics[kind], 8) == 0)
            return kind;
    }
    return inode->is_dir ? SYNC_SHARD_DIRECTORY : SYNC_OTHER;
}

/* As on Linux, what a failed sync did not write is forgotten, and the next sync succeeds. */
static int sync_as(int fd, enum sync_kind kind)
{
    struct inode *inode;
    int err = begin_change(fd, CALL_SYNC, kind, &inode);

    if (err)
        return err;
    if (refuse_strikes(inode->disk, FAULT_REFUSED_SYNC, inode->disk->refused_sync == kind) ||
        refuse_strikes(inode->disk, FAULT_FSYNC, inode->disk->fsync_odds)) {
        inode_tear(inode);
        return -EIO;
    }
    if (kind != calls.dropped_sync)
        inode_sync(inode);
    return 0;
}

int sys_sync(int fd)
{
    return sync_as(fd, kind_of_sync(inode_of(fd)));
}

int sys_datasync(int fd)
{
    return sync_as(fd, SYNC_JOURNAL_APPEND);
}

int sys_direct(int fd, bool direct)
{
    (void)direct;
    return from_descriptor(fd, &(struct inode *){NULL});
}

void sys_uncache(int fd, uint64_t offset, uint64_t len)
{
    (void)fd, (void)offset, (void)len;
}
