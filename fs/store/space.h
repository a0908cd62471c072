/* How much fits on the members. */
#ifndef FS_STORE_SPACE_H
#define FS_STORE_SPACE_H

#include "fs/store/members.h"

#define TIGHT_BYTES (4096 * MIB) /* Another program could fill this much unnoticed. */

/* The most that may wait in memory to be written, beside the open segment. */
#define SEALING_BYTES_MAX (48 * MIB)
#define SEALING_SEGMENTS_MAX 32

/* The user bytes that nodes with this much room hold, when each segment is as wide as it can be. */
uint64_t space_capacity(const uint64_t room[STORE_MAX_NODES], unsigned k, unsigned r);

/* Work out store->room and its like again. With `state` held. */
void space_update_locked(struct store *store);

/* How long shards are, unless a small ballast makes them shorter. With `state` held. */
uint64_t space_shard_bytes_locked(const struct store *store);

/* Whether a member has no inodes to spare, although it has bytes. Takes `state`. */
bool space_short_of_inodes(struct store *store);

/* A member's part of what is free on its disk, as far as its inodes and its refusals let us count
 * on that. With `state` held. */
int64_t space_free_locked(const struct store *store, unsigned id);

/* Take in a probe of a member. Takes `state`. */
void space_note_probe(struct store *store, unsigned id, const struct node_probe *probe);

/* Ask the local members how much is free: now, or only if the last look is too old to trust for a
 * write of `bytes`. */
void space_refresh(struct store *store);
void space_refresh_for(struct store *store, size_t bytes);

/* What each member that is up has left beyond its reserve; negative if it has dipped into it. */
void space_spare(struct store *store, int64_t spare[STORE_MAX_NODES]);

/* The longest segment that the disks take now, with their reserves used up. */
uint64_t space_last_resort(struct store *store);

/* Account for `bytes` on each of `members`: before they are written, and after. */
void space_begin_write(struct store *store, uint64_t members, uint64_t bytes);
void space_end_write(struct store *store, uint64_t members, uint64_t written, uint64_t bytes);

#endif
