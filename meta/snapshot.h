/* The list of snapshots, which needs format 2.
 *
 * A counter gives each snapshot its number, and numbers are never used again. A row of the tree is
 * *born* with the number that the next snapshot will have, and *dies* with the one that is next
 * when it changes or goes. Snapshot S sees the rows with born <= S < died. */
#ifndef META_SNAPSHOT_H
#define META_SNAPSHOT_H

#include "meta/meta.h"

#define META_SNAPSHOT_NAME_MAX 64
#define META_SNAPSHOT_ID_BYTES 16

/* An inode as a snapshot sees it has a number of its own, with the snapshot's in the high bits.
 * Every function that only reads takes such numbers, and gives them back. A *view* is those high
 * bits: 0 for the live tree, and otherwise a snapshot's number plus 1. */
#define META_INO_BITS 40
#define META_SNAPSHOTS_MAX ((UINT64_C(1) << (63 - META_INO_BITS)) - 1) /* In a volume's life. */
#define META_LIVE_VIEW 0

static inline uint64_t meta_ino_in(uint64_t view, uint64_t ino)
{
    return view << META_INO_BITS | ino;
}

static inline uint64_t meta_live_ino(uint64_t ino)
{
    return ino & ((UINT64_C(1) << META_INO_BITS) - 1);
}

/* Always META_LIVE_VIEW in format 1, where inode numbers have no such limit. */
uint64_t meta_view_of(const struct meta *meta, uint64_t ino);

struct meta_snapshot {
    uint64_t number;
    char name[META_SNAPSHOT_NAME_MAX + 1];
    uint8_t id[META_SNAPSHOT_ID_BYTES]; /* Tells it from those of other volumes. */
    int64_t created;                    /* In Unix time. */
};

static inline uint64_t meta_snapshot_view(const struct meta_snapshot *snapshot)
{
    return snapshot->number + 1;
}

/* Sets its number. The name must be free. -EOVERFLOW if the numbers are used up. */
int meta_snapshot_add(struct meta *meta, struct meta_snapshot *snapshot);

/* It is gone for all who ask, but its rows stay until meta_purge has removed them. */
int meta_snapshot_delete(struct meta *meta, uint64_t number);

/* These give -ENOENT if there is none, as in format 1. */
int meta_snapshot_named(struct meta *meta, const char *name, struct meta_snapshot *out);
int meta_snapshot_with_id(struct meta *meta, const uint8_t id[META_SNAPSHOT_ID_BYTES],
                          struct meta_snapshot *out);
int meta_snapshot_from(struct meta *meta, uint64_t first_number, struct meta_snapshot *out);

/* The newest one whose number is below `limit`. */
int meta_snapshot_before(struct meta *meta, uint64_t limit, struct meta_snapshot *out);

struct meta_snapshot_counts {
    uint64_t present;
    uint64_t ever_taken;
    uint64_t being_purged;
};

int meta_snapshot_counts(struct meta *meta, struct meta_snapshot_counts *out);

/* Whether the live tree has changed in nothing but access times since that snapshot was taken or
 * restored; and whether that holds for any snapshot. */
int meta_snapshot_equals_tree(struct meta *meta, uint64_t number, bool *equal);
int meta_tree_is_in_a_snapshot(struct meta *meta, bool *held);

/* A restore is many changes, so it first records its aim. *view is 0 if none is under way. */
int meta_restore_begin(struct meta *meta, uint64_t view);
int meta_restore_aim(struct meta *meta, uint64_t *view);
int meta_restore_end(struct meta *meta, uint64_t view);

/* The bytes of file data that only snapshots hold; and those that only this one holds. Bytes that
 * clones share count once for each. */
int meta_snapshots_bytes(struct meta *meta, uint64_t *bytes);
int meta_snapshot_unique_bytes(struct meta *meta, uint64_t number, uint64_t *bytes);

#endif
