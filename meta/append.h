/* The rows of a write to a file. A program that appends a few bytes at a time would change the same
 * three rows again and again, so a run of appends is gathered in memory. The rows catch up before
 * any other statement or a cut, so nobody can tell. */
#ifndef META_APPEND_H
#define META_APPEND_H

#include "meta/extent.h"

/* These stand for meta_extent_put and meta_inode_update. The file has no extent past its size, and
 * one or more calls of the first are followed by the second. */
int meta_write_extent(struct meta *meta, struct meta_inode *inode,
                      const struct meta_extent *extent);
int meta_write_inode(struct meta *meta, const struct meta_inode *inode);

#endif
