/* Holding the ledger against the directories that are there, and keeping it in a file on the node.
 * Nothing depends on that file: without it, every directory is listed once. */
#include "fs/node/dir/summary.h"

#include "fs/node/dir/check.h"
#include "fs/node/dir/ledger.h"
#include "fs/node/dir/owner.h"
#include "fs/node/dir/tree.h"

#include <stdio.h>

/* Any other failure only leaves the node without the file. */
static bool means_trouble(int err)
{
    return err == -EIO || err == -ETIMEDOUT;
}

static int load_once(struct dir *dir)
{
    uint8_t stored[LEDGER_BYTES] = {0};
    size_t done = 0;

    if (ledger_is_loaded(dir->ledger))
        return 0;
    int fd = sys_open(dir->root, DIR_LEDGER, O_RDONLY | O_NOFOLLOW);
    ssize_t got = fd < 0 ? fd : 1;
    while (got > 0 && done < sizeof stored) {
        got = sys_read(fd, stored + done, sizeof stored - done, done);
        if (got > 0)
            done += (size_t)got;
    }
    if (fd >= 0)
        sys_close(fd);
    ledger_load(dir->ledger, stored);
    int err = got < 0 ? (int)got : 0;
    return means_trouble(err) ? err : 0;
}

struct present {
    bool directories[NODE_SHARD_DIRECTORIES];
    uint64_t other_names;
};

static int note_name(void *arg, const char *name)
{
    struct present *present = arg;
    char path[NODE_NAME_BYTES];

    snprintf(path, sizeof path, "shards/%s", name);
    int index = shard_directory_of_path(path);
    if (index >= 0)
        present->directories[index] = true;
    else
        present->other_names++;
    return 0;
}

int dir_summarize(void *state, struct request *request)
{
    struct dir *dir = state;
    struct present present = {0};
    const char *leaf;

    if (dir->root < 0)
        return dir_check_attached(dir, request);
    dir->meter->requests++;
    int err = load_once(dir);
    if (err)
        return dir_fail(dir, request, err, "read " DIR_LEDGER);

    int shards = dir_open_parent(dir, "shards/", PARENTS_MUST_EXIST, &leaf);
    err = shards < 0 ? shards : sys_list(shards, note_name, &present);
    if (shards == -ENOENT)
        err = 0;
    for (unsigned i = 0; i < NODE_SHARD_DIRECTORIES && !err; i++) {
        request_progress(request);
        ledger_summarize(dir->ledger, i, present.directories[i] ? shards : -1, request->summary);
    }
    request->summary->other_names = present.other_names;
    dir_close_parent(dir, shards);
    if (err)
        return dir_fail(dir, request, err, "list shards/");
    return dir_check_attached(dir, request);
}

/* It is written in place. A torn one fails its checksum. */
static int write_ledger(struct dir *dir, uint8_t stored[LEDGER_BYTES])
{
    int fd = sys_open(dir->root, DIR_LEDGER, O_WRONLY | O_NOFOLLOW);
    if (fd == -ENOENT)
        fd = sys_open(dir->root, DIR_LEDGER, O_WRONLY | O_CREAT | O_EXCL | O_NOFOLLOW);
    if (fd < 0)
        return fd;

    int err = dir_give_to_owner(dir, fd);
    for (size_t done = 0; done < LEDGER_BYTES && !err;) {
        ssize_t written =
            sys_write(fd, &(struct iovec){stored + done, LEDGER_BYTES - done}, 1, done);
        if (written > 0)
            done += (size_t)written;
        else
            err = written ? (int)written : -ENOSPC;
    }
    sys_close(fd);
    return err;
}

int dir_save_summary(void *state, struct request *request)
{
    struct dir *dir = state;
    uint8_t stored[LEDGER_BYTES];

    int err = dir_check_writable(dir, request);
    if (err)
        return err;
    err = load_once(dir);
    if (err)
        return dir_fail(dir, request, err, "read " DIR_LEDGER);
    if (!ledger_encode(dir->ledger, stored))
        return 0;

    err = dir_check_labelled(dir, request);
    if (err)
        return err;
    dir->meter->requests++;
    err = write_ledger(dir, stored);
    if (means_trouble(err))
        return dir_fail(dir, request, err, "write " DIR_LEDGER);
    return 0;
}
