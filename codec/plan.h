/* A plan: which symbols to read, and the program that turns them into the wanted ones. */
#ifndef CODEC_PLAN_H
#define CODEC_PLAN_H

#include <limits.h>
#include <stdatomic.h>

#include "codec/code.h"
#include "codec/program.h"

#define PLAN_WHOLE_SHARDS UINT_MAX /* In place of a sub-chunk's number. */

/* What a plan is asked to do. Equal keys give equal plans, so a code caches them by this. */
struct plan_key {
    uint64_t wanted, available; /* Sets of shards, with none in common. */
    unsigned sub_chunk;         /* The only one that is wanted, or PLAN_WHOLE_SHARDS. */
    bool search;                /* For a read set, in place of a full decode of whole shards. */
};

/* Nothing but the count of references changes once a plan is made. */
struct pb_plan {
    atomic_uint references;
    unsigned alpha, symbols;
    unsigned read_count;     /* Symbols that are read. */
    unsigned transfer_count; /* Symbols that helpers send: fewer, with projections. */
    struct program program;
    bool reads[]; /* [symbol] */
};

/* Make the plan for a key, uncached. -ENODATA if the available shards are not enough. */
int pb__plan_make(const pb_code *code, const struct plan_key *key, pb_plan **out);

/* Plan a full decode, uncached. `wanted` is not empty and has no shard in `available`. */
int pb__plan_decode(const pb_code *code, uint64_t wanted, unsigned sub_chunk, uint64_t available,
                    pb_plan **out);

#endif
