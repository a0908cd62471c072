/* Finding out what a location leads to, and whether its disk works, without waking that disk. */
#include "fs/node/dir/probe.h"

#include "fs/node/dir/place.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

/* Cut the last part off an absolute path. False for the root. */
static bool go_up(char *path)
{
    char *slash = strrchr(path, '/');

    if (!slash || !path[1])
        return false;
    if (slash == path)
        slash[1] = '\0'; /* The parent is the root, which keeps its slash. */
    else
        slash[0] = '\0';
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

/* A filesystem that has shut down still answers stat, but refuses to open or read a file. The read
 * goes through the kernel's cache, in which the probes themselves keep the label. */
static int read_label_start(int root, struct node_probe *probe)
{
    int fd = sys_open(root, NODE_LABEL, O_RDONLY | O_NOFOLLOW);
    if (fd < 0)
        return fd;

    ssize_t len = sys_read(fd, probe->label_start, sizeof probe->label_start, 0);
    sys_close(fd);
    if (len < 0)
        return (int)len;
    probe->label_start_len = (size_t)len;
    return 0;
}

/* ext4 can turn read-only after an error without changing its mount flags. It then refuses to open
 * a file for writing, which by itself writes nothing. */
static bool refuses_open_for_writing(int root)
{
    int fd = sys_open(root, NODE_LABEL, O_WRONLY | O_NOFOLLOW);

    if (fd >= 0)
        sys_close(fd);
    return fd == -EROFS;
}

/* Fails if we may not even read the node's directories. */
static int check_permissions(int root, struct node_probe *probe)
{
    static const char *const directories[] = {".", "shards", "journal"};

    for (size_t i = 0; i < COUNT_OF(directories); i++) {
        struct sys_stat st;

        int err = sys_access(root, directories[i], R_OK | W_OK | X_OK);
        if (err != -EROFS && !node_error_is_denial(err))
            continue;
        if (sys_stat(root, directories[i], &st) || st.kind != SYS_DIRECTORY)
            continue; /* Nothing of ours lies behind a file that has taken the name. */
        probe->write_err = err;
        err = sys_access(root, directories[i], R_OK | X_OK);
        if (node_error_is_denial(err))
            return err;
    }
    return 0;
}

/* See whether the directory `root` has a label and, if so, whether it can be read and written. */
static int probe_contents(int root, struct node_probe *probe)
{
    struct sys_stat st;

    int err = sys_stat(root, NODE_LABEL, &st);
    if (err)
        return err == -ENOENT ? 0 : err;
    probe->labelled = true;
    if (st.kind != SYS_FILE)
        return 0;

    err = read_label_start(root, probe);
    if (!err)
        err = check_permissions(root, probe);
    if (!err && !probe->write_err && refuses_open_for_writing(root))
        probe->write_err = -EROFS;
    return err;
}

static int probe_directory(const struct dir *dir, struct node_probe *probe)
{
    if (probe->attached)
        return probe_contents(dir->root, probe);

    int root = sys_open(AT_FDCWD, dir->location, O_RDONLY | O_DIRECTORY);
    if (root < 0)
        return root;
    int err = probe_contents(root, probe);
    sys_close(root);
    return err;
}

/* An idle filesystem does not notice that the kernel has given up on the disk beneath it. */
static int check_device(struct dir *dir, const struct sys_stat *st, struct request *request)
{
    struct sys_device device = dir_device(dir, dir->location, st);
    char why[128];

    int err = sys_device_fault(&device, why, sizeof why);
    if (err == -ENODEV) {
        request->disk_failed = true;
        return request_fail(request, err, "%s", why);
    }
    if (err == -EROFS)
        request->probe->write_err = err;
    return 0;
}

static int probe_limits(const char *path, struct node_probe *probe)
{
    struct sys_limits limits;

    int err = sys_limits(path, &limits);
    if (err)
        return err;
    probe->limits_inodes = limits.limits_inodes;
    probe->free_inodes = limits.free_inodes;
    probe->may_refuse = limits.may_refuse;
    return 0;
}

/* If the location is missing, its nearest ancestor is described instead: that is where an attach
 * would make it. */
static int probe_once(struct dir *dir, struct request *request)
{
    struct node_probe *probe = request->probe;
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
    dir_describe_place(dir, path, &st, probe);
    bool checks_health = probe->exists && !request->room_only;
    err = checks_health ? check_device(dir, &st, request) : 0;
    if (!err && checks_health)
        err = probe_directory(dir, probe);
    if (!err)
        err = sys_space(path, &probe->free_bytes, &probe->total_bytes);
    if (!err)
        err = probe_limits(path, probe);
    if (err || request->room_only)
        return err;
    return find_mount_point(path, st.mount);
}

int dir_probe(void *state, struct request *request)
{
    struct dir *dir = state;

    /* Probes come regularly even to an idle node, so this is where it closes old files. */
    fdcache_expire(&dir->readers);

    /* If the directory is deleted during the probe, a second one shows it as missing. Nor is a
     * disk given up for a single error. */
    int err = probe_once(dir, request);
    if (err == -ENOENT || error_is_from_disk(err)) {
        memset(request->probe, 0, sizeof *request->probe);
        err = probe_once(dir, request);
    }
    if (err && request->disk_failed)
        return err;
    return err ? request_errno(request, err, "look at the directory") : 0;
}
