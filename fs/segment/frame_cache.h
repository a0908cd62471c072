/* The last few plain frames of which programs have read only a part, since the rest is likely to be
 * wanted next. It has a lock of its own. */
#ifndef FS_SEGMENT_FRAME_CACHE_H
#define FS_SEGMENT_FRAME_CACHE_H

#include "fs/base/buf.h"
#include "fs/format/layout.h"

struct frame_cache;

struct frame_cache *frame_cache_new(void);
void frame_cache_free(struct frame_cache *cache);

/* A reference to the frame's plain bytes, or NULL. */
struct buf *frame_cache_get(struct frame_cache *cache, const struct segment *segment,
                            uint32_t index);

/* Takes a reference of its own. Nobody changes `plain` afterwards. */
void frame_cache_put(struct frame_cache *cache, const struct segment *segment, uint32_t index,
                     struct buf *plain);

#endif
