/* A FUSE view of the current directory that misbehaves while one of these files is beside it:
 *
 *   ../hung        every call waits, close(2) too, as on sshfs or NFS
 *   ../hung-reads  only reads wait, 10 s each, as on a dying disk whose inodes and label
 *                  are cached
 *   ../hung-writes only writes wait, and one that does makes ../write-waits
 *   ../slow        looking at a name takes 10 ms
 *   ../slow-shards reading a shard takes 1.5 s
 *   ../bad-reads   every read gives EIO, though files can be listed and opened
 *   ../bad-shards  only reads of shards do
 *   ../stubborn    reading a shard whose sticky bit is set takes 1.5 s, and then gives EIO
 *   ../bad-folder  listing a directory whose sticky bit is set gives EIO
 *   ../bad-writes  every write does
 *   ../boastful    statfs claims a free terabyte and no limit on inodes, as under a quota */
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <fuse.h>
#include <limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

static void wait_while(const char *mood, unsigned ms)
{
    for (; ms >= 20 && access(mood, F_OK) == 0; ms -= 20)
        usleep(20000);
}

static bool has_mood(const char *mood)
{
    return access(mood, F_OK) == 0;
}

static const char *below(const char *path)
{
    wait_while("../hung", UINT_MAX);
    return path[1] ? path + 1 : ".";
}

static int descriptor(const struct fuse_file_info *file)
{
    wait_while("../hung", UINT_MAX);
    return (int)file->fh;
}

static int result(ssize_t value)
{
    return value < 0 ? -errno : (int)value;
}

static void *on_init(struct fuse_conn_info *connection, struct fuse_config *config)
{
    (void)connection;
    config->use_ino = config->hard_remove = 1;
    config->entry_timeout = config->attr_timeout = 0;
    return NULL;
}

static int on_getattr(const char *path, struct stat *st, struct fuse_file_info *file)
{
    if (access("../slow", F_OK) == 0)
        usleep(10000);
    return result(file ? fstat(descriptor(file), st) : lstat(below(path), st));
}

static bool is_marked(const char *path)
{
    struct stat st;

    return lstat(below(path), &st) == 0 && (st.st_mode & S_ISVTX);
}

static int on_readdir(const char *path, void *out, fuse_fill_dir_t add, off_t offset,
                      struct fuse_file_info *file, enum fuse_readdir_flags flags)
{
    (void)offset, (void)file, (void)flags;
    if (has_mood("../bad-folder") && is_marked(path))
        return -EIO;

    DIR *dir = opendir(below(path));
    if (!dir)
        return -errno;
    for (struct dirent *entry; (entry = readdir(dir));)
        add(out, entry->d_name, NULL, 0, 0);
    return result(closedir(dir));
}

static int on_mkdir(const char *path, mode_t mode)
{
    return result(mkdir(below(path), mode));
}

static int on_remove(const char *path)
{
    return result(remove(below(path)));
}

static int on_rename(const char *from, const char *to, unsigned flags)
{
    return result(renameat2(AT_FDCWD, below(from), AT_FDCWD, below(to), flags));
}

static int on_create(const char *path, mode_t mode, struct fuse_file_info *file)
{
    int fd = open(below(path), file->flags & ~O_DIRECT, mode);

    file->fh = (uint64_t)fd;
    return fd < 0 ? -errno : 0;
}

static int on_open(const char *path, struct fuse_file_info *file)
{
    return on_create(path, 0, file);
}

static int on_read(const char *path, char *data, size_t len, off_t at, struct fuse_file_info *file)
{
    bool is_shard = path && strstr(path, "/shards/");

    if (!path || !strstr(path, "/label"))
        wait_while("../hung-reads", 10000);
    if (is_shard)
        wait_while("../slow-shards", 1500);
    if (is_shard && has_mood("../stubborn") && is_marked(path)) {
        wait_while("../stubborn", 1500);
        return -EIO;
    }
    if (has_mood("../bad-reads") || (is_shard && has_mood("../bad-shards")))
        return -EIO;
    return result(pread(descriptor(file), data, len, at));
}

static int on_write(const char *path, const char *data, size_t len, off_t at,
                    struct fuse_file_info *file)
{
    (void)path;
    if (has_mood("../hung-writes")) {
        close(creat("../write-waits", 0600));
        wait_while("../hung-writes", UINT_MAX);
    }
    if (has_mood("../bad-writes"))
        return -EIO;
    return result(pwrite(descriptor(file), data, len, at));
}

static int on_truncate(const char *path, off_t size, struct fuse_file_info *file)
{
    return result(file ? ftruncate(descriptor(file), size) : truncate(below(path), size));
}

static int on_statfs(const char *path, struct statvfs *st)
{
    int err = result(statvfs(below(path), st));

    if (!err && access("../boastful", F_OK) == 0) {
        st->f_blocks = st->f_bfree = st->f_bavail = (1ULL << 40) / st->f_frsize;
        st->f_files = st->f_ffree = st->f_favail = 0;
    }
    return err;
}

static int on_flush(const char *path, struct fuse_file_info *file)
{
    (void)path;
    return result(close(dup(descriptor(file))));
}

static int on_release(const char *path, struct fuse_file_info *file)
{
    (void)path;
    return result(close(descriptor(file)));
}

int main(int argc, char **argv)
{
    static const struct fuse_operations operations = {
        .init = on_init,
        .getattr = on_getattr,
        .readdir = on_readdir,
        .mkdir = on_mkdir,
        .unlink = on_remove,
        .rmdir = on_remove,
        .rename = on_rename,
        .create = on_create,
        .open = on_open,
        .read = on_read,
        .write = on_write,
        .truncate = on_truncate,
        .statfs = on_statfs,
        .flush = on_flush,
        .release = on_release,
    };
    struct fuse_args args = FUSE_ARGS_INIT(1, argv);
    struct fuse *fuse = fuse_new(&args, &operations, sizeof operations, NULL);

    return argc != 2 || !fuse || fuse_mount(fuse, argv[1]) || fuse_loop_mt(fuse, NULL);
}
