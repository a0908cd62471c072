/* A shape: how many data and parity shards a segment has, and the code that makes them. */
#ifndef FS_FORMAT_SHAPE_H
#define FS_FORMAT_SHAPE_H

#include "codec/piggyback.h"
#include "fs/base/util.h"
#include "fs/node/node.h"

#define STORE_MAX_NODES 64 /* A set of members is the bits of one word. */
#define STORE_CODE_NAME_BYTES 16

/* The bounds of a volume's shard size. */
#define SHARD_BYTES_MIN (4 * KIB)
#define SHARD_BYTES_MAX (64 * MIB)

struct store_shape {
    char code[STORE_CODE_NAME_BYTES];
    unsigned k, r;  /* How many data shards, and how many parity shards. */
    unsigned alpha; /* How many sub-chunks the code cuts each shard into. */
};

struct store_shape shape_of_code(const pb_code *code);

/* Whether 0.1.0 has the shape's code, so that a volume of format 1 may use it. */
bool shape_is_in_format1(const struct store_shape *shape);

int shape_check_shard_bytes(uint64_t shard_bytes);

/* Fill in what the user left out (k or r 0, code "", alpha 0) for `node_count` nodes, spell the
 * code as it is stored, and check that the shape can work. */
int store_shape_settle(struct store_shape *shape, unsigned node_count);

#endif
