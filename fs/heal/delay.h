/* Segments on which some work has failed, and which that work leaves alone for a while: longer each
 * time, and until a member comes up at the latest. All take the engine's `lock`. */
#ifndef FS_HEAL_DELAY_H
#define FS_HEAL_DELAY_H

#include "fs/heal/heal.h"

/* The kinds of work. Each has its own delays, so one that fails never holds up another. */
enum chore {
    CHORE_REPAIR,
    CHORE_MOVE, /* Of a segment that lacks nothing. */
    CHORE_COMPACT,
    CHORE_COUNT
};

/* That work has just failed on the segment. */
void delay_start(struct heal *heal, enum chore chore, uint64_t segment);

/* A repair has succeeded, and found these other shards bad. Two nodes that take shards and never
 * give them back would have theirs rebuilt in turn without end, so a shard found again starts a
 * delay. */
void delay_note_helpers(struct heal *heal, uint64_t segment, uint64_t bad);

bool delay_is_running(struct heal *heal, enum chore chore, uint64_t segment);

/* Whether that work has failed lately, even if its delay has ended. */
bool delay_is_remembered(struct heal *heal, enum chore chore, uint64_t segment);

/* On how many segments it has. */
uint64_t delay_count(struct heal *heal, enum chore chore);

/* Let repair know of the delays that have ended, by counting a change of the members. With `all`,
 * every one ends now. */
void delay_review(struct heal *heal, bool all);

#endif
