/* A hash table from non-zero keys to non-zero values. It starts zeroed and has no lock. */
#ifndef FS_BASE_MAP_H
#define FS_BASE_MAP_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct map_entry {
    uint64_t key, value;
};

struct map {
    struct map_entry *slots;
    size_t capacity, count;
};

uint64_t map_get(const struct map *map, uint64_t key);       /* 0 if absent. */
void map_set(struct map *map, uint64_t key, uint64_t value); /* Value 0 removes the key. */
void map_clear(struct map *map);                             /* Frees it, and leaves it empty. */

/* Visit every entry, with *cursor starting at 0. The map must not change meanwhile. */
bool map_next(const struct map *map, size_t *cursor, struct map_entry *out);

#endif
