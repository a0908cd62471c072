/* Telling a request that failed from a node that has gone, or whose disk has died. */
#include "fs/node/dir/check.h"

#include <errno.h>
#include <string.h>

#define LABEL_READ_TRIES 2

/* The node or its label cannot be found. `err` is that of the call that showed it, or 0. A
 * timeout or a shortage on this machine proves nothing about the node, and is passed on in place
 * of -ENODEV. */
static int fail_as_gone(struct request *request, int err, const char *why)
{
    char text[128];

    if (!err || err == -ENOENT)
        return request_fail(request, -ENODEV, "%s", why);

    request_fail(request, err, "cannot reach the directory: %s",
                 strerror_r(-err, text, sizeof text));
    if (err == -ETIMEDOUT || node_error_is_shortage(err))
        return err;
    request->disk_failed = error_is_from_disk(err);
    return -ENODEV;
}

/* Our descriptor goes on working after the directory is deleted, moved or mounted over. So see
 * whether the location still leads to it. */
int dir_check_attached(struct dir *dir, struct request *request)
{
    struct sys_stat now;

    if (dir->root < 0)
        return fail_as_gone(request, 0, "the node is not attached");

    int err = sys_stat(AT_FDCWD, dir->location, &now);
    if (err || !same_file(&now, &dir->root_stat))
        return fail_as_gone(request, err,
                            err ? "the directory is gone" : "the directory was replaced");
    return 0;
}

/* A node that was wiped in place is still the same directory, but has no label. Only the label
 * itself may be written to it. */
int dir_check_labelled(struct dir *dir, struct request *request)
{
    struct sys_stat label;

    int err = dir_check_attached(dir, request);
    if (err || !strcmp(request->name, NODE_LABEL))
        return err;
    err = sys_stat(dir->root, NODE_LABEL, &label);
    return err ? fail_as_gone(request, err, "the node's label is gone") : 0;
}

int dir_check_writable(struct dir *dir, struct request *request)
{
    if (dir->root < 0)
        return dir_check_attached(dir, request);
    if (dir->hold != NODE_HOLD_EXCLUSIVE)
        return request_fail(request, -EROFS, "the node is attached only for reading");
    return 0;
}

/* Read the label's first block past the page cache, only to see whether the disk answers. */
static int read_label_from_disk(const struct dir *dir)
{
    struct open_file *label;

    int err = open_file_new(dir->root, NODE_LABEL, O_RDONLY, &label);
    if (err)
        return err == -EBADMSG ? 0 : err; /* Not a regular file, which the disk could tell us. */

    struct buf *block = buf_new(BUF_ALIGN);
    if (!label->direct)
        sys_uncache(label->fd, 0, 0);
    ssize_t len = sys_read(label->fd, block->data, BUF_ALIGN, 0);
    buf_unref(block);
    open_file_unref(label);

    /* Some filesystems take the flag for direct I/O, and then refuse the I/O. */
    return len >= 0 || len == -EINVAL ? 0 : (int)len;
}

/* A dead disk goes on answering stat from the kernel's cache. Only a read tells it from a disk with
 * one bad block. */
static bool disk_is_dead(const struct dir *dir)
{
    for (unsigned i = 0; i < LABEL_READ_TRIES; i++)
        if (!error_is_from_disk(read_label_from_disk(dir)))
            return false;
    return true;
}

int dir_fail(struct dir *dir, struct request *request, int err, const char *step)
{
    bool writes = request->op == OP_PUT || request->op == OP_SYNC || request->op == OP_APPEND;

    if (err != -ETIMEDOUT && !node_error_is_shortage(err)) {
        int lost = writes ? dir_check_labelled(dir, request) : dir_check_attached(dir, request);
        /* A look that the host has refused must not hide what the disk has said. */
        if (lost && !(node_error_is_shortage(lost) && error_is_from_disk(err)))
            return lost;
    }
    if (err == -EBADMSG)
        return request_fail(request, err, "%s is damaged, or not a regular file", request->name);
    request_errno(request, err, step);
    if (error_is_from_disk(err) && disk_is_dead(dir)) {
        request->disk_failed = true;
        return -ENODEV;
    }
    return err == -EDQUOT ? -ENOSPC : err;
}
