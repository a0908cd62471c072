/* What can be done to one segment. Each action has two halves. The first waits for memory and
 * starts the reads, and a pass calls it for one segment after another, so that each disk gets them
 * in that order. The second does the rest, and many may run at once. For both, the caller holds or
 * has borrowed `mover`. */
#ifndef FS_HEAL_ACTION_H
#define FS_HEAL_ACTION_H

#include "fs/format/layout.h"
#include "fs/heal/claim.h"
#include "fs/heal/heal.h"
#include "fs/members/place.h"
#include "fs/segment/gather.h"
#include "fs/segment/rebuild.h"

/* The caller fills in the first three fields, leaves the rest zero, and does not move it. After one
 * action it may begin another, and in the end it gives `claim` up. */
struct work {
    struct heal *heal;
    struct segment segment;
    struct frame_table table;

    uint64_t planned_bytes; /* What the action that has begun expects to write. */
    uint64_t written_bytes; /* What all have written. */
    struct claim claim;

    /* From one half to the other. The sets are of shards. */
    uint64_t whole; /* Those that are read whole, to be copied or verified... */
    struct gather files;
    uint64_t lacking; /* ...and those that are rebuilt. */
    struct rebuild rebuild;
    unsigned level; /* For which memory was claimed, to recompress. */
    uint64_t away;  /* Those that were to be verified, and could not be tried. */
    bool verifying_all;
};

/* Write the shards that are missing or damaged, and those that `target` puts on another member. A
 * shard that moves is copied if it can be read, and rebuilt if not. */
void action_begin_rebuild(struct work *work, const struct segment *target);
int action_finish_rebuild(struct work *work, const struct segment *target);

/* Encode its stored bytes again, in the shape and on the members that a new segment would get.
 * `placing` says whether their reserves may be used. */
void action_begin_rewrite(struct work *work);
int action_finish_rewrite(struct work *work, enum placement placing);

/* The same with its plain bytes, which are packed again at the present level. */
void action_begin_recompress(struct work *work);
int action_finish_recompress(struct work *work);

struct verified {
    uint64_t bad;     /* How many shards were newly found to be missing or damaged. */
    uint64_t missing; /* Of those. */
    uint64_t altered; /* How many more were, which only their frames' tags could show. */
    uint64_t unread;  /* The members whose shard could not be tried. */
};

/* Read the shards on `slots`, and note those that are bad. If that is all of them and they are as
 * they were written: -EBADMSG if a frame cannot be unpacked, and otherwise -EDOM if the parity does
 * not match the data. */
void action_begin_verify(struct work *work, uint64_t slots);
int action_finish_verify(struct work *work, struct verified *out);

#endif
