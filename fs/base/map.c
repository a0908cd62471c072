/* Open addressing: a key lies in the first free slot from its hash on. Key 0 marks a free slot, and
 * the capacity is a power of two. */
#include "fs/base/map.h"

#include "fs/base/util.h"

#include <stdlib.h>

static size_t home_slot(const struct map *map, uint64_t key)
{
    key = (key ^ key >> 32) * UINT64_C(0x9e3779b97f4a7c15);
    return (size_t)(key >> 32) & (map->capacity - 1);
}

static size_t find_slot(const struct map *map, uint64_t key)
{
    size_t i = home_slot(map, key);
    while (map->slots[i].key && map->slots[i].key != key)
        i = (i + 1) & (map->capacity - 1);
    return i;
}

uint64_t map_get(const struct map *map, uint64_t key)
{
    return map->count ? map->slots[find_slot(map, key)].value : 0;
}

static void grow(struct map *map)
{
    struct map old = *map;
    struct map_entry entry;

    map->capacity = old.capacity ? 2 * old.capacity : 16;
    map->slots = mem_zalloc(map->capacity, sizeof *map->slots);
    for (size_t cursor = 0; map_next(&old, &cursor, &entry);)
        map->slots[find_slot(map, entry.key)] = entry;
    free(old.slots);
}

/* Entries after the hole move back into it, so that no probe stops short of them. */
static void remove_slot(struct map *map, size_t hole)
{
    size_t mask = map->capacity - 1;

    for (size_t i = (hole + 1) & mask; map->slots[i].key; i = (i + 1) & mask) {
        if (((i - home_slot(map, map->slots[i].key)) & mask) >= ((i - hole) & mask)) {
            map->slots[hole] = map->slots[i];
            hole = i;
        }
    }
    map->slots[hole] = (struct map_entry){0, 0};
    map->count--;
}

void map_set(struct map *map, uint64_t key, uint64_t value)
{
    if (!value) {
        if (map_get(map, key))
            remove_slot(map, find_slot(map, key));
        return;
    }
    if (4 * map->count >= 3 * map->capacity)
        grow(map);
    struct map_entry *slot = &map->slots[find_slot(map, key)];
    if (!slot->key)
        map->count++;
    *slot = (struct map_entry){key, value};
}

void map_clear(struct map *map)
{
    free(map->slots);
    *map = (struct map){0};
}

bool map_next(const struct map *map, size_t *cursor, struct map_entry *out)
{
    while (*cursor < map->capacity) {
        *out = map->slots[(*cursor)++];
        if (out->key)
            return true;
    }
    return false;
}
