/* Going through the rows of segments, or of their extents. Visitors run with no lock held, and a
 * non-zero result of theirs ends the walk and is returned. A long walk can be cancelled. */
#ifndef FS_HEAL_WALK_H
#define FS_HEAL_WALK_H

#include "fs/base/ids.h"
#include "fs/format/layout.h"
#include "fs/heal/heal.h"
#include "fs/store/census.h"
#include "meta/segment.h"

/* `segment` is NULL if the row has no layout: it is unsealed, or damaged. */
typedef int walk_visitor(void *arg, const struct meta_segment *row, const struct segment *segment);

/* These three go in order of id: over all rows above `after`, those of them in some ranges, which
 * are sorted first, or those whose shards lie in one directory. */
int walk_segments(struct heal *heal, uint64_t after, walk_visitor *visit, void *arg);
int walk_ranges(struct heal *heal, struct id_ranges *ranges, uint64_t after, walk_visitor *visit,
                void *arg);
int walk_directory(struct heal *heal, unsigned directory, walk_visitor *visit, void *arg);

int walk_extents(struct heal *heal, uint64_t segment,
                 int (*visit)(void *arg, const struct meta_extent *extent), void *arg);

/* Add the ids of all rows of a kind other than META_SEGMENT_DATA. Those are few, and far apart. */
int walk_add_kind(struct heal *heal, enum meta_segment_kind kind, struct id_ranges *out);

/* The census's classes, which stand in for a walk on a large volume. The caller gives `out` to
 * census_view_free. */
void walk_copy_census(struct heal *heal, struct census_view *out);

#endif
