/* One pass over the segments that need work, the least redundant first: several at once, at a pace
 * that leaves users their share and keeps to repair_rate. */
#ifndef FS_HEAL_PASS_H
#define FS_HEAL_PASS_H

#include "fs/heal/heal.h"

struct pass {
    /* What the caller asks for. */
    unsigned goals;  /* GOAL_* of plan.h. */
    uint64_t verify; /* Instead, read the shards on these members, in order of segment... */
    uint64_t after;  /* ...from the first above this, which moves on with the work. */
    size_t limit;    /* If not 0, read only this many segments. */
    bool only_read;  /* Leave what is found to a later repair. */
    bool resumable;  /* Keep the volume's scrub cursor up to date. */
    bool is_scrub;   /* Nothing is known to be wrong, so it yields more to users. */
    const char *phase;
    const struct heal_progress *progress;

    /* What came of it. */
    uint64_t changed; /* Segments that were rebuilt, moved or rewritten as planned. */
    uint64_t lacking; /* Members from which shards were missing. */
    uint64_t found;   /* Missing shards, wrong parity and bad frames. The members count damage. */
    uint64_t unread;  /* Members whose shards could not all be tried. */
    bool reached_limit;
    uint64_t unfixed;  /* Segments whose parity is still wrong. */
    bool checkpointed; /* A new checkpoint has replaced one that needed work. */
    bool interrupted;  /* The members changed, so the work has to be planned again. */
};

/* A segment on which the work fails is put off (see delay.h), and is no error. Takes `mover`, and
 * gives others their turns. */
int pass_run(struct heal *heal, struct pass *pass);

#endif
