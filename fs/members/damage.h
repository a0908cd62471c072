/* The shards that are known to be missing or damaged. This is not stored: an inventory finds the
 * missing ones again, and a read or a scrub the damaged ones. All take `state`. */
#ifndef FS_MEMBERS_DAMAGE_H
#define FS_MEMBERS_DAMAGE_H

#include "fs/base/ids.h"
#include "fs/format/layout.h"
#include "fs/members/table.h"

/* Sets of shards, which do not overlap. The first three are known to be bad. The others may be
 * read, but nothing may be promised on them. */
struct damage {
    uint64_t away;    /* On a member that is not up. */
    uint64_t missing; /* Not on their member. */
    uint64_t damaged; /* There, with some blocks bad; the others may still serve. */

    /* On a member that has had no inventory, or has failed and not been verified. */
    uint64_t unverified;
    uint64_t on_faulty; /* They were sound when last read, but their member keeps failing. */
};

struct damage damage_of(struct members *members, const struct segment *segment);

static inline uint64_t damage_all(struct damage damage)
{
    return damage.away | damage.missing | damage.damaged;
}

/* The same for all segments at once, as far as it follows from which members they are on. */
struct damage_outline {
    struct damage slots; /* These are sets of members. `missing` and `damaged` are empty. */

    /* The rest is of the members that are up. */
    uint64_t unlistable;      /* Those with a directory that cannot be listed. */
    uint64_t with_bad_shards; /* Those with shards that have been noted, one by one, as bad. */
    uint64_t bad_shards;      /* How many those are, at most. */
};

struct damage_outline damage_outline(struct members *members);

/* Add ranges that cover the segments of those shards. */
void damage_find_segments(struct members *members, struct id_ranges *out);

/* Set the directories in which the member may have some. */
void damage_find_directories(struct members *members, unsigned slot, bool out[SHARD_DIRECTORIES]);

/* The directories in which reads have missed shards of the member since the last call. */
void damage_take_missed(struct members *members, unsigned slot, bool out[SHARD_DIRECTORIES]);

/* Take note of a read of a shard that failed with err: -EBADMSG for wrong or too few bytes. */
void damage_note(struct members *members, const struct segment *segment, unsigned index, int err);

/* The same for a read that a verification made. Wrong bytes that it finds lay there before it
 * began, and are no reason to begin again. */
void damage_note_verified(struct members *members, const struct segment *segment, unsigned index,
                          int err);

/* Take note of a shard that a listing lacks. The caller keeps the row that names it from changing.
 */
void damage_note_unlisted(struct members *members, struct shard_id shard);

/* Take note of one that was never written. */
void damage_note_absent(struct members *members, const struct segment *segment, unsigned index);

/* It is no longer missing, but if it was damaged it still is. */
void damage_found_again(struct members *members, struct shard_id shard);

/* Take note of a shard whose disk gave an error, where its segment's layout is not at hand. */
void damage_note_unreadable(struct members *members, struct shard_id shard);

/* Whether all that is known against the shard is that we were not allowed to read it. */
bool damage_is_denial(struct members *members, struct shard_id shard);
void damage_allowed_again(struct members *members, struct shard_id shard);

/* For one shard, or for a set of the segment's. The row has this layout, or is changing to it or
 * from it. */
void damage_forget(struct members *members, struct shard_id shard);
void damage_clear(struct members *members, const struct segment *segment, uint64_t shards);

/* For a shard that no row names any more. */
void damage_forget_garbage(struct members *members, struct shard_id shard);

#endif
