#include "fs/base/buf.h"

#include "fs/base/budget.h"
#include "fs/base/util.h"

#include <malloc.h>
#include <stdlib.h>
#include <sys/mman.h>

/* Faulting in fresh pages costs more than coding them, so large buffers are kept for reuse. */
#define LARGE_BYTES (256 * KIB)
#define HUGE_PAGE_BYTES (2 * MIB)
#define SPARE_BYTES (112 * MIB) /* Enough for a segment of long shards, and its parity. */
#define SPARE_SLOTS 64
#define UNTRIMMED_BYTES_MAX (32 * MIB)

static struct mutex spare_lock = MUTEX_INITIALIZER(LOCK_LEAF);
static struct buf *spares[SPARE_SLOTS]; /* Oldest first. */
static size_t spare_count, spare_bytes;
static size_t spare_limit = SPARE_BYTES;
static size_t used_bytes;                /* In large buffers that are not spare. */
static _Atomic uint64_t untrimmed_bytes; /* Of short buffers, freed since the heap was trimmed. */

static struct buf *remove_spare(size_t i)
{
    struct buf *buf = spares[i];

    spare_bytes -= buf->capacity; // NOLINT(clang-analyzer-unix.Malloc): no two slots are equal.
    for (spare_count--; i < spare_count; i++)
        spares[i] = spares[i + 1];
    return buf;
}

static uint8_t *allocate(size_t capacity)
{
    void *data;

    if (capacity < LARGE_BYTES) {
        if (posix_memalign(&data, BUF_ALIGN, capacity))
            die("out of memory");
        return data;
    }
    /* Huge pages make direct I/O much cheaper, and need a boundary of their own size. */
    uint8_t *wide = mmap(NULL, capacity + HUGE_PAGE_BYTES, PROT_READ | PROT_WRITE,
                         MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (wide == MAP_FAILED)
        die("out of memory");
    size_t skip = round_up((uintptr_t)wide, HUGE_PAGE_BYTES) - (uintptr_t)wide;
    data = wide + skip;
    if ((skip && munmap(wide, skip)) || munmap(wide + skip + capacity, HUGE_PAGE_BYTES - skip))
        die("munmap failed");
    (void)madvise(data, capacity, MADV_HUGEPAGE); /* Only a hint. */
    return data;
}

static void destroy(struct buf *buf)
{
    if (buf->capacity < LARGE_BYTES) {
        untrimmed_bytes += buf->capacity;
        free(buf->data);
    } else if (munmap(buf->data, buf->capacity)) {
        die("munmap failed");
    }
    free(buf);
}

/* A spare buffer of that capacity, or NULL if the caller has to allocate one. Spares must not carry
 * the daemon past its budget, so some may go to make room for that. */
static struct buf *reuse(size_t capacity)
{
    struct buf *buf = NULL;

    mutex_lock(&spare_lock);
    for (size_t i = spare_count; i-- > 0 && !buf;)
        if (spares[i]->capacity == capacity)
            buf = remove_spare(i);
    used_bytes += capacity;
    while (spare_count > 0 && used_bytes + spare_bytes > BUDGET_BYTES)
        destroy(remove_spare(0));
    mutex_unlock(&spare_lock);
    return buf;
}

/* Keep a large buffer that nobody uses any more, in place of the oldest spares. */
static void keep_as_spare(struct buf *buf)
{
    mutex_lock(&spare_lock);
    used_bytes -= buf->capacity;
    if (buf->capacity > spare_limit) {
        mutex_unlock(&spare_lock);
        destroy(buf);
        return;
    }
    while (spare_count == SPARE_SLOTS || spare_bytes + buf->capacity > spare_limit)
        destroy(remove_spare(0));
    spares[spare_count++] = buf;
    spare_bytes += buf->capacity;
    mutex_unlock(&spare_lock);
}

static void trim_heap(void)
{
    untrimmed_bytes = 0;
#ifdef __GLIBC__
    (void)malloc_trim(0); /* It tells only whether there was anything to give. */
#endif
}

void buf_trim_heap(void)
{
    if (untrimmed_bytes > UNTRIMMED_BYTES_MAX)
        trim_heap();
}

void buf_free_spares(void)
{
    trim_heap();
    mutex_lock(&spare_lock);
    while (spare_count > 0)
        destroy(remove_spare(0));
    mutex_unlock(&spare_lock);
}

void buf_allow_spares(size_t bytes)
{
    mutex_lock(&spare_lock);
    spare_limit = max_u64(bytes, SPARE_BYTES);
    while (spare_count > 0 && spare_bytes > spare_limit)
        destroy(remove_spare(0));
    mutex_unlock(&spare_lock);
}

struct buf *buf_new(size_t len)
{
    size_t unit = len >= LARGE_BYTES ? LARGE_BYTES : BUF_ALIGN;
    size_t capacity = round_up(len ? len : 1, unit);
    struct buf *buf = capacity >= LARGE_BYTES ? reuse(capacity) : NULL;

    if (!buf) {
        buf = mem_zalloc(1, sizeof *buf);
        buf->data = allocate(capacity);
        buf->capacity = capacity;
    }
    buf->refs = 1;
    return buf;
}

struct buf *buf_ref(struct buf *buf)
{
    buf->refs++;
    return buf;
}

void buf_unref(struct buf *buf)
{
    if (!buf || --buf->refs)
        return;
    if (buf->capacity < LARGE_BYTES)
        destroy(buf);
    else
        keep_as_spare(buf);
}
