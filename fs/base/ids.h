/* Sets of ids that mostly come in runs, such as those of segments or inodes. Both kinds start
 * zeroed and have no lock. */
#ifndef FS_BASE_IDS_H
#define FS_BASE_IDS_H

#include "fs/base/map.h"

/* For asking about single ids. One in a run takes less than a byte. */
struct id_set {
    struct map words; /* A bit for each of 64 ids in a row. */
    uint64_t count;
};

/* These two return whether the set has changed. */
bool id_set_add(struct id_set *set, uint64_t id);
bool id_set_remove(struct id_set *set, uint64_t id);
bool id_set_has(const struct id_set *set, uint64_t id);
void id_set_clear(struct id_set *set); /* Frees it, and leaves it empty. */

struct id_range {
    uint64_t first, last;
};

/* For going through ids in order. */
struct id_ranges {
    struct id_range *at;
    size_t count;
};

void id_ranges_add(struct id_ranges *ranges, uint64_t first, uint64_t last);

/* Cover all ids of the set. Short gaps between them are covered too. */
void id_ranges_add_set(struct id_ranges *ranges, const struct id_set *set);

/* Sort them, and join those that touch or overlap. */
void id_ranges_sort(struct id_ranges *ranges);
void id_ranges_clear(struct id_ranges *ranges);

/* Gives the ids of a set in rising order. The set must not change until it is closed. */
struct id_cursor {
    const struct id_set *set;
    struct id_ranges left;
    size_t range;
};

struct id_cursor id_cursor_open(const struct id_set *set);
bool id_cursor_next(struct id_cursor *cursor, uint64_t *id); /* False at the end. */
void id_cursor_close(struct id_cursor *cursor);

#endif
