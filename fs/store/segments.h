/* The life of a sealed segment: written, named by a row, and buried.
 *
 * 1. A row names a layout only once all of its shards are durable.
 * 2. A shard is deleted only once the change that freed it is durable and no reader holds it.
 * 3. A shard's name is never used for other bytes. */
#ifndef FS_STORE_SEGMENTS_H
#define FS_STORE_SEGMENTS_H

#include "fs/store/place.h"

/* Shards that are durable, and that no row names yet. */
struct written {
    struct segment segment;
    uint64_t absent;   /* Shards that were not written, for want of members. */
    uint64_t attaches; /* store->attaches before the first of them was written. */
};

/* Locked. */
uint64_t segments_new_id(struct store *store);
int segments_get(struct store *store, uint64_t id,
                 struct segment *out); /* -ENOENT if not sealed. */

/* Encode the first `length` bytes of `data` and write them. On success the caller must go on to
 * segments_install. */
int segments_write(struct store *store, uint64_t id, struct buf *data, uint64_t length,
                   enum placement how, struct written *out);

/* Write one shard's file to the member that `segment` names for it. */
struct node_io *segments_put_shard(const struct segment *segment, unsigned index,
                                   struct member_ref ref, const struct slice *parts,
                                   unsigned count);

/* Take note of the shards that may be absent all the same. segments_install calls it. */
void segments_note_unwritten(struct store *store, const struct written *written);

/* Locked. Make the row name this layout, adding the row as `kind` if there is none, and bury the
 * shards of an earlier layout. */
int segments_install(struct store *store, const struct written *written,
                     enum meta_segment_kind kind);

/* Locked. Delete the row and bury its shards. */
int segments_delete(struct store *store, uint64_t id);

/* Locked. Have a shard deleted by the next reaping, unless a row names it by then. */
void segments_bury(struct store *store, struct shard_id shard);

/* Delete the segments that nothing points to, and the buried shards. Returns 1 if there were any.
 * Nothing may move a shard meanwhile, and there is one reaper at a time. */
int segments_reap(struct store *store);

/* Locked: keeps the shards that rows name now from being deleted, until segments_unpin. */
unsigned segments_pin(struct store *store);
void segments_unpin(struct store *store, unsigned pin);

#endif
