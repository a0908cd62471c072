/* Segments, what points into them, and how much each node holds. */
#ifndef META_SEGMENT_H
#define META_SEGMENT_H

#include "meta/meta.h"

/* Most layouts have under 100 bytes, so copy a row only as far as `layout_len`. */
#define META_LAYOUT_BYTES (512 + 4096)

enum meta_segment_kind {
    META_SEGMENT_DATA = 0,
    META_SEGMENT_UNSEALED =
        1, /* Its bytes are in memory and in the journal; no length or layout. */
    META_SEGMENT_CHECKPOINT = 2,
};

struct meta_segment {
    uint64_t id;
    enum meta_segment_kind kind;
    uint64_t length;
    uint64_t live; /* The bytes that extents use: see shared.h. A checkpoint's is its length. */
    uint64_t born; /* No record before this one holds its bytes. */
    size_t layout_len;
    uint8_t layout[META_LAYOUT_BYTES]; /* The store's to interpret. */
};

struct meta_extent {
    uint64_t ino, start, length;
    uint64_t segment, segment_start;
    uint64_t born, died; /* See snapshot.h. One of the live tree has 0 for `died`. */
};

/* The part of it that lies in [from, to) of its file, which it overlaps. */
struct meta_extent meta_extent_part(const struct meta_extent *extent, uint64_t from, uint64_t to);

int meta_segment_insert(struct meta *meta, const struct meta_segment *segment);
int meta_segment_get(struct meta *meta, uint64_t id, struct meta_segment *out); /* Or -ENOENT. */

/* Store its kind, length and layout. */
int meta_segment_update(struct meta *meta, const struct meta_segment *segment);
int meta_segment_delete(struct meta *meta, uint64_t id);

/* Whoever adds, shortens or removes an extent calls this. */
int meta_segment_add_live(struct meta *meta, uint64_t id, int64_t bytes);

/* A visitor returns 0 to go on, a positive number to stop, or a negative errno. It changes no row.
 */
typedef int meta_segment_visitor(void *arg, const struct meta_segment *segment);

/* In order of id, from the first above `after`. */
int meta_segments(struct meta *meta, uint64_t after, meta_segment_visitor *visit, void *arg);

/* Those of a kind other than META_SEGMENT_DATA, in order of id. */
int meta_segments_of_kind(struct meta *meta, enum meta_segment_kind kind,
                          meta_segment_visitor *visit, void *arg);

/* Sealed segments with dead bytes lie on steps: step s has those of which s whole 64ths are live.
 */
#define META_SPARSE_STEPS 64

struct meta_sparse_cursor {
    unsigned step;  /* Starts at 0, and is above the last step once all have been visited. */
    uint64_t after; /* The last id that was visited on that step. */
};

/* Go on from the cursor, up to the end of `last_step`. */
int meta_sparse_segments(struct meta *meta, struct meta_sparse_cursor *cursor, unsigned last_step,
                         meta_segment_visitor *visit, void *arg);

/* From now on, tell `watch` of every change to a segment's row, also by meta_apply. `before` is
 * NULL for a new row, and `after` for one that goes. It must not use the database. */
typedef void meta_segment_watcher(void *arg, const struct meta_segment *before,
                                  const struct meta_segment *after);
void meta_watch_segments(struct meta *meta, meta_segment_watcher *watch, void *arg);

/* Up to `capacity` extents of a segment, from the first after *after (zeroed at first). Those of
 * the live tree come first, in order of inode and start, and then those that only snapshots have.
 * So one that changes between two calls may be seen twice, but is not missed. */
int meta_segment_extents(struct meta *meta, uint64_t id, const struct meta_extent *after,
                         struct meta_extent *out, size_t capacity, size_t *count);

int meta_node_used(struct meta *meta, unsigned node, uint64_t *bytes);
int meta_node_add_used(struct meta *meta, unsigned node, int64_t bytes);

#endif
