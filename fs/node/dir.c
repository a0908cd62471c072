/* Finding, holding and checking a node's directory. */
#include "fs/node/dir.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>

/* A file that was renamed away or swapped is read for at most this long. */
#define READER_LIFE_MS 1000
#define APPENDER_SLOTS 4

static int gone(struct request *request, int err, const char *why)
{
    char text[128];

    if (err && err != -ENOENT)
        return request_fail(request, err == -ETIMEDOUT ? err : -ENODEV,
                            "cannot reach the directory: %s", strerror_r(-err, text, sizeof text));
    return request_fail(request, -ENODEV, "%s", why);
}

int dir_check_attached(struct dir *dir, struct request *request)
{
    struct sys_stat now;

    if (dir->root < 0)
        return gone(request, 0, "the node is not attached");

    int err = sys_stat(AT_FDCWD, dir->location, &now);
    if (err || !same_file(&now, &dir->root_stat))
        return gone(request, err, err ? "the directory is gone" : "the directory was replaced");
    return 0;
}

int dir_check_labelled(struct dir *dir, struct request *request)
{
    struct sys_stat label;

    int err = dir_check_attached(dir, request);
    if (err || !strcmp(request->name, NODE_LABEL))
        return err;
    err = sys_stat(dir->root, NODE_LABEL, &label);
    return err ? gone(request, err, "the node's label is gone") : 0;
}

int dir_check_writable(struct dir *dir, struct request *request)
{
    if (dir->root < 0)
        return dir_check_attached(dir, request);
    if (dir->hold != NODE_HOLD_EXCLUSIVE)
        return request_fail(request, -EROFS, "the node is attached only for reading");
    return 0;
}

int dir_fail(struct dir *dir, struct request *request, int err, const char *step)
{
    bool writes = request->op == OP_PUT || request->op == OP_APPEND;

    if (err != -ETIMEDOUT) {
        int lost = writes ? dir_check_labelled(dir, request) : dir_check_attached(dir, request);
        if (lost)
            return lost;
    }
    if (err == -EBADMSG)
        return request_fail(request, err, "%s is damaged, or not a regular file", request->name);
    request_errno(request, err, step);
    return err == -EDQUOT ? -ENOSPC : err;
}

/* Cut the last part off an absolute path. False for the root. */
static bool go_up(char *path)
{
    char *slash = strrchr(path, '/');

    if (!slash || !path[1])
        return false;
    slash[slash == path] = '\0';
    return true;
}

/* Cut `path`, which lies on `mount`, down to the mount point. */
static int find_mount_point(char *path, uint64_t mount)
{
    char parent[PATH_MAX];
    struct sys_stat st;

    memcpy(parent, path, strlen(path) + 1);
    while (go_up(parent)) {
        int err = sys_stat(AT_FDCWD, parent, &st);
        if (err || st.mount != mount)
            return err;
        go_up(path);
    }
    return 0;
}

static int find_label(const struct dir *dir, struct node_probe *probe)
{
    struct sys_stat st;

    int fd =
        probe->attached ? dir->root : sys_open(AT_FDCWD, dir->location, O_RDONLY | O_DIRECTORY);
    int err = fd < 0 ? fd : sys_stat(fd, NODE_LABEL, &st);
    if (fd >= 0 && !probe->attached)
        sys_close(fd);
    probe->labelled = !err;
    return err == -ENOENT ? 0 : err;
}

static int look(struct dir *dir, struct node_probe *probe)
{
    char *path = probe->mount_point;
    struct sys_stat st;

    if (dir->location[0] != '/')
        return -EINVAL;
    if (snprintf(path, PATH_MAX, "%s", dir->location) >= PATH_MAX)
        return -ENAMETOOLONG;

    int err = sys_stat(AT_FDCWD, path, &st);
    probe->exists = !err;
    while (err == -ENOENT && go_up(path))
        err = sys_stat(AT_FDCWD, path, &st);
    if (err)
        return err;
    if (st.kind != SYS_DIRECTORY)
        return -ENOTDIR;

    probe->attached = probe->exists && dir->root >= 0 && same_file(&st, &dir->root_stat);
    probe->disk = st.device;
    err = probe->exists ? find_label(dir, probe) : 0;
    if (!err)
        err = sys_space(path, &probe->free_bytes, &probe->total_bytes);
    return err ? err : find_mount_point(path, st.mount);
}

static int dir_probe(void *state, struct request *request)
{
    struct dir *dir = state;

    fdcache_expire(&dir->readers);

    /* A directory that is deleted while we look is missing, which the second look shows. */
    int err = look(dir, request->probe);
    if (err == -ENOENT) {
        memset(request->probe, 0, sizeof *request->probe);
        err = look(dir, request->probe);
    }
    return err ? request_errno(request, err, "look at the directory") : 0;
}

/* Make the last part of `path`, unless it is there, and sync its entry. */
static int make_last_part(char *path)
{
    char *slash = strrchr(path, '/');

    *slash = '\0';
    int parent = sys_open(AT_FDCWD, path[0] ? path : "/", O_RDONLY | O_DIRECTORY);
    *slash = '/';
    if (parent < 0)
        return parent;

    int err = sys_mkdir(parent, slash + 1);
    if (!err || err == -EEXIST)
        err = dir_sync_entries(parent);
    sys_close(parent);
    return err;
}

static int make_location(const char *location)
{
    char *path = mem_printf("%s", location);
    struct sys_stat st;
    int err = 0;

    for (char *end = path; !err && *end;) {
        end = strchrnul(end + 1, '/');
        char next = *end;
        *end = '\0';
        err = sys_stat(AT_FDCWD, path, &st);
        if (err == -ENOENT) {
            err = make_last_part(path);
        } else if (!err && !next && path[1]) {
            /* It may have been made a moment ago, but its parent need not be ours to sync. */
            err = make_last_part(path);
            err = err == -EACCES || err == -EPERM || err == -EROFS ? 0 : err;
        }
        *end = next;
    }
    free(path);
    return err;
}

static void let_go(struct dir *dir)
{
    fdcache_drop(&dir->readers, NULL);
    fdcache_drop(&dir->appenders, NULL);
    dir_forget_tree(dir);
    if (dir->root >= 0)
        sys_close(dir->root);
    dir->root = -1;
    dir->swept = dir->names_synced = false;
}

static int open_root(struct dir *dir)
{
    struct sys_stat st;

    int fd = sys_open(AT_FDCWD, dir->location, O_RDONLY | O_DIRECTORY);
    if (fd < 0)
        return fd;

    int err = sys_stat(fd, "", &st);
    if (err) {
        sys_close(fd);
        return err;
    }
    if (dir->root >= 0 && same_file(&st, &dir->root_stat)) {
        sys_close(fd); /* The old descriptor keeps the hold without a gap. */
        fd = dir->root;
        dir->root = -1;
    }
    let_go(dir);
    dir->root = fd;
    dir->root_stat = st;
    return 0;
}

static int dir_attach(void *state, struct request *request)
{
    static const int locks[] = {
        [NODE_HOLD_NONE] = LOCK_UN, [NODE_HOLD_SHARED] = LOCK_SH, [NODE_HOLD_EXCLUSIVE] = LOCK_EX};
    struct dir *dir = state;
    const char *step = "make the directory";

    int err = dir->location[0] != '/' ? -EINVAL : request->make ? make_location(dir->location) : 0;
    if (!err) {
        step = "open the directory";
        err = open_root(dir);
    }
    if (!err) {
        step = "lock the directory";
        err = sys_flock(dir->root, locks[request->hold]);
    }
    dir->hold = request->hold;
    if (!err)
        return 0;
    let_go(dir);
    if (err == -EWOULDBLOCK)
        return request_fail(request, -EBUSY, "another process is using the directory");
    return request_errno(request, err, step);
}

static int dir_detach(void *state, struct request *request)
{
    (void)request;
    let_go(state);
    return 0;
}

static void *dir_open(const char *location, const struct node_options *options, struct meter *meter)
{
    struct dir *dir = mem_zalloc(1, sizeof *dir);

    (void)options;
    dir->location = location;
    dir->meter = meter;
    dir->root = -1;
    fdcache_init(&dir->readers, FDCACHE_SLOTS, READER_LIFE_MS);
    fdcache_init(&dir->appenders, APPENDER_SLOTS, UINT64_MAX); /* Each append checks its name. */
    mutex_init(&dir->tidy_lock);
    mutex_init(&dir->durable_lock);
    for (size_t i = 0; i < COUNT_OF(dir->name_locks); i++)
        mutex_init(&dir->name_locks[i]);
    return dir;
}

static void dir_close(void *state)
{
    let_go(state);
    free(state);
}

const struct backend dir_backend = {
    .traits = {.appends = true, .poll_ms = 500},
    .threads = {[LANE_QUICK] = 8, [LANE_READS] = 4, [LANE_WRITES] = 3, [LANE_ALONE] = 1},
    .open = dir_open,
    .close = dir_close,
    .run = {[OP_PROBE] = dir_probe,
            [OP_ATTACH] = dir_attach,
            [OP_DETACH] = dir_detach,
            [OP_PUT] = dir_put,
            [OP_APPEND] = dir_append,
            [OP_READ] = dir_read,
            [OP_REMOVE] = dir_remove,
            [OP_LIST] = dir_list,
            [OP_RESERVE] = dir_reserve},
};
