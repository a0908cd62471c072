/* The one solver: from the symbols at hand to those wanted, as a graph of sums. */
#ifndef CODEC_SOLVE_H
#define CODEC_SOLVE_H

#include <limits.h>

#include "codec/code.h"
#include "codec/graph.h"

#define UNSOLVED UINT_MAX

/* `values` holds, for each symbol, its value in the graph or UNSOLVED. On return each of the
 * `count` wanted symbols has one. Symbols that the checks leave free stand for themselves, so a
 * wanted symbol is determined only if no such symbol has any weight in it.
 *
 * `checks` is laid out as the code's. Fails only with -ENOMEM. */
int pb__solve(const pb_code *code, const uint8_t *checks, struct graph *graph, unsigned *values,
              const unsigned *wanted, size_t count);

#endif
