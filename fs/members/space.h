/* How much fits on the members. */
#ifndef FS_MEMBERS_SPACE_H
#define FS_MEMBERS_SPACE_H

#include "fs/format/shape.h"
#include "fs/members/capacity.h"
#include "fs/members/table.h"
#include "fs/node/node.h"

/* What follows from the members' room. It is worked out whenever that changes, and read without a
 * lock, so the figures may be of different moments. */
struct space_limits {
    uint64_t room;               /* User bytes that fit, unsealed ones not counted. */
    uint64_t segment_bytes;      /* How long a new segment may grow. */
    uint64_t full_segment_bytes; /* The same, with room on every member. */
    uint64_t sealing_limit;      /* The most that ballasts let wait to be written. */
    uint64_t journal_limit;      /* A longer journal calls for a checkpoint. */
};

struct space_limits space_limits(const struct members *members);

/* The reserves depend on how large the volume file is, and on the journal files that each holds. */
void space_set_database_bytes(struct members *members, uint64_t bytes);
uint64_t space_database_bytes(struct members *members);
void space_set_journal_bytes(struct members *members, const uint64_t bytes[STORE_MAX_NODES]);

/* A member that is full may have room for its ballast after this. */
void space_note_deleted(struct members *members, uint64_t shards);

/* The user bytes that the members would hold if their disks were empty. */
uint64_t space_whole_capacity(struct members *members);

/* The room that a journal member should have. */
struct journal_needs {
    uint64_t least_bytes; /* With less, the journal does not fit however short it is kept. */
    uint64_t ample_bytes; /* With less, it is kept shorter, or may spill onto data members. */
};

struct journal_needs space_journal_needs(struct members *members);

/* Whether the member has room for one more journal file. */
bool space_has_journal_room_locked(const struct members *members, unsigned slot);

/* Whether any data member that is up has refused a write, and not held its ballast since. */
bool space_any_full(struct members *members);

/* A journal longer than this is worth a checkpoint, where a member is full. */
uint64_t space_short_journal_bytes(struct members *members);

/* Work out struct space_limits again, after a change to anything that it follows from. */
void space_update_locked(struct members *members);

/* How long shards are, unless a small ballast makes them shorter. */
uint64_t space_shard_bytes_locked(const struct members *members);

/* Whether a member has no inodes to spare, although it has bytes. */
bool space_short_of_inodes(struct members *members);

/* A member's part of what is free on its disk, as far as its inodes and its refusals let us count
 * on that. */
int64_t space_free_locked(const struct members *members, unsigned slot);

/* Take in a probe of a member. */
void space_note_probe(struct members *members, unsigned slot, const struct node_probe *probe);

/* What each member that is up has left beyond its reserve; negative if it has dipped into it. */
void space_spare(struct members *members, int64_t spare[STORE_MAX_NODES]);

/* The longest segment that the disks take now, with their reserves used up. */
uint64_t space_last_resort(struct members *members);

/* Account for `bytes` on each of `slots`: before they are written, and after. */
void space_begin_write(struct members *members, uint64_t slots, uint64_t bytes);
void space_end_write(struct members *members, uint64_t slots, uint64_t written, uint64_t bytes);

#endif
