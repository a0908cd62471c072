/* Every change comes through this one mount, so the kernel may cache names, attributes, listings
 * and pages for as long as it likes. There are no file handles: an open file is a held inode, and
 * opening, flushing and closing cost no request unless `answers_opens`. Locks are the kernel's own.
 */
#include "fs/fuse/ops.h"

#include "fs/base/buf.h"
#include "fs/base/clock.h"
#include "fs/base/pool.h"
#include "fs/base/util.h"
#include "fs/files/acl.h"
#include "fs/fuse/wire.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define WRITE_BYTES MIB        /* The most that one write request carries. */
#define BACKGROUND_REQUESTS 64 /* How many the kernel may have in flight, as for read-ahead. */
#define SEEK_ROUNDS 16  /* How often lseek looks for a hole again before it answers "data". */
#define REAP_DELAY_MS 2 /* So that a run of deletes wakes the reaper seldom. */

#define LATE_ACCESSES_MAX 10000

/* A copy's length is answered in 32 bits. */
#define COPY_BYTES_MAX (UINT64_C(1) << 30)

static struct ops_context *context_of(fuse_req_t req)
{
    return fuse_req_userdata(req);
}

static struct files *files_of(fuse_req_t req)
{
    return context_of(req)->files;
}

/* Every operation that changes something, or reads data, may wait for silent nodes. */
static void watch_caller(fuse_req_t req)
{
    waits_watch(context_of(req)->waits, req, WAITS_CALL);
}

/* A reply fails only if its request was interrupted or the mount has gone. That matters only where
 * it would have given the kernel holds. */
static void reply_status(fuse_req_t req, int err)
{
    (void)fuse_reply_err(req, -waits_error(err));
}

static void reply_bytes(fuse_req_t req, int err, const void *data, size_t len)
{
    if (err)
        reply_status(req, err);
    else
        (void)fuse_reply_buf(req, data, len);
}

static void reply_attr(fuse_req_t req, int err, const struct stat *st)
{
    if (err)
        reply_status(req, err);
    else
        (void)wire_reply_attr(req, st);
}

static void reply_count(fuse_req_t req, int err, size_t count)
{
    if (err)
        reply_status(req, err);
    else
        (void)fuse_reply_write(req, count);
}

/* The reaper's job: delete the inodes that have neither a name nor a hold left. The flag is cleared
 * first, so that an inode which is let go during the work queues another run. */
static void reap(void *arg)
{
    struct ops_context *context = arg;

    clock_sleep_ms(REAP_DELAY_MS);
    context->reap_queued = false;
    waits_watch_background(context->waits);
    (void)files_reap(context->files); /* It is logged, and tried again with the next. */
    waits_unwatch();
}

/* Its first job: the deleting that the last mount has left. */
static void resume(void *arg)
{
    struct ops_context *context = arg;

    waits_watch_background(context->waits);
    (void)files_resume(context->files); /* It is logged, and the next mount tries again. */
    waits_unwatch();
}

/* Give up holds on an inode. If that leaves it to be deleted, which can take long, the reaper does
 * it. */
static void forget(struct ops_context *context, uint64_t ino, uint64_t holds)
{
    if (files_forget(context->files, ino, holds) && !atomic_exchange(&context->reap_queued, true))
        pool_run(context->reaper, reap, context);
}

/* The entry comes with a hold on its inode, for the kernel to give back with a forget. If the reply
 * does not reach the kernel, no forget will come, so the hold is given up here. */
static void reply_entry(fuse_req_t req, int err, const struct files_entry *entry)
{
    struct ops_context *context = context_of(req);

    if (err) {
        reply_status(req, err);
        return;
    }
    if (wire_reply_entry(req, entry) && entry->st.st_ino)
        forget(context, entry->st.st_ino, 1);
}

struct late_access {
    struct ops_context *context;
    uint64_t ino;
};

/* A job for the reaper's thread. */
static void note_late_access(void *arg)
{
    struct late_access *access = arg;

    waits_watch_optional();
    (void)files_accessed(access->context->files, access->ino);
    waits_unwatch();
    access->context->late_accesses--;
    free(access);
}

/* A read neither fails nor waits for its access time. While rows cannot be changed, that is set
 * later; and if too many are waiting so, it is left for the next read. */
static void note_access(fuse_req_t req, uint64_t ino)
{
    struct ops_context *context = context_of(req);

    if (!context->atime || files_try_accessed(context->files, ino) != -EAGAIN ||
        context->late_accesses >= LATE_ACCESSES_MAX)
        return;
    struct late_access *access = mem_zalloc(1, sizeof *access);
    *access = (struct late_access){context, ino};
    context->late_accesses++;
    pool_run(context->reaper, note_late_access, access);
}

static void op_init(void *userdata, struct fuse_conn_info *conn)
{
    struct ops_context *context = userdata;

    /* Without the first two the kernel decides when setuid is cleared. Without the writeback cache,
     * write(2) itself reports a full volume, and no data waits in the kernel past the commit
     * timer. */
    conn->want &=
        ~(unsigned)(FUSE_CAP_ATOMIC_O_TRUNC | FUSE_CAP_HANDLE_KILLPRIV | FUSE_CAP_WRITEBACK_CACHE |
                    FUSE_CAP_AUTO_INVAL_DATA | FUSE_CAP_READDIRPLUS_AUTO);
    conn->want |=
        conn->capable & (FUSE_CAP_POSIX_ACL | FUSE_CAP_DONT_MASK | FUSE_CAP_EXPORT_SUPPORT |
                         FUSE_CAP_PARALLEL_DIROPS | FUSE_CAP_CACHE_SYMLINKS | FUSE_CAP_READDIRPLUS);
    if (!(conn->capable & FUSE_CAP_WRITEBACK_CACHE))
        context->writeback = false;
    if (context->writeback)
        conn->want |= FUSE_CAP_WRITEBACK_CACHE;
    conn->max_write = WRITE_BYTES;
    conn->max_background = BACKGROUND_REQUESTS;
    conn->congestion_threshold = BACKGROUND_REQUESTS * 3 / 4;
    conn->time_gran = 1;

    /* With the writeback cache, a write into a snapshot could not even be refused. */
    context->skip_open = (conn->capable & FUSE_CAP_NO_OPEN_SUPPORT) && !context->answers_opens &&
                         !context->writeback;
    context->skip_opendir = conn->capable & FUSE_CAP_NO_OPENDIR_SUPPORT;
    context->clears_setid = wire_we_clear_setid();
    context->acls = conn->capable & FUSE_CAP_POSIX_ACL;
    if (pool_open("reap", 1, &context->reaper))
        die("cannot start a thread");
    pool_run(context->reaper, resume, context);
}

static void op_destroy(void *userdata)
{
    struct ops_context *context = userdata;

    files_wind_down(context->files);
    pool_close(context->reaper);
    context->reaper = NULL;
}

static void op_lookup(fuse_req_t req, fuse_ino_t dir, const char *name)
{
    struct files_entry entry = {0};
    int err = files_lookup(files_of(req), dir, name, &entry);

    /* An entry with inode 0, unlike an error, lets the kernel remember that the name is free. */
    if (err == -ENOENT && strcmp(name, "..") != 0 && dir != FILES_SNAPSHOTS_INO)
        err = 0;
    reply_entry(req, err, &entry);
}

static void op_forget(fuse_req_t req, fuse_ino_t ino, uint64_t holds)
{
    forget(context_of(req), ino, holds);
    fuse_reply_none(req);
}

static void op_forget_multi(fuse_req_t req, size_t count, struct fuse_forget_data *list)
{
    for (size_t i = 0; i < count; i++)
        forget(context_of(req), list[i].ino, list[i].nlookup);
    fuse_reply_none(req);
}

static void op_getattr(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *file)
{
    struct stat st;

    (void)file;
    reply_attr(req, files_getattr(files_of(req), ino, &st), &st);
}

static void op_setattr(fuse_req_t req, fuse_ino_t ino, struct stat *libfuse_values, int to_set,
                       struct fuse_file_info *file)
{
    static const struct {
        int fuse;
        unsigned ours;
    } names[] = {
        {FUSE_SET_ATTR_MODE, FILES_SET_MODE},
        {FUSE_SET_ATTR_UID, FILES_SET_UID},
        {FUSE_SET_ATTR_GID, FILES_SET_GID},
        {FUSE_SET_ATTR_SIZE, FILES_SET_SIZE},
        {FUSE_SET_ATTR_ATIME | FUSE_SET_ATTR_ATIME_NOW, FILES_SET_ATIME},
        {FUSE_SET_ATTR_MTIME | FUSE_SET_ATTR_MTIME_NOW, FILES_SET_MTIME},
        {FUSE_SET_ATTR_CTIME, FILES_SET_CTIME}, /* Only with the writeback cache. */
    };
    unsigned fields = 0;
    struct stat values = wire_setattr_values(), st;

    (void)libfuse_values; /* Its layout may not be ours. */
    (void)file;
    for (size_t i = 0; i < COUNT_OF(names); i++)
        if (to_set & names[i].fuse)
            fields |= names[i].ours;
    if (context_of(req)->clears_setid && wire_clears_setid())
        fields |= FILES_CLEAR_SETID;
    if (to_set & FUSE_SET_ATTR_ATIME_NOW)
        values.st_atim.tv_nsec = UTIME_NOW;
    if (to_set & FUSE_SET_ATTR_MTIME_NOW)
        values.st_mtim.tv_nsec = UTIME_NOW;
    watch_caller(req);
    reply_attr(req, files_setattr(files_of(req), ino, fields, &values, &st), &st);
}

static void op_readlink(fuse_req_t req, fuse_ino_t ino)
{
    char target[FILES_TARGET_MAX + 1];
    int err = files_readlink(files_of(req), ino, target);

    reply_bytes(req, err, target, err ? 0 : strlen(target));
}

static void make_inode(fuse_req_t req, fuse_ino_t dir, const char *name, struct files_new what)
{
    const struct fuse_ctx *caller = fuse_req_ctx(req);
    struct files_entry entry;

    what.umask = caller->umask;
    what.uid = caller->uid;
    what.gid = caller->gid;
    watch_caller(req);
    reply_entry(req, files_make(files_of(req), dir, name, &what, &entry), &entry);
}

/* With no `create`, the kernel makes regular files this way too, and owes no release for them. */
static void op_mknod(fuse_req_t req, fuse_ino_t dir, const char *name, mode_t mode, dev_t rdev)
{
    make_inode(req, dir, name, (struct files_new){.mode = mode, .rdev = rdev});
}

static void op_mkdir(fuse_req_t req, fuse_ino_t dir, const char *name, mode_t mode)
{
    make_inode(req, dir, name, (struct files_new){.mode = S_IFDIR | mode});
}

static void op_symlink(fuse_req_t req, const char *target, fuse_ino_t dir, const char *name)
{
    make_inode(req, dir, name, (struct files_new){.mode = S_IFLNK, .target = target});
}

static void op_link(fuse_req_t req, fuse_ino_t ino, fuse_ino_t dir, const char *name)
{
    struct files_entry entry;

    watch_caller(req);
    reply_entry(req, files_link(files_of(req), ino, dir, name, &entry), &entry);
}

static void op_unlink(fuse_req_t req, fuse_ino_t dir, const char *name)
{
    watch_caller(req);
    reply_status(req, files_unlink(files_of(req), dir, name));
}

static void op_rmdir(fuse_req_t req, fuse_ino_t dir, const char *name)
{
    watch_caller(req);
    reply_status(req, files_rmdir(files_of(req), dir, name));
}

static void op_rename(fuse_req_t req, fuse_ino_t dir, const char *name, fuse_ino_t new_dir,
                      const char *new_name, unsigned flags)
{
    watch_caller(req);
    reply_status(req, files_rename(files_of(req), dir, name, new_dir, new_name, flags));
}

/* After ENOSYS a kernel that can do without opens asks no more, and keeps its caches. */
static void reply_open(fuse_req_t req, bool skip, struct fuse_file_info *file)
{
    file->keep_cache = true;
    if (skip)
        (void)fuse_reply_err(req, ENOSYS);
    else
        (void)fuse_reply_open(req, file);
}

static void op_open(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *file)
{
    struct ops_context *context = context_of(req);
    bool writes = (file->flags & O_ACCMODE) != O_RDONLY;

    if (writes && files_is_frozen(context->files, ino))
        reply_status(req, -EROFS);
    else
        reply_open(req, context->skip_open, file);
}

static void op_opendir(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *file)
{
    (void)ino;
    file->cache_readdir = true;
    reply_open(req, context_of(req)->skip_opendir, file);
}

static void op_read(fuse_req_t req, fuse_ino_t ino, size_t len, off_t offset,
                    struct fuse_file_info *file)
{
    struct buf *buf = buf_new(len);
    size_t done;

    /* Without O_DIRECT the kernel is filling its cache, perhaps for a page fault. */
    waits_watch(context_of(req)->waits, req, file->flags & O_DIRECT ? WAITS_CALL : WAITS_PAGE_IN);
    int err = files_read(files_of(req), ino, (uint64_t)offset, buf->data, len, &done);
    if (!err && !(file->flags & O_NOATIME))
        note_access(req, ino);
    reply_bytes(req, err, buf->data, done);
    buf_unref(buf);
}

/* For a request whose reply has no attributes, so that the kernel has to be told. */
static int clear_setid(struct ops_context *context, uint64_t ino)
{
    struct stat st;

    int err = files_setattr(context->files, ino, FILES_CLEAR_SETID, &(struct stat){0}, &st);
    if (err)
        return err;
    /* With a negative offset this drops no pages, and so waits for nothing. */
    return fuse_lowlevel_notify_inval_inode(context->session, ino, -1, 0);
}

/* The kernel does not mark fallocate and copy_file_range, so there we go by the caller's user. */
static int clear_setid_unless_root(fuse_req_t req, uint64_t ino)
{
    struct ops_context *context = context_of(req);
    struct stat st;

    if (!context->clears_setid || fuse_req_ctx(req)->uid == 0)
        return 0;
    int err = files_getattr(context->files, ino, &st);
    if (err || !files_setid_bits(st.st_mode))
        return err;
    return clear_setid(context, ino);
}

/* The kernel writes back the pages of a shared map, or with the writeback cache those of any file.
 * They cannot be dropped until it is answered. */
static void write_back(fuse_req_t req, uint64_t ino, const char *data, size_t len, uint64_t offset)
{
    struct ops_context *context = context_of(req);
    unsigned flags = context->writeback ? FILES_WRITE_KEEP_TIMES : 0;
    size_t done;

    context->writebacks_running++;
    waits_watch(context->waits, req, WAITS_WRITEBACK);
    int err = files_write_with(context->files, ino, offset, data, len, flags, &done);
    if (err == -EINTR)
        context->writeback_cut_off = true;
    if (!err && done < len)
        err = -EIO; /* Nobody would write the rest again. */
    if (err)
        pages_drop_later(context->pages, ino, offset, len);
    reply_count(req, err, done);
    context->writeback_ended_ms = clock_ms();
    context->writebacks_running--;
}

/* The kernel holds its lock on the inode, so the mode cannot change between these steps. */
static int write_for_caller(struct ops_context *context, uint64_t ino, const char *data, size_t len,
                            uint64_t offset, size_t *done)
{
    if (!context->clears_setid || !wire_clears_setid())
        return files_write(context->files, ino, offset, data, len, done);

    int err =
        files_write_with(context->files, ino, offset, data, len, FILES_WRITE_UNLESS_SETID, done);
    if (err != -EPERM)
        return err;
    err = clear_setid(context, ino);
    return err ? err : files_write(context->files, ino, offset, data, len, done);
}

/* For O_APPEND the kernel has chosen the offset, under its lock on the inode. It has also put the
 * bytes in its cache already, where they stay even if we do not take them. */
static void op_write(fuse_req_t req, fuse_ino_t ino, const char *data, size_t len, off_t offset,
                     struct fuse_file_info *file)
{
    size_t done;

    if (file->writepage) {
        write_back(req, ino, data, len, (uint64_t)offset);
        return;
    }
    watch_caller(req);
    int err = write_for_caller(context_of(req), ino, data, len, (uint64_t)offset, &done);
    size_t taken = err ? 0 : done;
    if (taken < len)
        pages_drop_refused(context_of(req)->pages, ino, (uint64_t)offset + taken, len - taken);
    reply_count(req, err, done);
}

/* A commit covers the whole volume, so it does not matter which file is synced, or how. */
static void op_fsync(fuse_req_t req, fuse_ino_t ino, int data_only, struct fuse_file_info *file)
{
    (void)ino;
    (void)data_only;
    (void)file;
    watch_caller(req);
    reply_status(req, files_sync(files_of(req)));
}

/* The reply to a readdir or readdirplus, while it is filled. */
struct listing {
    bool plus; /* For readdirplus: each name comes with its attributes, and with a hold. */
    char *data;
    size_t size, len; /* The room in `data`, and how much of it is used. */
    uint64_t *held;   /* The inodes whose holds we give up if the kernel does not get the reply. */
    size_t held_count;
};

/* Returns false if the name does not fit. The kernel takes no hold for "." and "..". */
static bool add_entry(void *arg, const char *name, const struct files_entry *entry, uint64_t cookie)
{
    struct listing *list = arg;
    char *at = list->data + list->len;
    size_t room = list->size - list->len;

    size_t len = wire_add_name(at, room, list->plus, name, entry, cookie);
    if (len > room)
        return false;
    list->len += len;
    if (list->plus && strcmp(name, ".") != 0 && strcmp(name, "..") != 0) {
        list->held = mem_grow(list->held, list->held_count, sizeof *list->held);
        list->held[list->held_count++] = entry->st.st_ino;
    }
    return true;
}

/* The caller has set the listing's `plus` and `size`. */
static void list_dir(fuse_req_t req, fuse_ino_t dir, off_t cookie, struct listing list)
{
    struct ops_context *context = context_of(req);
    bool delivered = false;

    list.data = mem_resize(NULL, list.size + 1, 1);
    int err = files_readdir(context->files, dir, (uint64_t)cookie, list.plus, add_entry, &list);
    if (!err && !cookie)
        note_access(req, dir);
    if (err)
        reply_status(req, err);
    else
        delivered = fuse_reply_buf(req, list.data, list.len) == 0;
    if (!delivered)
        for (size_t i = 0; i < list.held_count; i++)
            forget(context, list.held[i], 1);
    free(list.held);
    free(list.data);
}

static void op_readdir(fuse_req_t req, fuse_ino_t dir, size_t size, off_t cookie,
                       struct fuse_file_info *file)
{
    (void)file;
    list_dir(req, dir, cookie, (struct listing){.plus = false, .size = size});
}

static void op_readdirplus(fuse_req_t req, fuse_ino_t dir, size_t size, off_t cookie,
                           struct fuse_file_info *file)
{
    (void)file;
    list_dir(req, dir, cookie, (struct listing){.plus = true, .size = size});
}

static void op_statfs(fuse_req_t req, fuse_ino_t ino)
{
    struct statvfs st;
    int err = files_statfs(files_of(req), &st);

    (void)ino;
    if (err)
        (void)fuse_reply_err(req, -err);
    else
        (void)fuse_reply_statfs(req, &st);
}

/* If the caller's groups cannot be told, the answer is the one that grants less. */
static bool in_group(fuse_req_t req, gid_t gid)
{
    if (fuse_req_ctx(req)->gid == gid)
        return true;
    int capacity = fuse_req_getgroups(req, 0, NULL);
    if (capacity <= 0)
        return false;
    gid_t *groups = mem_zalloc((size_t)capacity, sizeof *groups);
    int count = fuse_req_getgroups(req, capacity, groups);
    bool found = false;
    for (int i = 0; i < count && i < capacity; i++)
        if (groups[i] == gid)
            found = true;
    free(groups);
    return found;
}

static void op_setxattr(fuse_req_t req, fuse_ino_t ino, const char *name, const char *value,
                        size_t len, int flags)
{
    bool access_acl = strcmp(name, ACL_ACCESS_NAME) == 0;
    struct stat st;
    int err = 0;

    if (!context_of(req)->acls && (access_acl || strcmp(name, ACL_DEFAULT_NAME) == 0)) {
        err = -EOPNOTSUPP; /* This kernel would not enforce it. */
    } else if (access_acl && fuse_req_ctx(req)->uid != 0) {
        /* An ACL changes the mode, so as with chmod, a caller outside the group clears setgid. */
        err = files_getattr(files_of(req), ino, &st);
        if (!err && (st.st_mode & S_ISGID) && !in_group(req, st.st_gid))
            flags |= FILES_XATTR_CLEAR_SETGID;
    }
    watch_caller(req);
    if (!err)
        err = files_setxattr(files_of(req), ino, name, value, len, flags);
    reply_status(req, err);
}

/* With no name, the list of names. A size of 0 asks only how long the answer would be. */
static void op_getxattr(fuse_req_t req, fuse_ino_t ino, const char *name, size_t size)
{
    char *value = size ? mem_resize(NULL, size, 1) : NULL;
    bool root = fuse_req_ctx(req)->uid == 0;
    size_t len = 0;
    int err;

    if (name)
        err = files_getxattr(files_of(req), ino, name, value, size, &len);
    else
        err = files_listxattr(files_of(req), ino, root, value, size, &len);
    if (err || size)
        reply_bytes(req, err, value, len);
    else
        (void)fuse_reply_xattr(req, len);
    free(value);
}

static void op_listxattr(fuse_req_t req, fuse_ino_t ino, size_t size)
{
    op_getxattr(req, ino, NULL, size);
}

static void op_removexattr(fuse_req_t req, fuse_ino_t ino, const char *name)
{
    watch_caller(req);
    reply_status(req, files_removexattr(files_of(req), ino, name));
}

static void op_fallocate(fuse_req_t req, fuse_ino_t ino, int mode, off_t offset, off_t len,
                         struct fuse_file_info *file)
{
    (void)file;
    watch_caller(req);
    int err = clear_setid_unless_root(req, ino);
    if (!err)
        err = files_fallocate(files_of(req), ino, mode, (uint64_t)offset, (uint64_t)len);

    /* A part of the range may be a hole by now, and after a failure the kernel keeps all of it. */
    if (err && (mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE)))
        pages_drop_refused(context_of(req)->pages, ino, (uint64_t)offset, (uint64_t)len);
    reply_status(req, err);
}

static void op_copy_file_range(fuse_req_t req, fuse_ino_t from, off_t from_offset,
                               struct fuse_file_info *from_file, fuse_ino_t to, off_t to_offset,
                               struct fuse_file_info *to_file, size_t len, int flags)
{
    uint64_t done = 0;

    (void)from_file;
    (void)to_file;
    watch_caller(req);
    int err = flags ? -EINVAL : clear_setid_unless_root(req, to); /* No flag is defined. */
    if (!err)
        err = files_copy(files_of(req), from, (uint64_t)from_offset, to, (uint64_t)to_offset,
                         min_u64(len, COPY_BYTES_MAX), &done);
    reply_count(req, err, done);
}

/* An lseek request, for SEEK_DATA or SEEK_HOLE. */
struct seek {
    fuse_req_t req;
    uint64_t ino, offset;
    int whence;
};

/* Find the hole [*from, *to) on which the answer rests: the one that SEEK_DATA passes over, or
 * that SEEK_HOLE stops at. It is empty if the answer rests on none. */
static int find_hole(const struct seek *seek, uint64_t *from, uint64_t *to, uint64_t *size)
{
    struct files *files = files_of(seek->req);
    struct stat st;

    int err = files_getattr(files, seek->ino, &st);
    if (err)
        return err;
    *size = (uint64_t)st.st_size;
    *from = seek->offset;
    if (*from >= *size)
        return -ENXIO;
    if (seek->whence == SEEK_HOLE)
        err = files_seek(files, seek->ino, *from, SEEK_HOLE, from);
    if (err)
        return err;
    err = files_seek(files, seek->ino, *from, SEEK_DATA, to);
    if (err == -ENXIO) {
        *to = max_u64(*from, *size);
        err = 0;
    }
    return err;
}

/* The kernel sends lseek without first sending what was written to a shared map, so what looks like
 * a hole may hold data. Dropping its pages makes the kernel write them. Where in doubt, the answer
 * is data. */
static int find_true_hole(const struct seek *seek, uint64_t *from, uint64_t *to, uint64_t *size)
{
    uint64_t clean_from = 0, clean_to = 0; /* The range whose pages were dropped last. */

    for (unsigned round = 0; round < SEEK_ROUNDS; round++) {
        int err = find_hole(seek, from, to, size);
        if (err || *from == *to)
            return err;
        /* It is still a hole after its pages were written. For SEEK_HOLE only its start matters. */
        if (clean_from <= *from && *from < clean_to &&
            (*to <= clean_to || seek->whence == SEEK_HOLE))
            return 0;

        err = pages_drop(context_of(seek->req)->pages, seek->ino, *from, *to - *from);
        if (err)
            break;
        clean_from = *from;
        clean_to = *to;
    }

    /* In doubt: SEEK_HOLE finds no hole before the end, and SEEK_DATA finds data where it is. */
    *from = *size;
    *to = seek->offset;
    return 0;
}

static void op_lseek(fuse_req_t req, fuse_ino_t ino, off_t offset, int whence,
                     struct fuse_file_info *file)
{
    const struct seek seek = {.req = req, .ino = ino, .offset = (uint64_t)offset, .whence = whence};
    uint64_t from = 0, to = 0, size = 0;
    int err = -EINVAL;

    (void)file;
    /* We do not even know the file's size. After this answer the kernel calls all of it data. */
    if (context_of(req)->writeback) {
        reply_status(req, -ENOSYS);
        return;
    }
    watch_caller(req);
    if (whence == SEEK_DATA || whence == SEEK_HOLE)
        err = find_true_hole(&seek, &from, &to, &size);
    if (!err && whence == SEEK_DATA && to >= size)
        err = -ENXIO;
    if (err)
        reply_status(req, err);
    else
        (void)fuse_reply_lseek(req, (off_t)(whence == SEEK_DATA ? to : from));
}

const struct fuse_lowlevel_ops *ops_table(void)
{
    static const struct fuse_lowlevel_ops table = {
        .init = op_init,
        .destroy = op_destroy,
        .lookup = op_lookup,
        .forget = op_forget,
        .forget_multi = op_forget_multi,
        .getattr = op_getattr,
        .setattr = op_setattr,
        .readlink = op_readlink,
        .mknod = op_mknod,
        .mkdir = op_mkdir,
        .symlink = op_symlink,
        .link = op_link,
        .unlink = op_unlink,
        .rmdir = op_rmdir,
        .rename = op_rename,
        .open = op_open,
        .opendir = op_opendir,
        .read = op_read,
        .write = op_write,
        .fsync = op_fsync,
        .fsyncdir = op_fsync,
        .readdir = op_readdir,
        .readdirplus = op_readdirplus,
        .statfs = op_statfs,
        .setxattr = op_setxattr,
        .getxattr = op_getxattr,
        .listxattr = op_listxattr,
        .removexattr = op_removexattr,
        .fallocate = op_fallocate,
        .copy_file_range = op_copy_file_range,
        .lseek = op_lseek,
    };
    return &table;
}
