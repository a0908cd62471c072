/* Deciding what a segment needs. */
#ifndef FS_HEAL_PLAN_H
#define FS_HEAL_PLAN_H

#include "fs/base/ids.h"
#include "fs/format/layout.h"
#include "fs/format/shape.h"
#include "fs/heal/heal.h"
#include "fs/members/table.h"
#include "fs/store/census.h"
#include "meta/segment.h"

enum {
    GOAL_REPAIR = 1,     /* Rebuild what is bad, and empty the members that are leaving. */
    GOAL_RESHAPE = 2,    /* Bring segments to the volume's code, and widen narrow ones. */
    GOAL_BALANCE = 4,    /* Move shards from fuller members to emptier ones. */
    GOAL_RECOMPRESS = 8, /* Bring segments to the present compression. */
};

/* The members as they are now. Planning a move updates `spare` and `used`. */
struct outlook {
    struct heal *heal;
    unsigned goals; /* GOAL_*. */
    struct member_sets sets;
    struct store_shape shape;
    uint64_t leaving;               /* The members to empty: see plan_leaving. */
    int successor[STORE_MAX_NODES]; /* The slot of the member that replaces this one, or -1. */
    int64_t spare[STORE_MAX_NODES]; /* Bytes beyond the reserve; negative if it is in use. */
    int64_t used[STORE_MAX_NODES];  /* Bytes of shards. */
    uint64_t unlistable;            /* The members with a directory that cannot be listed. */
};

enum action {
    ACTION_NONE,
    ACTION_SHARDS,     /* action_rebuild, to `target`. */
    ACTION_NARROW,     /* action_rewrite, since a leaving member's shard has nowhere to go. */
    ACTION_RESHAPE,    /* action_rewrite, if there is room. */
    ACTION_RECOMPRESS, /* action_recompress. */
    ACTION_CHECKPOINT, /* Take a new checkpoint, in place of the one that this is part of. */
};

/* The members that have been absent for so long that the others take over. */
uint64_t plan_overdue(struct heal *heal);

/* The members to empty: those that are draining, and the overdue and failing ones if the others can
 * hold all the data. */
uint64_t plan_leaving(struct heal *heal);

int plan_outlook(struct heal *heal, unsigned goals, uint64_t leaving, struct outlook *out);

/* What the outlook's goals need done to the segment. `target` gets its layout after any moves. */
enum action plan_segment(struct outlook *outlook, const struct meta_segment *row,
                         const struct segment *segment, struct segment *target);

/* Whether the goals may have work for a segment of the class, even if it has no bad shard. */
bool plan_concerns_class(const struct outlook *outlook, const struct census_view *census,
                         const struct census_class *class);

/* Add ranges that cover every segment for which they have work, and few others. */
int plan_find_segments(const struct outlook *outlook, struct id_ranges *out);

/* Whether packing a segment of files' bytes at that level could give other stored bytes. */
bool plan_needs_recompressing(const struct meta_segment *row, const struct segment *segment,
                              unsigned level);

/* Whether the segment has the volume's code and parity, however narrow it is. */
bool plan_has_code(struct heal *heal, const struct store_shape *shape,
                   const struct segment *segment);

#endif
