/* Joining short segments, which slow writers, fsync and unmounting leave behind. Their shards use
 * up inodes, and make a repair seek. */
#ifndef FS_HEAL_JOIN_H
#define FS_HEAL_JOIN_H

#include "fs/heal/copy.h"
#include "fs/heal/heal.h"

/* The short segments that have been found so far. It has no lock. */
struct joiner;

struct joiner *join_new(struct heal *heal);
void join_free(struct joiner *joiner); /* Takes NULL. */

/* Look at some more rows, of segments whose id is below `end`. Each row is seen once. Returns 1 if
 * there are more. */
int join_search(struct joiner *joiner, uint64_t segment_bytes, uint64_t end);

/* The lengths of all the segments that have been looked at. */
uint64_t join_searched_bytes(const struct joiner *joiner);

enum join_zeal {
    JOIN_BACKLOG, /* Only when many wait, and only into full segments. */
    JOIN_MOST,    /* Also into a segment that is still short, if it is much longer than each. */
    JOIN_ALL,     /* The same, if it is half as long again. */
};

/* Whether join_some would have work, as far as can be told without the rows. */
bool join_is_due(struct joiner *joiner, const struct copy_terms *terms, enum join_zeal zeal);

/* Make at most one joined segment. The caller holds `mover`, and collects the sources afterwards.
 * Returns 1 if it is worth another call. */
int join_some(struct joiner *joiner, const struct copy_terms *terms, enum join_zeal zeal);

#endif
