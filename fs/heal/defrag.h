/* Defragmenting: copying the scattered regions of files, in order, into new segments. */
#ifndef FS_HEAL_DEFRAG_H
#define FS_HEAL_DEFRAG_H

#include "fs/heal/copy.h"
#include "fs/heal/heal.h"

/* The regions that are still to be judged. It has no lock, and gets its regions in only one of the
 * two ways below. */
struct defragmenter;

struct defragmenter *defrag_new(struct heal *heal);
void defrag_free(struct defragmenter *defrag); /* Takes NULL. */

/* Take on the regions that users have written since the last call. What is copied of these is
 * bounded by what was written there. */
void defrag_take_written(struct defragmenter *defrag);

/* Look at some more extents of the whole volume, for regions that have many. Call it only when none
 * is due. Returns 1 if there are more. */
int defrag_search(struct defragmenter *defrag, uint64_t region_bytes);

/* The lengths of all the extents that have been looked at. */
uint64_t defrag_searched_bytes(const struct defragmenter *defrag);

bool defrag_is_due(const struct defragmenter *defrag);

/* Judge some regions, and make at most one new segment. The caller holds `mover`, and collects the
 * sources afterwards. After a failure, the next call starts at the same region. */
int defrag_some(struct defragmenter *defrag, const struct copy_terms *terms);

#endif
