/* Making and freeing what an open volume needs in order to read and write shards. */
#include "fs/segment/segment.h"

#include "fs/base/pool.h"
#include "fs/base/util.h"
#include "fs/format/codes.h"
#include "fs/members/table.h"
#include "fs/segment/cache.h"
#include "fs/segment/frame_cache.h"
#include "fs/segment/plain.h"
#include "fs/segment/private.h"

#include <stdlib.h>

#define DECODERS 2 /* The threads that decode lost shards for sequential readers. */

int segment_io_open(struct members *members, struct codes *codes, bool inline_work,
                    struct segment_io **out)
{
    struct segment_io *segments = mem_zalloc(1, sizeof *segments);

    *out = segments;
    segments->members = members;
    segments->codes = codes;
    segments->frames = frame_cache_new();
    mutex_init(&segments->bad_frames_lock, LOCK_LEAF);
    int err = cache_open(members, inline_work, &segments->cache);
    return err ? err : pool_open("decode", inline_work ? 0 : DECODERS, &segments->decoders);
}

void segment_io_close(struct segment_io *segments)
{
    pool_close(segments->decoders);
    cache_close(segments->cache);
    frame_cache_free(segments->frames);
    map_clear(&segments->bad_frames);
    free(segments);
}

void segment_io_forget(struct segment_io *segments, uint64_t segment)
{
    cache_forget(segments->cache, segment);
    plain_forget_bad_frames(segments, segment);
}

void segment_io_notice_failures(struct segment_io *segments)
{
    cache_notice_failures(segments->cache);
}
