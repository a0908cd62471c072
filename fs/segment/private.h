/* The state of this folder. It needs no lock: the pointers are fixed, and the cache has its own. */
#ifndef FS_SEGMENT_PRIVATE_H
#define FS_SEGMENT_PRIVATE_H

#include "fs/base/pool.h"
#include "fs/format/codes.h"
#include "fs/members/table.h"
#include "fs/segment/cache.h"

struct segment_io {
    struct members *members;
    struct codes *codes;
    struct cache *cache;
    struct pool *decoders; /* See degraded.c. */
};

#endif
