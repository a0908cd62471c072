/* The code and the shard size that suit a kind of disk, for whoever has not named one. */
#ifndef FS_FORMAT_DEFAULTS_H
#define FS_FORMAT_DEFAULTS_H

#include <stdint.h>

/* What a repair mostly waits for on a volume's nodes. */
enum node_kind {
    NODES_SOLID,    /* SSDs and buckets: the bytes that it reads. */
    NODES_SPINNING, /* The seeks too. */
};

/* Spinning if at least half of the nodes are. */
enum node_kind defaults_kind(unsigned spinning, unsigned nodes);

uint64_t defaults_shard_bytes(enum node_kind kind);

/* The name of the code with which k + r shards of that size are repaired soonest. It may be one
 * that needs format 2. */
const char *defaults_code(enum node_kind kind, unsigned k, unsigned r, uint64_t shard_bytes);

/* An estimate of what repairing a node costs the others, as a share of Reed-Solomon's. The code
 * must have that shape. */
double defaults_repair_share(const char *name, enum node_kind kind, unsigned k, unsigned r,
                             uint64_t shard_bytes);

#endif
