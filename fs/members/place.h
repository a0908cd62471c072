/* Which members a new segment or journal file goes to. */
#ifndef FS_MEMBERS_PLACE_H
#define FS_MEMBERS_PLACE_H

#include "fs/format/layout.h"
#include "fs/members/table.h"

enum placement {
    PLACE_ANYHOW,  /* The bytes have to go somewhere: into the reserve, or short of shards. */
    PLACE_ROOMY,   /* Only on members that are up, and outside their reserves. */
    PLACE_RESERVE, /* Only on members that are up. */
    PLACE_SPARING, /* The same, but never to the last block: the next commit must still fit. */
};

/* Choose the shape and the members for segment->length bytes, leaving out `avoid`. *absent gets the
 * shards that cannot be written now. -ENOSPC, or -EIO if no member works. */
int place_segment(struct members *members, enum placement how, uint64_t avoid,
                  struct segment *segment, uint64_t *absent);

/* The k that PLACE_ROOMY would give the segment now; 0 if it would fail. */
unsigned place_widest(struct members *members, const struct segment *segment);

/* Up to `count` of the candidates, to hold journal files: journal members first, then disks that do
 * not spin, then other disks, then buckets; and of each kind the emptiest. */
uint64_t place_journal(struct members *members, uint64_t candidates, unsigned count);

/* Whether a new file would go to a member of a better kind than one of `holders`, or get away from
 * one that is full. Takes `state`. */
bool place_journal_should_move(struct members *members, uint64_t holders);

#endif
