/* A code is data: linear checks on its symbols, and for each shard the symbols that repair reads.
 *
 * Symbol j * alpha + t is sub-chunk t of shard j. The checks form alpha planes of r rows, and a
 * codeword makes every row sum to zero. Any grouping of rows is correct; the solver works a plane
 * at a time, so programs are cheapest when a plane's rows list the same symbols.
 *
 * Names that start with pb__ are shared between the library's files and are not exported. */
#ifndef CODEC_CODE_H
#define CODEC_CODE_H

#include "codec/piggyback.h"

struct kernel;
struct plan_cache;

/* Whatever a family builds is on-disk format: its coefficients can never change. */
struct family {
    const char *name;
    const char *rule; /* What `fits` asks for, to follow "NAME needs". */
    bool (*fits)(unsigned k, unsigned r, unsigned alpha);
    unsigned usual_alpha; /* With none asked for, the nearest to this that fits is used. */
    unsigned shortfall;   /* r less the losses that it always survives. */

    /* Fill in checks and reads, which start as zeros. An empty read set means a full decode. */
    int (*build)(pb_code *code);
};

struct pb_code {
    const struct family *family;
    unsigned k, r, n, alpha, symbols;
    uint8_t *checks; /* [plane][row][symbol] */
    bool *reads;     /* [lost shard][symbol] */

    /* NULL, or [lost shard][sub-chunk]: the one combination of its sub-chunks that each helper
     * contributes to a repair. The first weight is 1. */
    uint8_t *projections;

    const struct kernel *kernel;
    struct plan_cache *cache;
    pb_plan *encoder;
};

/* The weight of sub-chunk t of shard j in one check. */
static inline uint8_t *code_check(const pb_code *code, unsigned plane, unsigned row, unsigned j,
                                  unsigned t)
{
    return &code->checks[((size_t)plane * code->r + row) * code->symbols + j * code->alpha + t];
}

/* Whether the repair of shard `lost` reads sub-chunk t of shard j. Its own entries are ignored. */
static inline bool *code_read(const pb_code *code, unsigned lost, unsigned j, unsigned t)
{
    return &code->reads[(size_t)lost * code->symbols + j * code->alpha + t];
}

static inline uint64_t shard_bit(unsigned j)
{
    return UINT64_C(1) << j;
}

static inline uint64_t first_shards(unsigned count)
{
    return count < 64 ? shard_bit(count) - 1 : UINT64_MAX;
}

/* Find the family and settle alpha, or explain the refusal as pb_code_open does. */
int pb__family_choose(const char *name, unsigned k, unsigned r, unsigned *alpha,
                      const struct family **out, char *why, size_t why_size);

/* Open a code whose shape fits its family. */
int pb__code_new(const struct family *family, unsigned k, unsigned r, unsigned alpha,
                 const struct kernel *kernel, pb_code **out);

#endif
