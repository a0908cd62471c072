/* The state of healing, for the files of this folder alone. */
#ifndef FS_HEAL_PRIVATE_H
#define FS_HEAL_PRIVATE_H

#include "fs/base/map.h"
#include "fs/base/pool.h"
#include "fs/format/codes.h"
#include "fs/format/shape.h"
#include "fs/heal/delay.h"
#include "fs/heal/heal.h"
#include "fs/journal/journal.h"
#include "fs/members/table.h"
#include "fs/segment/segment.h"
#include "fs/store/catalog.h"
#include "fs/store/census.h"
#include "fs/store/checkpoint.h"
#include "fs/store/rows.h"
#include "fs/store/save.h"
#include "fs/store/store.h"

/* See delay.c. */
struct delays {
    struct map segments[CHORE_COUNT];
    struct map bad_helpers; /* For each segment, the shards that have failed one of its repairs. */
    uint64_t next_end_ms;   /* 0 if no delay is running. */
    uint64_t attaches;      /* The members' count at the last review. */
};

/* See claim.c. */
struct claims {
    unsigned held, reading;
    bool widened;
};

/* One reading of all the shards of some members that have failed. See verify.c. */
struct verification {
    struct mutex lock;
    uint64_t members;                   /* 0 if none is under way. */
    uint64_t failures[STORE_MAX_NODES]; /* Each member's count when it began. */
    uint64_t after;                     /* The last segment that has been read. */
    uint64_t unread;                    /* Members that were away for a part of it. */
    unsigned recent_rounds;             /* Those finished since the last long gap. */
    uint64_t ended_ms;                  /* When the last one finished. */
};

/* See compact.c. */
enum source_search {
    SEARCH_WHILE_BUSY,
    SEARCH_WHILE_IDLE,
    SEARCH_WHEN_FULL,
    SEARCH_SHORT_SEGMENTS,
    SEARCH_COUNT,
};

struct heal {
    /* The store, and those of its parts that healing uses. These never change. */
    struct store *store;
    struct codes *codes;
    struct members *members;
    struct segment_io *segments;
    struct journal *journal;
    struct rows *rows;
    struct census *census;
    struct catalog *catalog;
    struct saver *saver;
    struct checkpointer *checkpointer;

    struct heal_options options;
    struct pool *workers; /* They run a pass's tasks. */
    pthread_t threads[2];
    unsigned thread_count;
    atomic_bool cancelled;
    struct mutex command;        /* One change of members or shape at a time. Outermost. */
    struct mutex presence;       /* One member is taken offline at a time. Outermost too. */
    struct mutex inventory_lock; /* One inventory at a time. Inside `mover`. */

    struct mutex lock; /* Guards the rest of this paragraph. Innermost. */
    pthread_cond_t changed;
    uint64_t mover_next, mover_serving; /* The tickets of `mover`: see engine.h. */
    unsigned mover_users;               /* Its taker, unless that has left, and the tasks. */
    uint64_t mover_taken_ms;
    struct claims claims;
    struct delays delays;
    uint64_t lost_segments; /* At the last survey after a repair. */
    uint64_t wakeups;       /* See rest.h. */

    struct verification verification; /* Its lock is outside `mover`. */

    /* Since opening: the bytes of rebuilt shards, what repair has read, and what Reed-Solomon would
     * have read for those shards. */
    _Atomic uint64_t rebuilt_bytes, read_bytes, rs_read_bytes;

    _Atomic uint64_t inventory_cost_ms;  /* What the last inventory took for each member. */
    _Atomic uint64_t inventory_began_ms; /* When the last one began; or else, when we did. */
    _Atomic uint64_t list_again;     /* The members that status has left to the working thread. */
    _Atomic uint64_t shards_refused; /* Rebuilds and moves that found no room. */
    atomic_uint commands;            /* Running ones that repair. */
    atomic_uint passes;              /* Those that are working through their segments. */
    atomic_bool repair_began;        /* And has not been reported as done. */
    atomic_bool scrubbing;
    atomic_bool resizing;     /* A command is writing all data again, to resize or recompress it. */
    atomic_bool resize_ended; /* And the working thread has yet to look at what that has left. */

    /* Under `mover`: for each of compaction's searches, what held when it last found nothing. */
    uint64_t searched_in_vain[SEARCH_COUNT];

    /* Only for the watching thread: what events have reported so far, and when a blank member that
     * could not be made again is next tried. */
    uint64_t reported_down, reported_faulty, reported_finds, reported_finds_ms;
    uint64_t remake_after_ms[STORE_MAX_NODES];

    /* Only for the working thread. The first two are the members' count of changes and the overdue
     * members when repair last found nothing that it could do. */
    uint64_t settled_changes, settled_overdue;
    uint64_t next_review_ms;   /* Repair looks again by then, even if those are the same. */
    uint64_t journal_after_ms; /* When to try again after failing to restore the journal. */
    uint64_t compact_after_ms; /* Until then, compaction does not interrupt a command's pass. */
    uint64_t summarized_ms, summarized_changes; /* When the nodes last saved their summaries. */
    struct arranger *arranger;
};

#endif
