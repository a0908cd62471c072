/* Decoding a lost data shard ahead of a sequential reader. */
#ifndef FS_SEGMENT_DEGRADED_H
#define FS_SEGMENT_DEGRADED_H

#include "fs/segment/cache.h"
#include "fs/segment/segment.h"

/* For cache_prefetch. It queues each shard for one of the decoders' threads. */
struct decoder degraded_decoder(struct segment_io *segments);

#endif
