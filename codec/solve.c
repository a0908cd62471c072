/* Planes are solved one at a time, the one with the fewest unknowns first, and what one plane gives
 * is an input to the next. That is the order in which a piggyback code is decoded by hand, and it
 * keeps the work near that of the base code. A row left with several unknowns waits until other
 * planes have supplied all but one. Rows still waiting at the end go through sparse elimination. */
#include "codec/solve.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "codec/gf.h"

/* A reduced check: its weights, over symbols that were unsolved then, sum to `value`. */
struct equation {
    uint8_t *weights;
    unsigned value, unknowns;
};

struct solver {
    const pb_code *code;
    const uint8_t *checks;
    struct graph *graph;
    unsigned *values;

    bool *listed;       /* [plane][symbol]: whether any row of the plane has a weight for it */
    unsigned *unknowns; /* [plane], or UNSOLVED once the plane is used */
    struct equation *waiting;
    size_t waiting_count;
    uint8_t *waiting_weights;

    unsigned *columns; /* The symbols of the matrix being reduced. */
    uint8_t *plane;    /* That matrix, when it is a plane. */
};

/* A symbol is solved, so each plane and each equation that lists it has one unknown less. */
static void set_value(struct solver *s, unsigned symbol, unsigned value)
{
    s->values[symbol] = value;
    for (unsigned plane = 0; plane < s->code->alpha; plane++)
        if (s->unknowns[plane] != UNSOLVED && s->listed[plane * s->code->symbols + symbol])
            s->unknowns[plane]--;
    for (size_t i = 0; i < s->waiting_count; i++)
        if (s->waiting[i].weights[symbol])
            s->waiting[i].unknowns--;
}

/* Add `factor` times what the equation's unsolved symbols sum to. */
static void add_known_side(struct solver *s, const struct equation *equation, uint8_t factor)
{
    pb__graph_term(s->graph, equation->value, factor);
    for (unsigned symbol = 0; symbol < s->code->symbols; symbol++)
        if (equation->weights[symbol] && s->values[symbol] != UNSOLVED)
            pb__graph_term(s->graph, s->values[symbol], gf_mul(equation->weights[symbol], factor));
}

/* Solve each equation that has one unknown left. That may make an earlier one ready, so the search
 * then starts again. */
static void solve_ready_equations(struct solver *s)
{
    for (size_t i = 0; i < s->waiting_count;) {
        const struct equation *equation = &s->waiting[i++];
        if (equation->unknowns != 1)
            continue;

        unsigned symbol = 0;
        while (!equation->weights[symbol] || s->values[symbol] != UNSOLVED)
            symbol++;
        graph_start_batch(s->graph);
        add_known_side(s, equation, gf_inv(equation->weights[symbol]));
        set_value(s, symbol, pb__graph_sum(s->graph));
        i = 0;
    }
}

/* Reduce the plane's rows, and add those that still have unknowns to the waiting equations. */
static void solve_plane(struct solver *s, unsigned plane)
{
    const unsigned symbols = s->code->symbols, r = s->code->r, unknowns = s->unknowns[plane];
    size_t width = unknowns, placed = 0;

    s->unknowns[plane] = UNSOLVED;
    /* The unknown symbols get the first columns, where the pivots are chosen. */
    for (unsigned symbol = 0; symbol < symbols; symbol++) {
        if (!s->listed[plane * symbols + symbol])
            continue;
        if (s->values[symbol] == UNSOLVED)
            s->columns[placed++] = symbol;
        else
            s->columns[width++] = symbol;
    }
    for (size_t row = 0; row < r; row++)
        for (size_t c = 0; c < width; c++)
            s->plane[row * width + c] = s->checks[(plane * r + row) * symbols + s->columns[c]];

    size_t rank = pb__rows_reduce(s->plane, r, width, unknowns);
    graph_start_batch(s->graph);
    for (const uint8_t *row = s->plane; row < s->plane + rank * width; row += width) {
        struct equation *equation = &s->waiting[s->waiting_count];

        for (size_t c = unknowns; c < width; c++)
            pb__graph_term(s->graph, s->values[s->columns[c]], row[c]);
        equation->value = pb__graph_sum(s->graph);
        equation->unknowns = (unsigned)pb__row_weight(row, unknowns);
        equation->weights = s->waiting_weights + s->waiting_count++ * symbols;
        for (size_t c = 0; c < unknowns; c++)
            equation->weights[s->columns[c]] = row[c];
    }
    solve_ready_equations(s);
}

/* The waiting equations, cut down to the unsolved symbols, on their way to triangular form. */
struct elimination {
    size_t height, width, rank;
    uint8_t *rows;
    uint8_t *factors; /* [row][step]: how much of that step's pivot row was added to it */
    struct pivot {
        size_t row, column;
        unsigned value;
    } * pivots;
};

/* The sparsest row left, and in it the sparsest column, so that few new entries appear. */
static bool choose_pivot(const struct solver *s, const struct elimination *e, struct pivot *pivot)
{
    size_t least = SIZE_MAX;

    for (size_t row = 0; row < e->height; row++) {
        if (s->waiting[row].unknowns && s->waiting[row].unknowns < least) {
            least = s->waiting[row].unknowns;
            pivot->row = row;
        }
    }
    if (least == SIZE_MAX)
        return false;

    least = SIZE_MAX;
    for (size_t column = 0; column < e->width; column++) {
        if (!e->rows[pivot->row * e->width + column])
            continue;
        size_t entries = 0;
        for (size_t row = 0; row < e->height; row++)
            if (s->waiting[row].unknowns && e->rows[row * e->width + column])
                entries++;
        if (entries < least) {
            least = entries;
            pivot->column = column;
        }
    }
    return true;
}

static void eliminate_forward(struct solver *s, struct elimination *e)
{
    struct pivot pivot = {0};

    while (choose_pivot(s, e, &pivot)) {
        const uint8_t *pivot_row = e->rows + pivot.row * e->width;
        uint8_t inverse = gf_inv(pivot_row[pivot.column]);

        graph_start_batch(s->graph);
        add_known_side(s, &s->waiting[pivot.row], 1);
        for (size_t step = 0; step < e->rank; step++)
            pb__graph_term(s->graph, e->pivots[step].value,
                           e->factors[pivot.row * e->height + step]);
        pivot.value = pb__graph_sum(s->graph);
        s->waiting[pivot.row].unknowns = 0;

        for (size_t i = 0; i < e->height; i++) {
            uint8_t *row = e->rows + i * e->width;
            if (!s->waiting[i].unknowns || !row[pivot.column])
                continue;
            uint8_t factor = gf_mul(row[pivot.column], inverse);
            e->factors[i * e->height + e->rank] = factor;
            pb__row_add(row, pivot_row, factor, e->width);
            s->waiting[i].unknowns = (unsigned)pb__row_weight(row, e->width);
        }
        e->pivots[e->rank++] = pivot;
    }
}

/* Solve for each pivot, the last first. Any other symbol is free, and stands for itself. */
static void substitute_back(struct solver *s, const struct elimination *e)
{
    for (size_t c = 0; c < e->width; c++)
        s->values[s->columns[c]] = s->columns[c];
    for (size_t step = e->rank; step-- > 0;) {
        const struct pivot *pivot = &e->pivots[step];
        const uint8_t *row = e->rows + pivot->row * e->width;
        uint8_t inverse = gf_inv(row[pivot->column]);

        graph_start_batch(s->graph);
        pb__graph_term(s->graph, pivot->value, inverse);
        for (size_t c = 0; c < e->width; c++)
            if (row[c] && c != pivot->column)
                pb__graph_term(s->graph, s->values[s->columns[c]], gf_mul(row[c], inverse));
        s->values[s->columns[pivot->column]] = pb__graph_sum(s->graph);
    }
}

static int solve_waiting_equations(struct solver *s)
{
    struct elimination e = {.height = s->waiting_count};

    for (unsigned symbol = 0; symbol < s->code->symbols; symbol++)
        if (s->values[symbol] == UNSOLVED)
            s->columns[e.width++] = symbol;
    e.rows = calloc(e.height * e.width + 1, 1);
    e.factors = calloc(e.height * e.height + 1, 1);
    e.pivots = calloc(e.height + 1, sizeof *e.pivots);

    int err = e.rows && e.factors && e.pivots ? 0 : -ENOMEM;
    if (!err) {
        for (size_t row = 0; row < e.height; row++)
            for (size_t c = 0; c < e.width; c++)
                e.rows[row * e.width + c] = s->waiting[row].weights[s->columns[c]];
        eliminate_forward(s, &e);
        substitute_back(s, &e);
    }
    free(e.rows);
    free(e.factors);
    free(e.pivots);
    return err;
}

static int solve_wanted(struct solver *s, const unsigned *wanted, size_t count)
{
    const pb_code *code = s->code;

    for (size_t row = 0; row < (size_t)code->alpha * code->r; row++) {
        size_t plane = row / code->r;
        bool *listed = s->listed + plane * code->symbols;
        for (unsigned symbol = 0; symbol < code->symbols; symbol++) {
            if (s->checks[row * code->symbols + symbol] && !listed[symbol]) {
                listed[symbol] = true;
                if (s->values[symbol] == UNSOLVED)
                    s->unknowns[plane]++;
            }
        }
    }

    for (size_t solved = 0; solved < count;) {
        if (s->values[wanted[solved]] != UNSOLVED) {
            solved++;
            continue;
        }
        unsigned next = 0;
        for (unsigned plane = 1; plane < code->alpha; plane++)
            if (s->unknowns[plane] < s->unknowns[next])
                next = plane;
        /* UNSOLVED is the largest number, so this means that every plane has been used. */
        if (s->unknowns[next] == UNSOLVED)
            return solve_waiting_equations(s);
        solve_plane(s, next);
    }
    return 0;
}

int pb__solve(const pb_code *code, const uint8_t *checks, struct graph *graph, unsigned *values,
              const unsigned *wanted, size_t count)
{
    const size_t rows = (size_t)code->alpha * code->r;
    struct solver s = {
        .code = code,
        .checks = checks,
        .graph = graph,
        .values = values,
        .listed = calloc((size_t)code->alpha * code->symbols, sizeof *s.listed),
        .unknowns = calloc(code->alpha, sizeof *s.unknowns),
        .waiting = calloc(rows, sizeof *s.waiting),
        .waiting_weights = calloc(rows, code->symbols),
        .columns = calloc(code->symbols, sizeof *s.columns),
        .plane = calloc(code->r, code->symbols),
    };
    int err = -ENOMEM;

    if (s.listed && s.unknowns && s.waiting && s.waiting_weights && s.columns && s.plane)
        err = solve_wanted(&s, wanted, count);
    free(s.listed);
    free(s.unknowns);
    free(s.waiting);
    free(s.waiting_weights);
    free(s.columns);
    free(s.plane);
    return graph->failed ? -ENOMEM : err;
}
