/* The state of this folder. The pointers are fixed, and the caches have locks of their own. */
#ifndef FS_SEGMENT_PRIVATE_H
#define FS_SEGMENT_PRIVATE_H

#include "fs/base/lock.h"
#include "fs/base/map.h"
#include "fs/base/pool.h"
#include "fs/format/codes.h"
#include "fs/members/table.h"
#include "fs/segment/cache.h"
#include "fs/segment/frame_cache.h"

struct segment_io {
    struct members *members;
    struct codes *codes;
    struct cache *cache;
    struct pool *decoders; /* See degraded.c. */
    struct frame_cache *frames;
    atomic_uint level; /* See plain_set_level. */

    struct mutex bad_frames_lock;
    struct map bad_frames; /* Under that lock: the segments in which a frame has failed. */
};

#endif
