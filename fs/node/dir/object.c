/* Appending to, reading and removing a directory node's files. The numbers are those of the rules
 * in private.h. */
#include "fs/node/dir/object.h"

#include "fs/node/dir/ballast.h"
#include "fs/node/dir/check.h"
#include "fs/node/dir/file.h"
#include "fs/node/dir/group.h"
#include "fs/node/dir/ledger.h"
#include "fs/node/dir/owner.h"
#include "fs/node/dir/tree.h"
#include "fs/node/turns.h"

#include <errno.h>

/* Syncing a write into blocks that exist needs no commit of the filesystem's own journal, so small
 * appends write zeros ahead of themselves. For a large one the zeros would cost more than that. */
#define FILL_MIN_BYTES (64 * KIB)
#define FILL_MAX_BYTES MIB
#define LARGE_APPEND_BYTES (128 * KIB)

static _Alignas(BUF_ALIGN) uint8_t zeros[FILL_MIN_BYTES];

/* Open an object that exists, and offer the file to `cache`. */
static int open_object(struct dir *dir, struct fdcache *cache, const char *name, int flags,
                       struct open_file **out)
{
    unsigned drops = cache->drops;
    const char *leaf;

    int parent = dir_open_parent(dir, name, PARENTS_MUST_EXIST, &leaf);
    int err = parent < 0 ? parent : open_file_new(parent, leaf, flags, out);
    dir_close_parent(dir, parent);
    if (!err)
        fdcache_add(cache, name, *out, drops);
    return err;
}

/* The store keeps no room for the zeros, so they are left out on a disk that is nearly full. */
static bool can_spare(const struct dir *dir, uint64_t bytes)
{
    uint64_t free_bytes, total_bytes;

    return !sys_space(dir->location, &free_bytes, &total_bytes) && free_bytes / 32 >= bytes;
}

/* Write the request's data into a file of `size` bytes. A small append that makes the file
 * longer also writes zeros after it: about as many as the file holds, within the bounds above. A
 * size of UINT64_MAX rules that out. */
static int write_tail(const struct dir *dir, struct open_file *file, const struct request *request,
                      uint64_t size)
{
    struct iovec parts[1 + FILL_MAX_BYTES / sizeof zeros];

    if (!request->bytes)
        return 0;

    struct iovec data = {slice_data(request->parts[0]), request->bytes};
    uint64_t fill = min_u64(max_u64(request->offset, FILL_MIN_BYTES), FILL_MAX_BYTES);

    if (request->offset + request->bytes > size && request->bytes <= LARGE_APPEND_BYTES &&
        can_spare(dir, fill)) {
        unsigned count = 1;

        parts[0] = data;
        while (count <= fill / sizeof zeros)
            parts[count++] = (struct iovec){zeros, sizeof zeros};

        int err = file_write_all(file, parts, count, request->offset);
        if (!is_full(err))
            return err;
    }
    return file_write_all(file, &data, 1, request->offset);
}

static int append_synced(struct dir *dir, struct open_file *file, struct request *request)
{
    struct sys_stat now;

    int err = sys_stat(file->fd, "", &now);
    if (err)
        return err;
    if (now.bytes < request->offset)
        return -ESTALE; /* Someone cut it short. */

    err = write_tail(dir, file, request, now.bytes);
    for (unsigned i = 0; is_full(err) && dir_spend_ballast(dir, request, i); i++)
        err = write_tail(dir, file, request, UINT64_MAX);
    if (!err)
        err = sys_datasync(file->fd);
    if (!err && !file->direct)
        sys_uncache(file->fd, 0, 0);
    return err;
}

/* The append at offset 0, which makes the object. The caller unrefs *file, also after a failure. */
static int append_first(struct dir *dir, struct request *request, struct open_file **file)
{
    int parent = dir_create_object(dir, request->name, file);
    for (unsigned i = 0; is_full(parent) && dir_spend_ballast(dir, request, i); i++)
        parent = dir_create_object(dir, request->name, file);
    if (parent < 0)
        return parent;

    int err = dir_give_to_owner(dir, (*file)->fd);
    if (!err)
        err = append_synced(dir, *file, request);
    if (!err)
        err = dir_sync_entries(parent); /* (2) */
    if (!err)
        fdcache_add(&dir->appenders, request->name, *file, dir->appenders.drops);
    dir_close_parent(dir, parent);
    return err;
}

static int append_next(struct dir *dir, struct request *request, struct open_file **file)
{
    *file = fdcache_get(&dir->appenders, request->name);

    int err = *file ? 0 : open_object(dir, &dir->appenders, request->name, O_WRONLY, file);
    return err ? err : append_synced(dir, *file, request);
}

int dir_append(void *state, struct request *request)
{
    struct dir *dir = state;
    struct open_file *file = NULL;

    int err = dir_check_writable(dir, request);
    if (!err && !request->offset)
        err = dir_check_labelled(dir, request);
    if (err)
        return err;
    dir->meter->requests++;

    if (request->offset == 0)
        err = append_first(dir, request, &file);
    else
        err = append_next(dir, request, &file);
    if (err)
        err = dir_fail(dir, request, err, "append to");
    else
        err = dir_check_written(dir, request, file);
    open_file_unref(file);
    if (err)
        dir_drop_cached_files(dir, request->name);
    else
        dir->meter->written_bytes += request->bytes;
    return err;
}

/* Read from a file of `size` bytes. Without direct I/O the range is dropped from the page cache
 * before the read, so that the bytes come from the disk, and after it, so that they take no
 * memory. */
static int read_range(struct open_file *file, struct request *request, uint64_t size)
{
    uint64_t wanted = min_u64(request->bytes, sub_or_0(size, request->offset));
    int err = 0;

    while (!err && request->len < wanted) {
        uint64_t offset = request->offset + request->len;
        uint64_t piece = turns_next_piece(request, request->bytes - request->len);
        bool direct = file->direct;

        if (!direct)
            sys_uncache(file->fd, offset, piece);

        ssize_t len =
            sys_read(file->fd, slice_data(request->parts[0]) + request->len, piece, offset);
        if (!direct)
            sys_uncache(file->fd, offset, piece);
        if (!len)
            break;
        if (len > 0)
            request->len += (size_t)len;
        else if (len == -EINVAL && direct)
            err = file_stop_direct(file);
        else
            err = (int)len;
    }
    return err;
}

int dir_read(void *state, struct request *request)
{
    struct dir *dir = state;
    struct open_file *file = fdcache_get(&dir->readers, request->name);
    struct sys_stat now;

    /* A cached file that has been deleted can still be read, which would hide its loss. So one
     * with no links is opened again by name, as is one that is not cached. */
    int err = file ? sys_stat(file->fd, "", &now) : -ENOENT;
    if (err != -ETIMEDOUT && (err || !now.links)) {
        if (file)
            fdcache_drop(&dir->readers, request->name);
        open_file_unref(file);
        file = NULL;
        err = dir_check_attached(dir, request);
        if (err)
            return err;
        err = open_object(dir, &dir->readers, request->name, O_RDONLY, &file);
        if (!err)
            now = file->opened;
    }
    if (!err)
        err = read_range(file, request, now.bytes);
    open_file_unref(file);
    dir->meter->requests++;
    dir->meter->read_bytes += request->len;
    return err ? dir_fail(dir, request, err, "read") : 0;
}

static int remove_leaf(struct dir *dir, const char *name, int parent, const char *leaf)
{
    struct ledger_change change = ledger_begin_change(dir->ledger, name, parent);
    int err = sys_unlink(parent, leaf);

    ledger_end_change(dir->ledger, change, err && err != -ENOENT ? LEDGER_FAILED : LEDGER_REMOVED);
    return err;
}

int dir_remove(void *state, struct request *request)
{
    struct dir *dir = state;
    const char *leaf;

    group_forget(dir, request);

    int err = dir_check_writable(dir, request);
    if (!err)
        err = dir_check_attached(dir, request);
    if (err)
        return err;
    dir->meter->requests++;

    int parent = dir_open_parent(dir, request->name, PARENTS_MUST_EXIST, &leaf);
    err = parent < 0 ? parent : remove_leaf(dir, request->name, parent, leaf);
    dir_close_parent(dir, parent);
    dir_drop_cached_files(dir, request->name);
    return err && err != -ENOENT ? dir_fail(dir, request, err, "remove") : 0;
}
