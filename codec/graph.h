/* Linear combinations, each of symbols and earlier combinations: what the solver hands on.
 *
 * A value below `symbols` is that symbol; value symbols + i is sum i. Running out of memory sets
 * `failed`, after which the graph must not be read. */
#ifndef CODEC_GRAPH_H
#define CODEC_GRAPH_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct term {
    unsigned value;
    uint8_t weight;
};

struct sum {
    size_t first, end; /* Its terms. */
    unsigned batch;    /* Sums of a batch are adjacent, and none uses another. */
};

struct graph {
    unsigned symbols, batch;
    struct term *terms;
    size_t term_count, term_capacity;
    struct sum *sums;
    size_t sum_count, sum_capacity;
    bool failed;
};

static inline size_t graph_values(const struct graph *graph)
{
    return graph->symbols + graph->sum_count;
}

static inline void graph_start_batch(struct graph *graph)
{
    graph->batch++;
}

/* Add terms, then close the sum to get its value. A sum that only repeats a value is that value. */
void pb__graph_term(struct graph *graph, unsigned value, uint8_t weight);
unsigned pb__graph_sum(struct graph *graph);
void pb__graph_free(struct graph *graph);

/* The weight that every value has in each of `results`, as [value][result], for the caller to free.
 * A value whose weights are all zero may be taken as zero. NULL if memory ran out. */
uint8_t *pb__graph_weights(const struct graph *graph, const unsigned *results, size_t count);

/* From those weights, the same results straight from the symbols, with no partial sums. */
int pb__graph_flatten(struct graph *flat, const uint8_t *weights, unsigned *results, size_t count);

#endif
