/* Arithmetic, allocation and threads that every layer of fs uses. */
#ifndef FS_BASE_UTIL_H
#define FS_BASE_UTIL_H

#include "fs/base/bits.h"
#include "fs/base/die.h"
#include "fs/base/lock.h"

#include <pthread.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define KIB UINT64_C(1024)
#define MIB (1024 * KIB)
#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

static inline uint64_t min_u64(uint64_t a, uint64_t b)
{
    return a < b ? a : b;
}

static inline uint64_t max_u64(uint64_t a, uint64_t b)
{
    return a > b ? a : b;
}

/* One to one, and every bit of the result depends on every bit of z. */
static inline uint64_t mix_u64(uint64_t z)
{
    z = (z ^ z >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    z = (z ^ z >> 27) * UINT64_C(0x94d049bb133111eb);
    return z ^ z >> 31;
}

/* a - b, or 0 if b is larger. */
static inline uint64_t sub_or_0(uint64_t a, uint64_t b)
{
    return a > b ? a - b : 0;
}

static inline uint64_t div_up(uint64_t value, uint64_t unit)
{
    return value / unit + (value % unit != 0);
}

static inline uint64_t round_up(uint64_t value, uint64_t unit)
{
    return div_up(value, unit) * unit;
}

/* These never return NULL: they die instead. Bound a size that came from a node first. */
void *mem_zalloc(size_t count, size_t size) __attribute__((returns_nonnull));
void *mem_resize(void *old, size_t count, size_t size) __attribute__((returns_nonnull));
char *mem_printf(const char *format, ...) __attribute__((format(printf, 1, 2), returns_nonnull));

/* Make room for element `count` of an array that has only ever grown through this call. */
void *mem_grow(void *array, size_t count, size_t size) __attribute__((returns_nonnull));

/* Start a thread with all signals blocked. */
int thread_start(pthread_t *thread, const char *name, void *(*run)(void *), void *arg);
void thread_join(pthread_t thread);

#endif
