/* Counted, page-aligned buffers. A request to a hung node outlives the caller that gave up on it,
 * so whatever a node reads or writes lives in one of these. */
#ifndef FS_BASE_BUF_H
#define FS_BASE_BUF_H

#include <stdatomic.h>
#include <stddef.h>
#include <stdint.h>

#define BUF_ALIGN ((size_t)4096)

struct buf {
    uint8_t *data; /* Not cleared. */
    size_t capacity;
    atomic_uint refs;
};

struct slice {
    struct buf *buf;
    size_t offset, len;
};

struct buf *buf_new(size_t len) __attribute__((returns_nonnull));
struct buf *buf_ref(struct buf *buf);
void buf_unref(struct buf *buf); /* Takes NULL. */

/* The C library keeps the memory of short buffers. Give it back to the system, if there is much. */
void buf_trim_heap(void);

/* Give all of that back, and the large buffers that are kept for reuse. */
void buf_free_spares(void);

/* Keep up to this many bytes of freed buffers for reuse, if that is more than usual. 0 goes back to
 * the usual amount, and frees the rest. */
void buf_allow_spares(size_t bytes);

static inline uint8_t *slice_data(struct slice slice)
{
    return slice.buf->data + slice.offset;
}

#endif
