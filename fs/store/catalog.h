/* The life of a sealed segment, from its first shard to the deletion of its last.
 *
 *    a seal (unsealed.h), compaction, or a checkpoint
 *         | catalog_write, or catalog_stage and catalog_sync
 *         v
 *    +---------+  The shards are durable, and no row names them. After a crash they are strays,
 *    | WRITTEN |  which an inventory adds to the garbage.
 *    +---------+
 *         | catalog_install
 *         v
 *    +---------+----+  Shards are moved, or the segment is encoded again under the same id.
 *    |  NAMED  |    |  catalog_install names the new layout, and the shards that only the
 *    +---------+<---+  old one had become garbage.
 *         | its last extent goes; or, for a checkpoint's, a confirmed root does without it
 *         v
 *    +---------+
 *    |  EMPTY  |  The row and the shards are still there.
 *    +---------+
 *         | catalog_delete, from collect_garbage or checkpoint_sweep
 *         v
 *    +---------+  The row is gone. The shards are listed in memory only, so a crash makes
 *    | GARBAGE |  strays of these too.
 *    +---------+
 *         | collect_garbage, after waiting for readers and committing
 *         v
 *      deleted
 *
 * These states are not stored: they follow from the rows and from the catalog's lists.
 *
 * 1. A row names a layout only once the shards that were written for it are durable.
 * 2. A shard is deleted only once the change that freed it is durable and no reader holds it.
 * 3. A shard's name is never used for other bytes. */
#ifndef FS_STORE_CATALOG_H
#define FS_STORE_CATALOG_H

#include "fs/base/buf.h"
#include "fs/format/layout.h"
#include "fs/members/place.h"
#include "fs/members/table.h"
#include "fs/segment/encode.h"
#include "fs/segment/segment.h"
#include "fs/store/rows.h"
#include "meta/segment.h"

struct catalog;

struct catalog *catalog_new(struct rows *rows, struct members *members,
                            struct segment_io *segments);
void catalog_free(struct catalog *catalog);

/* Locked. Whether the segment has shards on their way, which no row names yet. */
bool catalog_is_writing(struct catalog *catalog, uint64_t id);

/* Locked. The epoch's counter is its upper half, so no earlier opening has used it. */
uint64_t catalog_new_id(struct catalog *catalog);

/* Locked. -ENOENT if there is no such segment or it is not sealed; -EUCLEAN if its row is damaged.
 */
int catalog_get(struct catalog *catalog, uint64_t id, struct segment *out);

/* Locked. The same, and `table` is filled in if the segment has one. */
int catalog_get_with_table(struct catalog *catalog, uint64_t id, struct segment *out,
                           struct frame_table *table);

/* Encode the stored bytes and write them. On success the caller must go on to
 * catalog_install. */
int catalog_write(struct catalog *catalog, uint64_t id, const struct packed *packed,
                  enum placement how, struct written *out);

/* One attempt at the same, in two steps: see encode_stage. */
int catalog_stage(struct catalog *catalog, uint64_t id, const struct packed *packed,
                  struct staged **out);
int catalog_sync(struct catalog *catalog, uint64_t id, struct staged *staged, struct written *out);

/* Locked. Make the row name this layout. A row that is new or was unsealed gets `kind`. The
 * shards that only an earlier layout had become garbage. */
int catalog_install(struct catalog *catalog, const struct written *written,
                    enum meta_segment_kind kind);

/* Locked. Delete the row. Its shards become garbage. */
int catalog_delete(struct catalog *catalog, uint64_t id);

/* Locked. Have a shard deleted by the next collection, unless a row names it by then. */
void catalog_add_garbage(struct catalog *catalog, struct shard_id shard);

/* Locked. Keep the shards that rows name now from being deleted, until the result is given to
 * catalog_unpin, which needs no lock. */
unsigned catalog_pin(struct catalog *catalog);
void catalog_unpin(struct catalog *catalog, unsigned pin);

/* Shards to be deleted, and the readers that may still be using them. */
struct garbage {
    struct shard_id *shards;
    size_t count;
    unsigned reader_side;
};

/* Locked. How many shards are listed as garbage. */
size_t catalog_garbage_count(struct catalog *catalog);

/* Locked. Take up to `most` of them, less those that a row has come to name. Free out->shards even
 * after a failure. */
int catalog_take_garbage(struct catalog *catalog, size_t most, struct garbage *out);

/* Wait for the readers that began before it was taken. */
void catalog_wait_for_readers(struct catalog *catalog, const struct garbage *garbage);

#endif
