/* How fast a pass may go: what it leaves to users, and what repair_rate allows. */
#ifndef FS_HEAL_PACE_H
#define FS_HEAL_PACE_H

#include "fs/format/layout.h"
#include "fs/heal/heal.h"

enum urgency {
    URGENCY_CHORE,     /* A scrub, or work on a segment that has all its redundancy. */
    URGENCY_REPAIR,    /* The segment can lose two more shards, or it is only in doubt. */
    URGENCY_PRESSING,  /* It can lose one more. */
    URGENCY_LAST_CALL, /* It can lose none. */
};

/* That of any work but a scrub. */
enum urgency pace_urgency(struct heal *heal, const struct segment *segment);

/* The share of each disk that such work keeps, however busy users are: see node_set_thread_share.
 */
unsigned pace_share(enum urgency urgency);

/* Whether, for the users' sake, the next task should wait until this one has ended. */
bool pace_runs_alone(struct heal *heal, enum urgency urgency, const struct segment *segment);

/* How long to rest after a task that has run alone for `ms`. */
uint64_t pace_rest_ms(enum urgency urgency, uint64_t ms);

/* The time at which repair_rate allows all that a pass has written so far. */
struct pace {
    uint64_t due_us;
};

struct pace pace_begin(void);
void pace_charge(const struct heal *heal, struct pace *pace, uint64_t bytes);
void pace_refund(const struct heal *heal, struct pace *pace, uint64_t bytes);
uint64_t pace_wait_ms(const struct pace *pace);

#endif
