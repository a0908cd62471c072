/* How much fits, and where a new segment goes. */
#ifndef FS_STORE_SPACE_H
#define FS_STORE_SPACE_H

#include "fs/store/members.h"

#define TIGHT_BYTES (4096 * MIB) /* Another program could fill this much unnoticed. */

/* The user bytes that nodes with this much room hold, when each segment is as wide as it can be. */
uint64_t space_capacity(const uint64_t room[STORE_MAX_NODES], unsigned k, unsigned r);

/* Work out store->room and its like again. With `state` held. */
void space_update_locked(struct store *store);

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

enum placement {
    PLACE_ANYHOW,  /* The bytes have to go somewhere: into the reserve, or short of shards. */
    PLACE_ROOMY,   /* Only on members that are up, and outside their reserves. */
    PLACE_RESERVE, /* Only on members that are up. */
    PLACE_SPARING, /* The same, but never to the last block: the next commit must still fit. */
};

/* Choose the shape and the members for segment->length bytes, leaving out `avoid`. *absent gets the
 * shards that cannot be written now. -ENOSPC, or -EIO if no member works. */
int space_place(struct store *store, enum placement how, uint64_t avoid, struct segment *segment,
                uint64_t *absent);

/* The k that PLACE_ROOMY would give a segment now; 0 if it would fail. */
unsigned space_widest(struct store *store, uint64_t length);

/* Account for `bytes` on each of `members`: before they are written, and after. */
void space_begin_write(struct store *store, uint64_t members, uint64_t bytes);
void space_end_write(struct store *store, uint64_t members, uint64_t written, uint64_t bytes);

/* Up to `count` of the candidates, to hold journal files: local ones first, then the emptiest. */
uint64_t space_pick_journal(struct store *store, uint64_t candidates, unsigned count);

/* Have each member whose disk is getting full set some of it aside. */
void space_keep_ballast(struct store *store, bool again);
void space_shrink_ballast(struct store *store);

#endif
