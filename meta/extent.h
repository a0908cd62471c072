/* Where a file's bytes lie. What changes extents keeps each segment's live bytes in step, and also
 * inode->allocated, which the caller then stores. */
#ifndef META_EXTENT_H
#define META_EXTENT_H

#include "meta/inode.h"
#include "meta/segment.h"

#define META_EXTENT_BATCH 256

/* The first `capacity` extents that overlap [from, to), whole and in order. */
int meta_extents(struct meta *meta, uint64_t ino, uint64_t from, uint64_t to,
                 struct meta_extent *out, size_t capacity, size_t *count);

/* Up to `capacity` extents of all files, in order of inode and start, from the first after *after
 * (zeroed at first). */
int meta_extents_after(struct meta *meta, const struct meta_extent *after, struct meta_extent *out,
                       size_t capacity, size_t *count);

/* Put `extent` in the place of whatever it overlaps. If it continues the one before it, both in the
 * file and in the segment, that one grows instead. */
int meta_extent_put(struct meta *meta, struct meta_inode *inode, const struct meta_extent *extent);

/* The same for a range that extents cover already, and whose bytes have been copied there. The file
 * holds as much as before, so its inode needs no change. */
int meta_extent_move(struct meta *meta, const struct meta_extent *extent);

/* These two change one row, which is found by its inode and start. It stays in its segment. They
 * are for merging and reordering extents, which changes no count of live or allocated bytes. */
int meta_extent_update(struct meta *meta, const struct meta_extent *extent);
int meta_extent_delete(struct meta *meta, const struct meta_extent *extent);

/* Whether the two could be one extent. */
bool meta_extent_continues(const struct meta_extent *before, const struct meta_extent *extent);

/* Make [*from, to) a hole, or as much of it as META_EXTENT_BATCH extents cover. *from moves to
 * where that ends. */
int meta_extents_clear(struct meta *meta, struct meta_inode *inode, uint64_t *from, uint64_t to);

#endif
