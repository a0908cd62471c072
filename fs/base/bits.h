/* Sets of up to 64 small numbers, each held as the bits of one word. */
#ifndef FS_BASE_BITS_H
#define FS_BASE_BITS_H

#include <stdbool.h>
#include <stdint.h>

#define BIT(i) (UINT64_C(1) << (i))

/* Visit each bit of a set, such as one of slots or of shards. The set is evaluated once. */
#define FOR_EACH_BIT(i, set)                                                                       \
    for (uint64_t i##_left = (set), (i) = 0;                                                       \
         i##_left && ((i) = (uint64_t)__builtin_ctzll(i##_left), true); i##_left &= i##_left - 1)

static inline unsigned bit_count(uint64_t set)
{
    return (unsigned)__builtin_popcountll(set);
}

/* For these two, the set is not empty. */
static inline unsigned lowest_bit(uint64_t set)
{
    return (unsigned)__builtin_ctzll(set);
}

static inline unsigned highest_bit(uint64_t set)
{
    return 63 - (unsigned)__builtin_clzll(set);
}

static inline uint64_t low_bits(unsigned count)
{
    return count >= 64 ? UINT64_MAX : BIT(count) - 1;
}

#endif
