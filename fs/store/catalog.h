/* The life of a sealed segment: written, named by a row, and buried.
 *
 * 1. A row names a layout only once all of its shards are durable.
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

/* Locked. */
uint64_t catalog_new_id(struct catalog *catalog);
int catalog_get(struct catalog *catalog, uint64_t id,
                struct segment *out); /* -ENOENT if not sealed. */

/* Encode the first `length` bytes of `data` and write them. On success the caller must go on to
 * catalog_install. */
int catalog_write(struct catalog *catalog, uint64_t id, struct buf *data, uint64_t length,
                  enum placement how, struct written *out);

/* Locked. Make the row name this layout, adding the row as `kind` if there is none, and bury the
 * shards of an earlier layout. */
int catalog_install(struct catalog *catalog, const struct written *written,
                    enum meta_segment_kind kind);

/* Locked. Delete the row and bury its shards. */
int catalog_delete(struct catalog *catalog, uint64_t id);

/* Locked. Have a shard deleted by the next reaping, unless a row names it by then. */
void catalog_add_garbage(struct catalog *catalog, struct shard_id shard);

/* Locked: keeps the shards that rows name now from being deleted, until catalog_unpin. */
unsigned catalog_pin(struct catalog *catalog);
void catalog_unpin(struct catalog *catalog, unsigned pin);

/* Shards to be deleted, and the readers that may still be using them. */
struct garbage {
    struct shard_id *shards;
    size_t count;
    unsigned reader_side;
};

/* Locked. Take the garbage that no row has come to name. Free out->shards even after a failure. */
int catalog_take_garbage(struct catalog *catalog, struct garbage *out);

/* Wait for the readers that began before it was taken. */
void catalog_wait_for_readers(struct catalog *catalog, const struct garbage *garbage);

#endif
