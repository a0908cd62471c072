/* Running sums over the segments' rows, so that nobody has to walk millions of them.
 *
 * Segments that have the same kind, shape and members are alike to all who judge the volume, and
 * are counted as one class. Six nodes have a handful of classes, however much they hold.
 *
 * The sums follow every change of a row. A large volume saves them with its rows, and any other
 * counts them when it is opened. Unless they say otherwise, these are called with the rows' lock
 * held, or while opening. */
#ifndef FS_STORE_CENSUS_H
#define FS_STORE_CENSUS_H

#include "fs/base/bytes.h"
#include "fs/base/ids.h"
#include "fs/format/layout.h"
#include "fs/format/shape.h"
#include "meta/changes.h"
#include "meta/segment.h"

/* With this many segments a volume is large: what takes time in proportion to them is then avoided,
 * where a smaller one would rather be thorough. */
#define CENSUS_LARGE_SEGMENTS 8192

struct census_class {
    enum meta_segment_kind kind;
    bool in_use;              /* Some of its bytes are live. */
    struct store_shape shape; /* k is 0 for rows with no layout: unsealed or damaged ones. */

    /* Many nodes make for too many sets of members. Further ones are then mixed in one class, for
     * which this is 0. */
    uint64_t slots;

    uint64_t count;
    struct id_range ids; /* All of its segments lie within this, and others may too. */
};

struct census_totals {
    uint64_t sealed;       /* The rows that have a layout. */
    uint64_t empty;        /* Those of them that are not in use. */
    uint64_t live_bytes;   /* In all rows. */
    uint64_t stored_bytes; /* What those take once compressed, at most. */
    uint64_t dead_bytes;   /* The other stored bytes of the sealed rows. */
    uint64_t used_bytes[STORE_MAX_NODES];
};

struct census;

/* With `assume_large` it is large from the start, which is for tests. */
struct census *census_new(bool assume_large);
void census_free(struct census *census);

/* A database has just been opened, and has not been changed. Take the sums that it has saved, if
 * any, and follow its changes. Otherwise they are not known until census_count. */
int census_attach(struct census *census, struct meta *meta);
bool census_is_known(const struct census *census);

/* Count every row, and follow the changes from there. */
int census_count(struct census *census, struct meta *meta);

/* The note for META_NOTE_CENSUS, for a save at that position with that long an undo note. It is
 * empty unless the volume is large. */
void census_write_note(const struct census *census, struct meta_position position, size_t undo_len,
                       struct writer *out);

/* Walk every row, and tell whether the sums are right. */
int census_check(const struct census *census, struct meta *meta, bool *right);

bool census_is_large(const struct census *census); /* Needs no lock. */

/* Rises whenever a sealed segment comes, goes or changes. Needs no lock. */
uint64_t census_changes(const struct census *census);

const struct census_totals *census_totals(const struct census *census);

/* The digest of the shards that the rows put in one directory of a member: see fs/node/digest.h. */
uint64_t census_digest(const struct census *census, unsigned slot, unsigned directory);

/* A copy of the classes and the totals, which is used with no lock. */
struct census_view {
    struct census_totals totals;
    struct census_class *classes;
    size_t count;
    struct map index;
    bool doubted; /* A row has gone that was not counted. Only a walk can be believed. */
};

void census_describe(const struct census *census, struct census_view *out);
void census_view_free(struct census_view *view);

/* The class that the row is counted in, or NULL. `segment` is NULL if it has no layout. */
struct census_class *census_view_find(const struct census_view *view,
                                      const struct meta_segment *row,
                                      const struct segment *segment);

/* The members that the class's segments may be on. */
uint64_t census_view_slots(const struct census_view *view, const struct census_class *class);

#endif
