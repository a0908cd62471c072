/* The heads of shards that were read lately. Every read of a shard needs its table of checksums,
 * and without it at hand a small read costs two seeks. A head is kept as it was read, unverified.
 * The cache's lock guards all of this. */
#ifndef FS_SEGMENT_HEADS_H
#define FS_SEGMENT_HEADS_H

#include "fs/base/buf.h"
#include "fs/format/layout.h"

enum head_use {
    HEAD_FOR_STREAM, /* A sequential reader seldom comes back, so few of these are kept. */
    HEAD_FOR_RANDOM_READS,
    HEAD_USES,
};

struct heads;

struct heads *heads_new(void);
void heads_free(struct heads *heads);

/* NULL if it is not kept. The caller gets no reference of its own. */
struct buf *heads_find(struct heads *heads, struct shard_id shard);

/* Make it the last of its kind to go, if it is kept. */
void heads_note_use(struct heads *heads, struct shard_id shard, enum head_use use);

/* Keep a copy, unless there is one. */
void heads_keep(struct heads *heads, struct shard_id shard, const uint8_t *head, size_t len,
                enum head_use use);
void heads_drop(struct heads *heads, struct shard_id shard);

uint64_t heads_bytes(const struct heads *heads);

#endif
