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
#ifndef FS_MEMBERS_BALLAST_H
#define FS_MEMBERS_BALLAST_H

#include "fs/members/private.h"
#include "fs/members/table.h"

#define BALLAST_RESTING_BYTES (1 * MIB) /* What is left of one while the volume is closed. */
#define BALLAST_ROUTINE_RETRY_MIN_MS UINT64_C(1000)

/* Whether its disk is nearly out of bytes or inodes. */
bool ballast_is_tight_locked(const struct members *members, unsigned slot);

/* (1) The size that a member's ballast should have, given the length of shards; all zero if it
 * needs none. */
struct ballast_size ballast_wanted_locked(const struct members *members, unsigned slot,
                                          uint64_t shard);

/* Make it the next smaller size. False if there is none. */
bool ballast_step_down(struct ballast_size *size);

/* How much a member's ballast grows when a closed volume is opened for writing. */
uint64_t ballast_growth_locked(const struct members *members, unsigned slot, uint64_t shard_bytes);

/* (3) Does nothing if it is full already. */
void ballast_mark_full_locked(struct members *members, unsigned slot);

/* Learn which nodes have given up their ballast since the last call. */
void ballast_notice_refusals_locked(struct members *members);

/* A write failed for want of room, even without the ballast. */
void ballast_note_exhausted_locked(struct members *members, unsigned slot);

/* The member has come up, perhaps on another disk, so nothing is known of its ballast. */
void ballast_forget_locked(struct members *members, unsigned slot);

/* A journal longer than this is worth a checkpoint, where a member is full. */
uint64_t ballast_short_journal_locked(const struct members *members);

/* What (2) allows, given the length that shards would have otherwise. */
struct ballast_cover {
    uint64_t shard_bytes;   /* The longest shard of a new segment. */
    uint64_t sealing_bytes; /* What may wait to be written, for each member; or UINT64_MAX. */
};

struct ballast_cover ballast_cover_locked(const struct members *members, uint64_t shard_bytes);

#endif
