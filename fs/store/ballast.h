/* Room that is really set aside on a member, for when its disk refuses a write that statvfs gave no
 * warning of. The node gives it up by itself (see node_set_ballast); this keeps track, and takes it
 * again.
 *
 * 1. A member keeps a ballast if its disk is nearly out of bytes or inodes, or may refuse writes
 *    while it shows room.
 * 2. On the second kind, no more is accepted into memory than the ballast has room for.
 * 3. A member that has refused a write is full, whatever statvfs says, until it holds its ballast
 *    again. No write is admitted on its account. What the ballast gave is left for the writes that
 *    were admitted before, for the records of deletions, and for compaction. */
#ifndef FS_STORE_BALLAST_H
#define FS_STORE_BALLAST_H

#include "fs/store/volume.h"

enum ballast_occasion {
    /* Members that are full are tried soon after a deletion, and otherwise seldom: their disks may
     * be asleep. */
    BALLAST_ROUTINE,
    /* They are tried, unless that was done a moment ago and nothing has been deleted since. */
    BALLAST_WRITER_REFUSED,
};

/* Have the members that should hold a ballast take it, and wait for them. Call it with no lock
 * held. */
void ballast_keep(struct store *store, enum ballast_occasion occasion);

/* Leave only a small one on each disk, for a volume that is being closed. */
void ballast_shrink(struct store *store);

/* Whether any member that is up is full in the sense of (3). Takes `state`. */
bool ballast_any_full(struct store *store);

/* Whether one of a journal file's holders is full, and a new file would go to a member that is not.
 * Takes `state`. */
bool ballast_journal_should_move(struct store *store, uint64_t holders);

/* The rest are called with `state` held. */

/* Learn which nodes have given up their ballast since the last call. */
void ballast_notice_refusals_locked(struct store *store);

/* A write failed for want of room, even without the ballast. */
void ballast_note_exhausted_locked(struct store *store, unsigned id);

/* The member has come up, perhaps on another disk, so nothing is known of its ballast. */
void ballast_forget_locked(struct store *store, unsigned id);

/* How much a member's ballast grows when a closed volume is opened for writing. */
uint64_t ballast_growth_locked(const struct store *store, unsigned id);

/* A journal longer than this is worth a checkpoint, where a member is full. */
uint64_t ballast_short_journal_locked(const struct store *store);

/* What (2) allows, given the length that shards would have otherwise. */
struct ballast_cover {
    uint64_t shard_bytes;   /* The longest shard of a new segment. */
    uint64_t sealing_bytes; /* What may wait to be written, for each member; or UINT64_MAX. */
};

struct ballast_cover ballast_cover_locked(const struct store *store, uint64_t shard_bytes);

#endif
