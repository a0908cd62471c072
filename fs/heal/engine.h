/* What the files of fs/heal share.
 *
 * `mover` is held by whoever rebuilds, moves, compacts or reaps, so a segment's layout changes
 * under none of them. It is outside all of the store's locks, and is given up between batches. */
#ifndef FS_HEAL_ENGINE_H
#define FS_HEAL_ENGINE_H

#include "fs/base/lock.h"
#include "fs/heal/delay.h"
#include "fs/heal/heal.h"
#include "fs/store/members.h"

/* One reading of all the shards of some members that have failed. See verify.c. */
struct verification {
    struct mutex lock;
    uint64_t members;                   /* 0 if none is under way. */
    uint64_t failures[STORE_MAX_NODES]; /* Each member's count when it began. */
    uint64_t after;                     /* The last segment that has been read. */
    uint64_t unread;                    /* Members that were away for a part of it. */
    unsigned recent_rounds;
    uint64_t ended_ms;
};

struct heal {
    struct store *store;
    struct heal_options options;
    struct pool *workers;
    pthread_t threads[2];
    unsigned thread_count;
    atomic_bool cancelled;
    struct mutex command;  /* One change of members or shape at a time. Outermost. */
    struct mutex presence; /* One member is taken offline at a time. Outermost too. */
    struct mutex scanning; /* One scan at a time. Inside `mover`. */

    struct mutex lock; /* For what follows. Innermost. */
    pthread_cond_t changed;
    uint64_t mover_next, mover_serving; /* Tickets, so that a writer gets its turn. */
    uint64_t working_bytes;             /* Of memory, in running tasks. */
    struct delays delays;
    uint64_t lost_segments; /* As last announced. */

    struct verification verification; /* Its lock is outside `mover`. */

    _Atomic uint64_t scan_cost_ms;
    _Atomic uint64_t rebuilt_bytes, read_bytes, rs_read_bytes;
    _Atomic uint64_t paced_bytes;    /* Written by rebuilding and moving, for repair_rate. */
    _Atomic uint64_t shards_refused; /* Rebuilds and moves that found no room. */
    atomic_uint commands;            /* Running ones that repair. */
    atomic_bool repair_began;        /* And has not been announced as done. */
    atomic_bool scrubbing;

    /* Only for whoever watches. */
    uint64_t told_down, told_faulty, told_finds, told_finds_ms;
    uint64_t remake_after_ms[STORE_MAX_NODES];

    /* Only for whoever works in the background. */
    uint64_t settled_changes, settled_evacuating, next_review_ms, journal_after_ms;
};

void engine_take_mover(struct heal *heal);
void engine_give_mover(struct heal *heal);

/* Sleep, unless cancelled. -ECANCELED if so. */
int engine_rest(struct heal *heal, uint64_t ms);

/* Tell the caller how far the work is. -ECANCELED if it should stop. */
int engine_report(struct heal *heal, const struct heal_progress *progress, const char *phase,
                  uint64_t done, uint64_t total);

void engine_event(struct heal *heal, enum heal_event event, const char *node);

/* -EROFS, with a message, unless the volume can be written. */
int engine_need_writable(struct heal *heal);

/* Probe every member now. */
void engine_look(struct heal *heal);

/* The same, but a slow look at a member that is down is left to the background. */
void engine_glance(struct heal *heal);

/* The members that are down and can be made again in place. */
uint64_t engine_blank_members(struct heal *heal);

/* Visit each segment's row after `after`, with no lock held. `segment` is NULL if the row has no
 * layout: it is unsealed, or damaged. A non-zero result ends the walk, and is returned. */
typedef int engine_visitor(void *arg, const struct meta_segment *row,
                           const struct segment *segment);
int engine_walk(struct heal *heal, uint64_t after, engine_visitor *visit, void *arg);

/* The same for each extent of a segment. */
int engine_walk_extents(struct heal *heal, uint64_t segment,
                        int (*visit)(void *arg, const struct meta_extent *extent), void *arg);

/* Delete what is no longer needed. Takes `mover`. Returns 1 if there was any. */
int engine_reap(struct heal *heal);

#endif
