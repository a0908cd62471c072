/* Making and freeing what an open volume needs in order to read and write shards. */
#include "fs/segment/segment.h"

#include "fs/base/util.h"
#include "fs/format/codes.h"
#include "fs/members/table.h"
#include "fs/segment/cache.h"
#include "fs/segment/private.h"

#include <stdlib.h>

int segment_io_open(struct members *members, struct codes *codes, bool inline_work,
                    struct segment_io **out)
{
    struct segment_io *segments = mem_zalloc(1, sizeof *segments);

    *out = segments;
    segments->members = members;
    segments->codes = codes;
    return cache_open(segments, inline_work, &segments->cache);
}

void segment_io_close(struct segment_io *segments)
{
    cache_close(segments->cache);
    free(segments);
}

void segment_io_forget(struct segment_io *segments, uint64_t segment)
{
    cache_forget(segments->cache, segment);
}
