/* What differs between two views of the tree. No file data is read. */
#ifndef META_COMPARE_H
#define META_COMPARE_H

#include "meta/extent.h"

/* Set the two views, in any order, and zero the rest. */
struct meta_change_cursor {
    uint64_t one_view, other_view;
    bool past, done;
    uint64_t died, born, ino; /* Of the last row that was visited. */
};

/* Visit some more of the inodes that may differ, by their live numbers, and perhaps more than once.
 * The tree may change between calls. -ESTALE if one of the snapshots has been deleted. */
int meta_changed_inodes(struct meta *meta, struct meta_change_cursor *cursor,
                        void (*visit)(void *arg, uint64_t ino), void *arg);

#define META_DIFFERENCES_MAX (4 * META_EXTENT_BATCH + 1)

struct meta_differences {
    size_t count;
    struct meta_extent ranges[META_DIFFERENCES_MAX]; /* In order. A hole has segment 0. */
};

/* Where one inode holds other bytes in `after` than in `before`, each as far as its size says, and
 * what `after` has there. This does a batch from *from on, and moves that; it has passed both sizes
 * at the end. Bytes that were written again count as other bytes. */
int meta_compare_extents(struct meta *meta, const struct meta_inode *before,
                         const struct meta_inode *after, uint64_t *from,
                         struct meta_differences *out);

#endif
