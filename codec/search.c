/* The checks are first solved for the wanted symbols, with the absent shards eliminated. That gives
 * a formula for each wanted symbol, and leaves spare checks if more than k shards are available.
 * Each spare check can take one symbol out of all the formulas. Where the code's planes overlap,
 * others cancel along with it, and that is the saving.
 *
 * How many do depends on which symbols are taken out, so several orders are tried. */
#include "codec/search.h"

#include <errno.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>

#include "codec/gf.h"

/* On 10+4, six times as many trials save only another 1% of the reads. */
#define MAX_TRIALS 64

/* Of all trials together, where one counts as rows * rows * symbols. */
#define MAX_WORK (UINT64_C(1) << 29)

enum row_use {
    SPARE,
    FORMULA, /* It gives a wanted symbol. */
    SPENT,   /* It has eliminated a symbol that is not read. */
};

struct table {
    size_t rows, symbols;
    uint8_t *weights;   /* [row][symbol] */
    enum row_use *uses; /* [row] */
};

struct candidate {
    uint64_t rank; /* The lowest is taken out first. */
    unsigned symbol;
};

struct search {
    const pb_code *code;
    uint64_t wanted, available;
    struct table solved, trial;
    struct candidate *candidates; /* The available symbols. */
    size_t candidate_count;
    uint32_t random;
};

/* Use a spare row to clear the symbol from all others that still matter. Returns whether one had a
 * weight for it. */
static bool eliminate(struct table *table, unsigned symbol, enum row_use use)
{
    const size_t width = table->symbols;
    size_t chosen = 0;

    while (chosen < table->rows &&
           (table->uses[chosen] != SPARE || !table->weights[chosen * width + symbol]))
        chosen++;
    if (chosen == table->rows)
        return false;

    const uint8_t *pivot = table->weights + chosen * width;
    const uint8_t inverse = gf_inv(pivot[symbol]);
    table->uses[chosen] = use;
    for (size_t i = 0; i < table->rows; i++) {
        uint8_t *row = table->weights + i * width;
        if (i != chosen && table->uses[i] != SPENT && row[symbol])
            pb__row_add(row, pivot, gf_mul(row[symbol], inverse), width);
    }
    return true;
}

/* Returns whether the available shards determine the wanted ones. */
static bool solve_for_wanted(struct search *s)
{
    const pb_code *code = s->code;

    memcpy(s->solved.weights, code->checks, s->solved.rows * s->solved.symbols);
    for (unsigned symbol = 0; symbol < code->symbols; symbol++)
        if (!((s->wanted | s->available) & shard_bit(symbol / code->alpha)))
            eliminate(&s->solved, symbol, SPENT);
    for (unsigned symbol = 0; symbol < code->symbols; symbol++)
        if (s->wanted & shard_bit(symbol / code->alpha) && !eliminate(&s->solved, symbol, FORMULA))
            return false;
    return true;
}

static bool in_a_read_set(const struct search *s, unsigned shard, unsigned t)
{
    for (unsigned lost = 0; lost < s->code->n; lost++)
        if (s->wanted & shard_bit(lost) && *code_read(s->code, lost, shard, t))
            return true;
    return false;
}

static uint16_t next_random(struct search *s)
{
    s->random = s->random * 1664525 + 1013904223;
    return (uint16_t)(s->random >> 16);
}

static int compare_candidates(const void *left, const void *right)
{
    const struct candidate *a = left, *b = right;

    if (a->rank != b->rank)
        return a->rank < b->rank ? -1 : 1;
    return a->symbol < b->symbol ? -1 : 1;
}

/* What no wanted shard's own read set has comes first. Within that, a trial goes either shard by
 * shard or sub-chunk by sub-chunk, both shuffled: each suits some codes and losses. */
static void order_candidates(struct search *s, bool by_shard)
{
    const pb_code *code = s->code;
    uint64_t of_sub_chunk[PB_MAX_ALPHA] = {0};

    for (unsigned t = 0; t < code->alpha; t++)
        of_sub_chunk[t] = next_random(s);
    s->candidate_count = 0;
    for (unsigned j = 0; j < code->n; j++) {
        const uint64_t of_shard = next_random(s);

        for (unsigned t = 0; s->available & shard_bit(j) && t < code->alpha; t++) {
            uint64_t rank =
                by_shard ? of_shard << 16 | of_sub_chunk[t] : of_sub_chunk[t] << 16 | of_shard;
            if (in_a_read_set(s, j, t))
                rank += UINT64_C(1) << 32;
            s->candidates[s->candidate_count++] = (struct candidate){rank, j * code->alpha + t};
        }
    }
    qsort(s->candidates, s->candidate_count, sizeof *s->candidates, compare_candidates);
}

static bool in_a_formula(const struct table *table, unsigned symbol)
{
    for (size_t i = 0; i < table->rows; i++)
        if (table->uses[i] == FORMULA && table->weights[i * table->symbols + symbol])
            return true;
    return false;
}

/* Spend the spare rows on the candidates, in order. Returns how many are left in the formulas. */
static unsigned run_trial(struct search *s)
{
    struct table *trial = &s->trial;
    unsigned left = 0;

    memcpy(trial->weights, s->solved.weights, trial->rows * trial->symbols);
    memcpy(trial->uses, s->solved.uses, trial->rows * sizeof *trial->uses);
    for (size_t i = 0; i < s->candidate_count; i++)
        eliminate(trial, s->candidates[i].symbol, SPENT);
    for (size_t i = 0; i < s->candidate_count; i++)
        if (in_a_formula(trial, s->candidates[i].symbol))
            left++;
    return left;
}

static void keep_best_trial(struct search *s, uint64_t trials, bool *reads)
{
    unsigned fewest = UINT_MAX;

    for (uint64_t trial = 0; trial < trials && trial < MAX_TRIALS; trial++) {
        order_candidates(s, trial % 2 == 1);
        unsigned count = run_trial(s);
        if (count >= fewest)
            continue;
        fewest = count;
        for (size_t i = 0; i < s->candidate_count; i++)
            reads[s->candidates[i].symbol] = in_a_formula(&s->trial, s->candidates[i].symbol);
    }
}

/* All its rows are spare. Its arrays are to be freed even if this fails. */
static bool allocate_table(struct table *table, const pb_code *code)
{
    table->rows = (size_t)code->alpha * code->r;
    table->symbols = code->symbols;
    table->weights = calloc(table->rows, table->symbols);
    table->uses = calloc(table->rows, sizeof *table->uses);
    return table->weights && table->uses;
}

int pb__search_reads(const pb_code *code, uint64_t wanted, uint64_t available, bool *reads)
{
    const uint64_t rows = (uint64_t)code->alpha * code->r;
    const uint64_t trials = MAX_WORK / (rows * rows * code->symbols);
    struct search s = {.code = code, .wanted = wanted, .available = available};
    int err = -ENOMEM;

    if (trials == 0)
        return -ENODATA;
    memset(reads, 0, code->symbols * sizeof *reads);
    s.candidates = calloc(code->symbols, sizeof *s.candidates);
    if (s.candidates && allocate_table(&s.solved, code) && allocate_table(&s.trial, code))
        err = solve_for_wanted(&s) ? 0 : -ENODATA;
    if (!err)
        keep_best_trial(&s, trials, reads);
    free(s.candidates);
    free(s.solved.weights);
    free(s.solved.uses);
    free(s.trial.weights);
    free(s.trial.uses);
    return err;
}
