/* A short list of open files for each cache. All caches of the process share one budget of
 * descriptors, so that a volume of many nodes does not run out of them. */
#include "fs/node/dir/fdcache.h"

#include "fs/base/clock.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>

#define SHARED_BUDGET_MAX 384

/* Left for the volume file, the nodes' directories and running requests. */
#define OTHER_DESCRIPTORS 128

#define OWN_BUDGET 1 /* What each cache may keep even when the shared budget is spent. */

static atomic_uint cached_files; /* In all caches together. */

/* How many files all caches together may keep. The limit can be lowered while we run. */
static uint64_t shared_budget(void)
{
    struct rlimit limit;

    if (getrlimit(RLIMIT_NOFILE, &limit))
        return 0;
    return min_u64(sub_or_0(limit.rlim_cur, OTHER_DESCRIPTORS) / 2, SHARED_BUDGET_MAX);
}

int open_file_new(int parent, const char *leaf, int flags, struct open_file **out)
{
    int fd = sys_open(parent, leaf, flags | O_NOFOLLOW);
    if (fd < 0)
        return fd == -ELOOP || fd == -ENXIO || fd == -EISDIR ? -EBADMSG : fd;

    struct open_file *file = mem_zalloc(1, sizeof *file);
    file->fd = fd;
    file->refs = 1;
    file->opened_ms = clock_ms();

    int err = sys_stat(fd, "", &file->opened);
    if (!err && file->opened.kind != SYS_FILE)
        err = -EBADMSG;
    if (!err) {
        file->direct = !sys_direct(fd, true);
        err = file->direct ? 0 : sys_direct(fd, false);
    }
    if (err)
        open_file_unref(file);
    else
        *out = file;
    return err;
}

void open_file_unref(struct open_file *file)
{
    if (!file || --file->refs)
        return;
    sys_close(file->fd);
    free(file);
}

void fdcache_init(struct fdcache *cache, unsigned limit, uint64_t life_ms)
{
    mutex_init(&cache->lock, LOCK_DIR_FDCACHE);
    cache->limit = limit;
    cache->life_ms = life_ms;
}

/* The caller gets the cache's reference, and drops it after unlocking, since closing a file may
 * be slow. */
static struct open_file *remove_slot(struct fdcache *cache, unsigned slot)
{
    assert_held(&cache->lock);

    struct open_file *file = cache->files[slot];

    cache->count--;
    for (; slot < cache->count; slot++)
        cache->files[slot] = cache->files[slot + 1];
    cached_files--;
    return file;
}

/* -1 if no file of that name is cached. */
static int find_slot(const struct fdcache *cache, const char *name)
{
    assert_held(&cache->lock);

    int slot = (int)cache->count - 1;

    while (slot >= 0 && strcmp(cache->files[slot]->name, name) != 0)
        slot--;
    return slot;
}

static bool expired(const struct fdcache *cache, const struct open_file *file)
{
    return clock_ms() - file->opened_ms >= cache->life_ms;
}

struct open_file *fdcache_get(struct fdcache *cache, const char *name)
{
    struct open_file *file = NULL;

    mutex_lock(&cache->lock);
    int slot = find_slot(cache, name);
    if (slot >= 0 && !expired(cache, cache->files[slot])) {
        file = cache->files[slot];
        file->refs++;
    }
    mutex_unlock(&cache->lock);
    return file;
}

void fdcache_add(struct fdcache *cache, const char *name, struct open_file *file, unsigned drops)
{
    struct open_file *evicted = NULL;
    uint64_t budget = shared_budget();

    memcpy(file->name, name, strlen(name) + 1);
    mutex_lock(&cache->lock);
    if (cache->drops == drops) {
        int slot = find_slot(cache, name);
        bool full =
            cache->count == cache->limit || (cache->count >= OWN_BUDGET && cached_files >= budget);

        if (slot >= 0)
            evicted = remove_slot(cache, (unsigned)slot);
        else if (full)
            evicted = remove_slot(cache, 0); /* The oldest. */
        cache->files[cache->count++] = file;
        cached_files++;
        file->refs++;
    }
    mutex_unlock(&cache->lock);
    open_file_unref(evicted);
}

enum drop {
    DROP_NAMED, /* The file of that name, or all for NULL. */
    DROP_EXPIRED,
};

static bool is_to_drop(const struct fdcache *cache, const struct open_file *file, const char *name,
                       enum drop which)
{
    if (which == DROP_EXPIRED)
        return expired(cache, file);
    return !name || !strcmp(file->name, name);
}

static void drop_where(struct fdcache *cache, const char *name, enum drop which)
{
    struct open_file *dropped[FDCACHE_SLOTS];
    unsigned count = 0;

    mutex_lock(&cache->lock);
    if (which == DROP_NAMED)
        cache->drops++;
    for (unsigned slot = cache->count; slot-- > 0;) {
        const struct open_file *file = cache->files[slot];

        if (is_to_drop(cache, file, name, which))
            dropped[count++] = remove_slot(cache, slot);
    }
    mutex_unlock(&cache->lock);
    while (count)
        open_file_unref(dropped[--count]);
}

void fdcache_drop(struct fdcache *cache, const char *name)
{
    drop_where(cache, name, DROP_NAMED);
}

void fdcache_expire(struct fdcache *cache)
{
    drop_where(cache, NULL, DROP_EXPIRED);
}
