/* A directory node's ballast: bytes and inodes that are held in files, and given up when the disk
 * refuses a write.
 *
 * The main part is one long file and a few empty ones, and any write may have it. The last parts
 * are short files that go one at a time, and never to a shard: room comes back only after the
 * record of a deletion is written, so shards must not be able to take all of it. */
#include "fs/node/dir/ballast.h"

#include "fs/base/rng.h"
#include "fs/node/dir/owner.h"
#include "fs/node/dir/tree.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* Each last part is a 32nd of the main part, within these bounds. */
#define LAST_BYTES_MIN (16 * KIB)
#define LAST_BYTES_MAX (512 * KIB)
#define RETRIES_MAX 16          /* Of one refused write. */
#define NOISE_BYTES (256 * KIB) /* How much write_noise writes at a time. */

static const char *const last_parts[] = {DIR_BALLAST "-last0", DIR_BALLAST "-last1",
                                         DIR_BALLAST "-last2", DIR_BALLAST "-last3"};
static const char *const spare_inodes[] = {DIR_BALLAST "-inode0", DIR_BALLAST "-inode1",
                                           DIR_BALLAST "-inode2", DIR_BALLAST "-inode3"};

/* Returns whether there was any of it. */
static bool spend_main_part(struct dir *dir)
{
    assert_held(&dir->tidy_lock);

    bool spent = sys_unlink(dir->root, DIR_BALLAST) == 0;

    for (size_t i = 0; i < COUNT_OF(spare_inodes); i++)
        if (sys_unlink(dir->root, spare_inodes[i]) == 0)
            spent = true;
    return spent;
}

static bool spend_a_last_part(struct dir *dir)
{
    assert_held(&dir->tidy_lock);

    for (size_t i = 0; i < COUNT_OF(last_parts); i++)
        if (sys_unlink(dir->root, last_parts[i]) == 0)
            return true;
    return false;
}

bool dir_spend_ballast(struct dir *dir, struct request *request, unsigned retries)
{
    if (retries == RETRIES_MAX)
        return false;

    /* Files that were deleted behind our back hold their space while we keep them open. */
    fdcache_drop(&dir->readers, NULL);

    mutex_lock(&dir->tidy_lock);
    /* There may be room by now without our doing: another thread may have spent the ballast, or
     * have failed to take it, which fills the disk for a moment. */
    bool may_have_room = retries == 0 || request->ballast_tries != dir->ballast_tries;
    request->ballast_tries = dir->ballast_tries;
    dir->meter->refusals++;
    bool spent = spend_main_part(dir);
    if (!spent && !may_have_room && !is_shard(request->name))
        spent = spend_a_last_part(dir);
    if (spent)
        (void)dir_sync_entries(dir->root); /* Some filesystems reuse blocks only after a commit. */
    mutex_unlock(&dir->tidy_lock);
    request_progress(request);
    return spent || may_have_room;
}

/* For a filesystem that cannot allocate. Zeros would take no room on one that compresses. */
static int write_noise(struct request *request, int fd, uint64_t bytes)
{
    uint64_t *noise = mem_zalloc(1, NOISE_BYTES);
    uint64_t state = rng_u64();
    int err = 0;

    for (uint64_t at = 0; at < bytes && !err;) {
        struct iovec part = {noise, min_u64(NOISE_BYTES, bytes - at)};

        for (size_t i = 0; i < NOISE_BYTES / sizeof *noise; i++) {
            state ^= state << 13; /* xorshift64 */
            state ^= state >> 7;
            state ^= state << 17;
            noise[i] = state;
        }
        ssize_t len = sys_write(fd, &part, 1, at);
        if (len < 0)
            err = (int)len;
        else if (len == 0)
            err = -EIO;
        else
            at += (uint64_t)len;

        /* A file server may refuse only now. Syncing in steps also keeps each within the deadline.
         */
        if (!err && (at == bytes || at % (16 * NOISE_BYTES) == 0))
            err = sys_datasync(fd);
        if (!err && request->abandoned)
            err = -ETIMEDOUT;
        request_progress(request);
    }
    sys_uncache(fd, 0, 0);
    free(noise);
    return err;
}

/* Make a new file that takes up `bytes` of the disk. */
static int make_file(struct dir *dir, struct request *request, const char *name, uint64_t bytes)
{
    int fd = sys_open(dir->root, name, O_WRONLY | O_CREAT | O_EXCL | O_NOFOLLOW);
    if (fd < 0)
        return fd;

    int err = dir_give_to_owner(dir, fd);
    if (!err && bytes)
        err = sys_allocate(fd, bytes);
    if (err == -EOPNOTSUPP)
        err = write_noise(request, fd, bytes);
    sys_close(fd);
    if (err)
        (void)sys_unlink(dir->root, name); /* One that stays has the wrong length. */
    return err;
}

/* Make `name` a file of that length. If there is no room for that, it keeps the one that it had. */
static int keep_file(struct dir *dir, struct request *request, const char *name, uint64_t bytes)
{
    struct sys_stat old;

    request_progress(request);
    int err = sys_stat(dir->root, name, &old);
    if (err == -ENOENT)
        return make_file(dir, request, name, bytes);
    if (err || old.bytes == bytes)
        return err;
    err = sys_unlink(dir->root, name);
    if (err)
        return err;
    err = make_file(dir, request, name, bytes);
    if (is_full(err) && old.bytes < bytes)
        (void)make_file(dir, request, name, old.bytes); /* The caller hears that it is not held. */
    return err;
}

/* -ENOSPC if the ballast would take more than half of what the disk says is free. */
static int check_room(struct dir *dir, uint64_t bytes)
{
    uint64_t free_bytes, total_bytes;
    struct sys_stat st;

    int err = sys_stat(dir->root, DIR_BALLAST, &st);
    if (err && err != -ENOENT)
        return err;
    uint64_t held = err ? 0 : st.bytes;
    if (held >= bytes)
        return 0;
    err = sys_space(dir->location, &free_bytes, &total_bytes);
    if (err)
        return err;
    return (free_bytes + held) / 2 < bytes ? -ENOSPC : 0;
}

int dir_keep_ballast(struct dir *dir, struct request *request)
{
    assert_held(&dir->tidy_lock);

    uint64_t last_bytes = min_u64(max_u64(request->bytes / 32, LAST_BYTES_MIN), LAST_BYTES_MAX);

    dir->ballast_tries++;
    int err = check_room(dir, request->bytes);
    /* The last parts come first: if the disk refuses the rest, they are what a deletion needs. */
    for (size_t i = 0; i < COUNT_OF(last_parts) && !err; i++)
        err = keep_file(dir, request, last_parts[i], last_bytes);
    for (size_t i = 0; i < COUNT_OF(spare_inodes) && !err; i++)
        err = keep_file(dir, request, spare_inodes[i], 0);
    if (!err)
        err = keep_file(dir, request, DIR_BALLAST, request->bytes);
    request->len = err ? 0 : (size_t)request->bytes;
    return is_full(err) ? 0 : err;
}
