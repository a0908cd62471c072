/* Making a plan, and the calls on one that is made.
 *
 * Some symbols are offered to the solver, which gives a graph of sums, and that is compiled to a
 * program. For one lost shard the offer is the code's read set, which is what saves reads.
 * Otherwise it is whole shards, a full decode, unless a search is asked for and finds less. */
#include "codec/plan.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "codec/gf.h"
#include "codec/search.h"
#include "codec/solve.h"

/* One attempt to get the wanted symbols from a chosen set of others. */
struct attempt {
    const pb_code *code;
    struct graph graph;
    unsigned *values;  /* [symbol], as the solver takes them */
    bool *offered;     /* [symbol] */
    unsigned *wanted;  /* The symbols to compute. */
    unsigned *results; /* The value in the graph of each of those. */
    size_t count;      /* Of both. */
};

/* Call attempt_end even if this fails. */
static int attempt_start(struct attempt *a, const pb_code *code, uint64_t wanted,
                         unsigned sub_chunk)
{
    *a = (struct attempt){
        .code = code,
        .graph = {.symbols = code->symbols},
        .values = calloc(code->symbols, sizeof *a->values),
        .offered = calloc(code->symbols, sizeof *a->offered),
        .wanted = calloc(code->symbols, sizeof *a->wanted),
        .results = calloc(code->symbols, sizeof *a->results),
    };
    if (!a->values || !a->offered || !a->wanted || !a->results)
        return -ENOMEM;
    for (unsigned symbol = 0; symbol < code->symbols; symbol++) {
        a->values[symbol] = UNSOLVED;
        if (wanted & shard_bit(symbol / code->alpha) &&
            (sub_chunk == PLAN_WHOLE_SHARDS || sub_chunk == symbol % code->alpha))
            a->wanted[a->count++] = symbol;
    }
    return 0;
}

static void attempt_end(struct attempt *a)
{
    pb__graph_free(&a->graph);
    free(a->values);
    free(a->offered);
    free(a->wanted);
    free(a->results);
}

static void attempt_offer(struct attempt *a, unsigned symbol)
{
    a->offered[symbol] = true;
    a->values[symbol] = symbol;
}

static pb_plan *plan_new(const pb_code *code)
{
    pb_plan *plan = calloc(1, sizeof *plan + code->symbols * sizeof *plan->reads);

    if (plan) {
        atomic_init(&plan->references, 1);
        plan->alpha = code->alpha;
        plan->symbols = code->symbols;
        plan->program.kernel = code->kernel;
    }
    return plan;
}

/* The plan reads only those offered symbols that turn out to have a weight in a result. */
static int attempt_solve(struct attempt *a, const uint8_t *checks, pb_plan **out)
{
    const pb_code *code = a->code;
    // NOLINTNEXTLINE(clang-analyzer-unix.Malloc): attempt_end frees the arrays beside the graph.
    int err = pb__solve(code, checks, &a->graph, a->values, a->wanted, a->count);

    if (err)
        return err;
    for (size_t i = 0; i < a->count; i++)
        a->results[i] = a->values[a->wanted[i]];

    uint8_t *weights = pb__graph_weights(&a->graph, a->results, a->count);
    pb_plan *plan = plan_new(code);
    err = weights && plan ? 0 : -ENOMEM;
    for (unsigned symbol = 0; !err && symbol < code->symbols; symbol++) {
        if (!pb__row_weight(weights + symbol * a->count, a->count))
            continue;
        /* A result depends on a symbol that the solver left free: too little was offered. */
        if (!a->offered[symbol])
            err = -ENODATA;
        plan->reads[symbol] = true;
        plan->read_count++;
        plan->transfer_count = plan->read_count;
    }
    if (!err)
        err = pb__program_compile(&plan->program, code->kernel, &a->graph, weights, a->results,
                                  a->wanted, a->count);
    free(weights);
    if (err)
        pb_plan_free(plan);
    else
        *out = plan;
    return err;
}

static int decode_from(const pb_code *code, uint64_t wanted, unsigned sub_chunk, uint64_t shards,
                       pb_plan **out)
{
    struct attempt a;
    int err = attempt_start(&a, code, wanted, sub_chunk);

    for (unsigned symbol = 0; !err && symbol < code->symbols; symbol++)
        if (shards & shard_bit(symbol / code->alpha))
            attempt_offer(&a, symbol);
    if (!err)
        err = attempt_solve(&a, code->checks, out);
    attempt_end(&a);
    return err;
}

int pb__plan_decode(const pb_code *code, uint64_t wanted, unsigned sub_chunk, uint64_t available,
                    pb_plan **out)
{
    uint64_t shards = 0;
    int err = -ENODATA;

    /* The lowest k, so data shards first. Only a code that is not MDS ever needs more. */
    for (unsigned j = 0, taken = 0; err == -ENODATA && j < code->n; j++) {
        if (!(available & shard_bit(j)))
            continue;
        shards |= shard_bit(j);
        taken++;
        if (taken >= code->k || shards == available)
            err = decode_from(code, wanted, sub_chunk, shards, out);
    }
    return err;
}

/* Each helper's first sub-chunk is replaced by its projection, and only those are known. */
static int solve_from_projections(struct attempt *a, unsigned lost, pb_plan **out)
{
    const pb_code *code = a->code;
    const uint8_t *weights = code->projections + lost * code->alpha;
    const size_t bytes = (size_t)code->alpha * code->r * code->symbols;
    uint8_t *checks = malloc(bytes);

    if (!checks)
        return -ENOMEM;
    memcpy(checks, code->checks, bytes);
    for (unsigned first = 0; first < code->symbols; first += code->alpha) {
        if (first == lost * code->alpha)
            continue;
        for (uint8_t *row = checks + first; row < checks + bytes; row += code->symbols)
            pb__row_add(row + 1, weights + 1, row[0], code->alpha - 1);
        graph_start_batch(&a->graph);
        for (unsigned t = 0; t < code->alpha; t++) {
            pb__graph_term(&a->graph, first + t, weights[t]);
            a->values[first + t] = UNSOLVED;
        }
        a->values[first] = pb__graph_sum(&a->graph);
    }

    int err = attempt_solve(a, checks, out);
    if (!err)
        (*out)->transfer_count = code->n - 1;
    free(checks);
    return err;
}

/* -ENODATA if the code has no read set for this shard, or too little of it is available. */
static int plan_from_read_set(const pb_code *code, unsigned lost, unsigned sub_chunk,
                              uint64_t available, pb_plan **out)
{
    const bool *reads = code_read(code, lost, 0, 0);
    uint64_t helpers = 0;

    for (unsigned symbol = 0; symbol < code->symbols; symbol++)
        if (reads[symbol])
            helpers |= shard_bit(symbol / code->alpha);
    if (!helpers || helpers & ~available)
        return -ENODATA;

    struct attempt a;
    int err = attempt_start(&a, code, shard_bit(lost), sub_chunk);
    for (unsigned symbol = 0; !err && symbol < code->symbols; symbol++)
        if (reads[symbol])
            attempt_offer(&a, symbol);
    if (!err)
        err = code->projections ? solve_from_projections(&a, lost, out)
                                : attempt_solve(&a, code->checks, out);
    attempt_end(&a);
    return err;
}

/* -ENODATA if the search gives nothing. */
static int plan_from_search(const pb_code *code, const struct plan_key *key, pb_plan **out)
{
    const unsigned available = (unsigned)__builtin_popcountll(key->available);

    /* With k shards there is nothing to choose, and with all but one the code's choice stands. */
    if (available <= code->k || available == code->n - 1)
        return -ENODATA;

    struct attempt a;
    int err = attempt_start(&a, code, key->wanted, PLAN_WHOLE_SHARDS);
    if (!err)
        err = pb__search_reads(code, key->wanted, key->available, a.offered);
    for (unsigned symbol = 0; !err && symbol < code->symbols; symbol++)
        if (a.offered[symbol])
            attempt_offer(&a, symbol);
    if (!err)
        err = attempt_solve(&a, code->checks, out);
    attempt_end(&a);
    return err;
}

int pb__plan_make(const pb_code *code, const struct plan_key *key, pb_plan **out)
{
    pb_plan *own = NULL, *full = NULL;
    int err = -ENODATA;

    if (!key->wanted) {
        *out = plan_new(code);
        return *out ? 0 : -ENOMEM;
    }
    bool one_shard = (key->wanted & (key->wanted - 1)) == 0;
    if (one_shard)
        err = plan_from_read_set(code, (unsigned)__builtin_ctzll(key->wanted), key->sub_chunk,
                                 key->available, &own);
    bool searching = key->search && err == -ENODATA;
    if (searching)
        err = plan_from_search(code, key, &own);

    /* The code's read set is best for a whole shard. But a full decode may reach one sub-chunk for
     * less, and may be as good as what a search has found. */
    if (err == -ENODATA || (!err && (searching || key->sub_chunk != PLAN_WHOLE_SHARDS)))
        err = pb__plan_decode(code, key->wanted, key->sub_chunk, key->available, &full);
    if (err) {
        pb_plan_free(own);
        return err;
    }
    bool use_own = own && (!full || own->read_count < full->read_count);
    *out = use_own ? own : full;
    pb_plan_free(use_own ? full : own);
    return 0;
}

void pb_plan_free(pb_plan *plan)
{
    if (!plan || atomic_fetch_sub(&plan->references, 1) > 1)
        return;
    pb__program_free(&plan->program);
    free(plan);
}

size_t pb_plan_ranges(const pb_plan *plan, size_t shard_bytes, struct pb_range *ranges,
                      size_t capacity)
{
    const size_t bytes = shard_bytes / plan->alpha;
    size_t count = 0;

    for (unsigned shard = 0; bytes && shard * plan->alpha < plan->symbols; shard++) {
        const bool *reads = plan->reads + shard * plan->alpha;
        for (unsigned t = 0; t < plan->alpha; t++) {
            if (!reads[t])
                continue;
            /* Adjacent sub-chunks make one range. Those past `capacity` are only counted. */
            bool starts_range = t == 0 || !reads[t - 1];
            if (starts_range)
                count++;
            if (count > capacity)
                continue;
            if (starts_range)
                ranges[count - 1] = (struct pb_range){shard, t * bytes, 0};
            ranges[count - 1].length += bytes;
        }
    }
    return count;
}

unsigned pb_plan_reads(const pb_plan *plan)
{
    return plan->read_count;
}

unsigned pb_plan_transfer(const pb_plan *plan)
{
    return plan->transfer_count;
}

uint64_t pb_plan_helpers(const pb_plan *plan)
{
    uint64_t helpers = 0;

    for (unsigned symbol = 0; symbol < plan->symbols; symbol++)
        if (plan->reads[symbol])
            helpers |= shard_bit(symbol / plan->alpha);
    return helpers;
}

int pb_plan_run(const pb_plan *plan, uint8_t *const shards[], size_t shard_bytes)
{
    if (!plan || !shards || shard_bytes % plan->alpha)
        return -EINVAL;
    return pb__program_run(&plan->program, shards, plan->alpha, shard_bytes / plan->alpha);
}
