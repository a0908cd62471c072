/* Finding and naming the files that have bytes which cannot be read. */
#ifndef FS_HEAL_LOST_H
#define FS_HEAL_LOST_H

#include "fs/base/ids.h"
#include "fs/heal/heal.h"

/* Add the inodes that have such bytes in the segment. That reads the parts of it that are damaged
 * rather than gone. */
int lost_find_inodes(struct heal *heal, uint64_t segment, struct id_set *inodes);

/* Returns 1 if a frame of the segment has failed to unpack and some file has lost bytes there. One
 * whose bytes are all dead does no harm. */
int lost_to_bad_frame(struct heal *heal, uint64_t id);

/* Replace *out with the inodes' paths. Once it has `most`, the others are only counted. */
int lost_name_files(struct heal *heal, const struct id_set *inodes, size_t most,
                    struct heal_paths *out);

/* Give the sink all of the paths, with no lock held. -ECANCELED if it stops. */
int lost_send_files(struct heal *heal, const struct id_set *inodes, struct heal_path_sink sink);

#endif
