/* Open files of one directory node, so that a small read or append need not walk its path. */
#ifndef FS_NODE_DIR_FDCACHE_H
#define FS_NODE_DIR_FDCACHE_H

#include "fs/base/util.h"
#include "fs/node/sys.h"
#include "fs/node/types.h"

#include <stdatomic.h>

#define FDCACHE_SLOTS 64

struct open_file {
    int fd;
    atomic_bool direct;     /* O_DIRECT is on. */
    struct sys_stat opened; /* As it was then. */

    char name[NODE_NAME_BYTES];
    uint64_t opened_ms;
    atomic_uint refs;
};

struct fdcache {
    struct mutex lock;
    struct open_file *files[FDCACHE_SLOTS]; /* Oldest first. */
    unsigned count, limit;
    uint64_t life_ms;
    atomic_uint drops; /* Counts the calls of fdcache_drop. See fdcache_add. */
};

/* Opens one name in directory `parent`, for direct I/O if the filesystem allows it. -EBADMSG if it
 * is not a regular file. */
int open_file_new(int parent, const char *leaf, int flags, struct open_file **out);
void open_file_unref(struct open_file *file); /* Takes NULL. */

/* A file is forgotten `life_ms` after it was opened, so that its name is looked up again. */
void fdcache_init(struct fdcache *cache, unsigned limit, uint64_t life_ms);

/* A reference to the file, or NULL. */
struct open_file *fdcache_get(struct fdcache *cache, const char *name);

/* `drops` is cache->drops from before the file was opened. If that has moved, another thread may
 * have replaced or removed the file meanwhile, and it is not cached. */
void fdcache_add(struct fdcache *cache, const char *name, struct open_file *file, unsigned drops);

void fdcache_drop(struct fdcache *cache, const char *name); /* NULL drops all. */
void fdcache_expire(struct fdcache *cache);

#endif
