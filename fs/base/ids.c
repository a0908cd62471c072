/* A set is a hash table of bitmaps, and has no order of its own. Ranges give it one. */
#include "fs/base/ids.h"

#include "fs/base/util.h"

#include <stdlib.h>

/* A map takes no key 0. */
static uint64_t key_of(uint64_t id)
{
    return id / 64 + 1;
}

bool id_set_has(const struct id_set *set, uint64_t id)
{
    return map_get(&set->words, key_of(id)) & BIT(id % 64);
}

bool id_set_add(struct id_set *set, uint64_t id)
{
    uint64_t word = map_get(&set->words, key_of(id));

    if (word & BIT(id % 64))
        return false;
    map_set(&set->words, key_of(id), word | BIT(id % 64));
    set->count++;
    return true;
}

bool id_set_remove(struct id_set *set, uint64_t id)
{
    uint64_t word = map_get(&set->words, key_of(id));

    if (!(word & BIT(id % 64)))
        return false;
    map_set(&set->words, key_of(id), word & ~BIT(id % 64));
    set->count--;
    if (set->count == 0)
        id_set_clear(set); /* A map never shrinks. */
    return true;
}

void id_set_clear(struct id_set *set)
{
    map_clear(&set->words);
    set->count = 0;
}

void id_ranges_add(struct id_ranges *ranges, uint64_t first, uint64_t last)
{
    ranges->at = mem_grow(ranges->at, ranges->count, sizeof *ranges->at);
    ranges->at[ranges->count++] = (struct id_range){first, last};
}

void id_ranges_add_set(struct id_ranges *ranges, const struct id_set *set)
{
    struct map_entry entry;

    for (size_t cursor = 0; map_next(&set->words, &cursor, &entry);) {
        uint64_t base = (entry.key - 1) * 64;
        id_ranges_add(ranges, base + lowest_bit(entry.value), base + highest_bit(entry.value));
    }
}

static int by_first(const void *a, const void *b)
{
    const struct id_range *x = a, *y = b;

    if (x->first == y->first)
        return 0;
    return x->first < y->first ? -1 : 1;
}

void id_ranges_sort(struct id_ranges *ranges)
{
    size_t kept = 1;

    if (ranges->count == 0)
        return;
    qsort(ranges->at, ranges->count, sizeof *ranges->at, by_first);
    for (size_t i = 1; i < ranges->count; i++) {
        struct id_range *before = &ranges->at[kept - 1], next = ranges->at[i];

        if (sub_or_0(next.first, 1) <= before->last)
            before->last = max_u64(before->last, next.last);
        else
            ranges->at[kept++] = next;
    }
    ranges->count = kept;
}

void id_ranges_clear(struct id_ranges *ranges)
{
    free(ranges->at);
    *ranges = (struct id_ranges){0};
}

struct id_cursor id_cursor_open(const struct id_set *set)
{
    struct id_cursor cursor = {.set = set};

    id_ranges_add_set(&cursor.left, set);
    id_ranges_sort(&cursor.left);
    return cursor;
}

bool id_cursor_next(struct id_cursor *cursor, uint64_t *id)
{
    while (cursor->range < cursor->left.count) {
        struct id_range *range = &cursor->left.at[cursor->range];

        *id = range->first;
        if (range->first == range->last)
            cursor->range++;
        else
            range->first++;
        if (id_set_has(cursor->set, *id))
            return true;
    }
    return false;
}

void id_cursor_close(struct id_cursor *cursor)
{
    id_ranges_clear(&cursor->left);
}
