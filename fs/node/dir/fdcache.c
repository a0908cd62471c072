#include "fs/node/dir/fdcache.h"

#include "fs/base/clock.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>

#define SHARED_BUDGET_MAX 384
#define OTHER_DESCRIPTORS                                                                          \
    128              /* For the volume file, the nodes' directories and running requests. */
#define OWN_BUDGET 1 /* What each cache may keep even when the shared budget is spent. */

static atomic_uint cached_files;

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

/* With the lock. The caller lets go of the file after unlocking, since closing it may be slow. */
static struct open_file *take(struct fdcache *cache, unsigned slot)
{
    struct open_file *file = cache->files[slot];

    for (cache->count--; slot < cache->count; slot++)
        cache->files[slot] = cache->files[slot + 1];
    cached_files--;
    return file;
}

static int find(const struct fdcache *cache, const char *name)
{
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
    int slot = find(cache, name);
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
        int slot = find(cache, name);
        bool full =
            cache->count == cache->limit || (cache->count >= OWN_BUDGET && cached_files >= budget);

        if (slot >= 0 || full)
            evicted = take(cache, slot >= 0 ? (unsigned)slot : 0);
        cache->files[cache->count++] = file;
        cached_files++;
        file->refs++;
    }
    mutex_unlock(&cache->lock);
    open_file_unref(evicted);
}

static void drop_where(struct fdcache *cache, const char *name, bool only_expired)
{
    struct open_file *dropped[FDCACHE_SLOTS];
    unsigned count = 0;

    mutex_lock(&cache->lock);
    cache->drops += !only_expired;
    for (unsigned slot = cache->count; slot-- > 0;) {
        const struct open_file *file = cache->files[slot];

        if (only_expired ? expired(cache, file) : !name || !strcmp(file->name, name))
            dropped[count++] = take(cache, slot);
    }
    mutex_unlock(&cache->lock);
    while (count)
        open_file_unref(dropped[--count]);
}

void fdcache_drop(struct fdcache *cache, const char *name)
{
    drop_where(cache, name, false);
}

void fdcache_expire(struct fdcache *cache)
{
    drop_where(cache, NULL, true);
}
