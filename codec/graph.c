/* Building a graph of sums, and working out what each value contributes to the results. */
#include "codec/graph.h"

#include <errno.h>
#include <stdlib.h>

#include "codec/gf.h"

/* Returns the array, with room for one more unless the graph has failed. */
static void *make_room(struct graph *graph, void *array, size_t count, size_t *capacity,
                       size_t size)
{
    if (count < *capacity)
        return array;

    size_t larger = count ? 2 * count : 256;
    void *moved = realloc(array, larger * size);
    if (!moved) {
        graph->failed = true;
        return array;
    }
    *capacity = larger;
    return moved;
}

void pb__graph_term(struct graph *graph, unsigned value, uint8_t weight)
{
    if (!weight)
        return;
    graph->terms = make_room(graph, graph->terms, graph->term_count, &graph->term_capacity,
                             sizeof *graph->terms);
    if (!graph->failed)
        graph->terms[graph->term_count++] = (struct term){value, weight};
}

unsigned pb__graph_sum(struct graph *graph)
{
    size_t first = graph->sum_count ? graph->sums[graph->sum_count - 1].end : 0;

    if (graph->term_count == first + 1 && graph->terms[first].weight == 1)
        return graph->terms[--graph->term_count].value;
    graph->sums =
        make_room(graph, graph->sums, graph->sum_count, &graph->sum_capacity, sizeof *graph->sums);
    if (graph->failed)
        return 0;
    graph->sums[graph->sum_count++] = (struct sum){first, graph->term_count, graph->batch};
    return (unsigned)graph_values(graph) - 1;
}

void pb__graph_free(struct graph *graph)
{
    free(graph->terms);
    free(graph->sums);
}

uint8_t *pb__graph_weights(const struct graph *graph, const unsigned *results, size_t count)
{
    uint8_t *weights = calloc(graph_values(graph), count);

    if (!weights)
        return NULL;
    for (size_t i = 0; i < count; i++)
        weights[results[i] * count + i] = 1;
    /* A sum uses only earlier values. So, going backwards, its own weights are complete by the time
     * that it passes them on to its terms. */
    for (size_t i = graph->sum_count; i-- > 0;) {
        const uint8_t *own = weights + (graph->symbols + i) * count;
        if (!pb__row_weight(own, count))
            continue;
        for (size_t t = graph->sums[i].first; t < graph->sums[i].end; t++)
            pb__row_add(weights + graph->terms[t].value * count, own, graph->terms[t].weight,
                        count);
    }
    return weights;
}

int pb__graph_flatten(struct graph *flat, const uint8_t *weights, unsigned *results, size_t count)
{
    /* Results made of the same symbols share a batch. A collision of hashes costs only speed. */
    struct {
        uint64_t hash;
        bool done;
    } *support = calloc(count, sizeof *support);

    if (!support)
        return -ENOMEM;
    for (unsigned symbol = 0; symbol < flat->symbols; symbol++)
        for (size_t i = 0; i < count; i++)
            if (weights[symbol * count + i])
                support[i].hash = (support[i].hash + symbol + 1) * UINT64_C(0x9e3779b97f4a7c15);

    for (size_t leader = 0; leader < count; leader++) {
        graph_start_batch(flat);
        for (size_t i = leader; i < count; i++) {
            if (support[i].done || support[i].hash != support[leader].hash)
                continue;
            for (unsigned symbol = 0; symbol < flat->symbols; symbol++)
                pb__graph_term(flat, symbol, weights[symbol * count + i]);
            results[i] = pb__graph_sum(flat);
            support[i].done = true;
        }
    }
    free(support);
    return flat->failed ? -ENOMEM : 0;
}
