/* A program: the steps that a kernel runs, tile by tile, to fill the wanted symbols. */
#ifndef CODEC_PROGRAM_H
#define CODEC_PROGRAM_H

#include "codec/graph.h"
#include "codec/kernels/kernel.h"

/* A codeword this large does not stay in a core's caches. Its results are streamed past them, which
 * saves fetching the lines that they overwrite. */
#define STREAM_BYTES ((size_t)8 << 20)

/* An operand below `symbols` is that symbol in the caller's shards; the others are scratch. */
struct program {
    const struct kernel *kernel;
    unsigned symbols, scratch_count;
    struct step *steps;
    unsigned *operands;
    bool *first_reads; /* [operand]: whether it is a symbol that no earlier step has read */
    uint8_t *weights, *tables;
    size_t step_count, operand_count, weight_count;
    size_t widest_step; /* In operands. */
    size_t multiplies;  /* Per byte column. */
};

/* The cheapest program found that stores value results[i] in symbol wanted[i]. `weights` is what
 * pb__graph_weights gave for those results. Free the program even after a failure. */
int pb__program_compile(struct program *program, const struct kernel *kernel,
                        const struct graph *graph, const uint8_t *weights, const unsigned *results,
                        const unsigned *wanted, size_t count);
void pb__program_free(struct program *program);
size_t pb__program_bytes(const struct program *program);

/* -EINVAL, with nothing written, if a shard that it needs is NULL. */
int pb__program_run(const struct program *program, uint8_t *const shards[], unsigned alpha,
                    size_t sub_chunk_bytes);

#endif
