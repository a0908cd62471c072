/* Single rows of the tables `extent` and `past_extent`, and lists of them. Nothing here counts a
 * segment's live bytes. Private to this folder, and called after past_load. */
#ifndef META_EXTENT_ROW_H
#define META_EXTENT_ROW_H

#include "meta/segment.h"
#include "meta/sql.h"

#define SELECT_EXTENT "SELECT ino, start, length, segment, segment_start"
#define SELECT_PAST_EXTENT SELECT_EXTENT ", born, died FROM past_extent"

#define EXTENT_CLASS_MAX 15

/* A query of the live table, with `born` unless that is 0 in all rows. */
#define LIVE_EXTENTS(meta, rest)                                                                   \
    ((meta)->past.now ? SELECT_EXTENT ", born FROM extent " rest                                   \
                      : SELECT_EXTENT " FROM extent " rest)

struct extent_list {
    struct meta_extent *out;
    size_t capacity, count;
};

/* A row callback for those queries, which stops once its struct extent_list is full. */
int extent_row_take(sqlite3_stmt *stmt, void *arg);

static inline uint64_t extent_end(const struct meta_extent *extent)
{
    return extent->start + extent->length;
}

/* The least c for which it is at most 16^c long. */
unsigned extent_class(const struct meta_extent *extent);

/* These go to the table that its `died` says. */
int extent_row_insert(struct meta *meta, const struct meta_extent *extent);
int extent_row_delete(struct meta *meta, const struct meta_extent *extent);

/* Keep its start. Length 0 deletes it. */
int extent_row_resize(struct meta *meta, const struct meta_extent *extent, uint64_t length);

/* Which past extents a search is for: those born by one number, that died between two others. */
struct extent_lifetime {
    uint64_t born_by, died_from, died_by;
};

/* Add the file's past extents that overlap [from, to) to a list that is in order of start, and keep
 * the first that fit. No two of them may overlap each other. */
int extent_rows_merge_past(struct meta *meta, uint64_t ino, struct extent_lifetime lifetime,
                           uint64_t from, uint64_t to, struct extent_list *list);

#endif
