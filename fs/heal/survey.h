/* What the known damage adds up to. */
#ifndef FS_HEAL_SURVEY_H
#define FS_HEAL_SURVEY_H

#include "fs/base/ids.h"
#include "fs/format/layout.h"
#include "fs/format/shape.h"
#include "fs/heal/heal.h"
#include "fs/members/damage.h"

struct survey {
    uint64_t segments;
    uint64_t stored_bytes; /* Of what is live. */
    uint64_t away, bad; /* Shards on members that are down, and missing or damaged on the others. */
    uint64_t rebuildable;     /* The bad ones that have not been given up on for now. */
    uint64_t bad_members;     /* The slots that have a bad one. */
    uint64_t unreadable_rows; /* In use, with no layout and no bytes. */
    uint64_t with_bad_frames; /* Segments for which lost_to_bad_frame holds. */
    uint64_t bad_layouts;     /* Sealed rows whose layout is not valid. */
    uint64_t doubtful;        /* Segments in use that lack more shards than their code survives. */
    uint64_t unverified;      /* Shards on members that are still to be listed or read. */
    uint64_t uncertain;       /* Segments that are doubtful too, if those shards are bad. */
    uint64_t on_faulty;       /* Shards on faulty members. */
    unsigned margin;          /* The fewest further losses that any segment is known to survive. */
    uint64_t used_bytes[STORE_MAX_NODES];
};

enum survey_way {
    /* Most segments are counted by their class, and only those with bad shards one by one. */
    SURVEY_EXACT,

    /* The same, unless there are many bad shards and nothing can be lost by them. Then it goes by
     * which members have any. `margin` may come out too low, and the counts of trouble too high. */
    SURVEY_QUICK,

    /* Every row is read, and the census is not relied on. */
    SURVEY_EVERY_ROW,
};

/* With `lost`, also add the inodes that have bytes which cannot be read: see lost_find_inodes. */
int survey_take(struct heal *heal, enum survey_way way, struct survey *out, struct id_set *lost);

/* SURVEY_EVERY_ROW. Unless it is NULL, *lost is replaced by the paths of all those inodes. */
int survey_for_findings(struct heal *heal, struct survey *out, struct heal_paths *lost);

/* How many more of the segment's shards can go; negative if too many have. */
int survey_margin(struct heal *heal, const struct segment *segment, struct damage damage);

/* Whether the volume's data would fit, in that shape, on the members in `slots` and a new node of
 * extra_bytes. */
bool survey_fits(struct heal *heal, uint64_t slots, const struct store_shape *shape,
                 uint64_t extra_bytes);

#endif
