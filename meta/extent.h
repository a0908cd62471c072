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

/* The same among the rows of the file of `like` that died with it, or else are live as it is. */
int meta_extents_like(struct meta *meta, const struct meta_extent *like, uint64_t from, uint64_t to,
                      struct meta_extent *out, size_t capacity, size_t *count);

/* The file that shows an extent: in the live tree, or else in the newest snapshot that can. -ENOENT
 * if it is known that none does. */
int meta_extent_holder(struct meta *meta, const struct meta_extent *extent, uint64_t *ino);

/* Up to `capacity` live extents of all files, in order of inode and start, from the first after
 * *after (zeroed at first). */
int meta_extents_after(struct meta *meta, const struct meta_extent *after, struct meta_extent *out,
                       size_t capacity, size_t *count);

/* Put `extent` in the place of whatever it overlaps. If it continues the one before it, both in the
 * file and in the segment, that one grows instead. */
int meta_extent_put(struct meta *meta, struct meta_inode *inode, const struct meta_extent *extent);

/* The same for bytes that another extent points at too, which needs format 2. */
int meta_extent_share(struct meta *meta, struct meta_inode *inode,
                      const struct meta_extent *extent);

/* The same for a range that extents of this lifetime cover already, and whose bytes have been
 * copied there, out of a segment that is `shared` or not. No file changes, in any snapshot. */
int meta_extent_move(struct meta *meta, const struct meta_extent *extent, bool shared);

/* These two change one row, which is found by its inode and start. It stays in its segment. They
 * are for merging and reordering extents, which changes no count of live or allocated bytes. */
int meta_extent_update(struct meta *meta, const struct meta_extent *extent);
int meta_extent_delete(struct meta *meta, const struct meta_extent *extent);

/* Whether the two could be one extent. */
bool meta_extent_continues(const struct meta_extent *before, const struct meta_extent *extent);

/* Make [*from, to) a hole, or as much of it as META_EXTENT_BATCH extents cover. *from moves to
 * where that ends. */
int meta_extents_clear(struct meta *meta, struct meta_inode *inode, uint64_t *from, uint64_t to);

/* The same for bytes that the inode's row, as it is stored, has given up already. This stores
 * `allocated` itself, and is no change of the file. */
int meta_extents_trim(struct meta *meta, struct meta_inode *inode, uint64_t *from, uint64_t to);

#endif
