/* From a graph of sums to a program. Sums of one batch become one step, so that their sources are
 * loaded once, and partial sums get scratch slots that are reused as soon as they are dead. */
#include <errno.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>

#include "codec/gf.h"
#include "codec/program.h"

#define NOWHERE UINT_MAX
#define ECHO_REACH 16 /* How many sums ahead to look for an echo. */

struct value {
    bool live;       /* Some result depends on it. */
    bool computed;   /* By a step already compiled, or the one in hand. */
    bool read;       /* Likewise. */
    unsigned uses;   /* Terms not yet compiled. */
    unsigned slot;   /* The operand that holds it. */
    unsigned column; /* Its place in the step being compiled. */
};

/* A source of the step being compiled, with its weight in each output. kernel.h describes a step's
 * shared columns, own terms and echoes. */
struct column {
    unsigned value;
    uint8_t weights[STEP_MAX_OUTPUTS];
    enum {
        OWN_TERMS,
        SINGLE,
        PAIR,
        PAIRED_AWAY
    } use;
    unsigned partner; /* The other value of a PAIR. */
};

struct echo {
    unsigned value, source;
};

struct compiler {
    struct program *program;
    const struct graph *graph;
    struct value *values;
    struct column *columns;
    size_t column_count;
    struct echo echoes[STEP_MAX_OUTPUTS];
    unsigned *free_slots;
    size_t free_count;
};

static void gather_columns(struct compiler *c, const unsigned *outputs, unsigned count)
{
    c->column_count = 0;
    for (unsigned o = 0; o < count; o++) {
        const struct sum *sum = &c->graph->sums[outputs[o] - c->graph->symbols];
        for (size_t t = sum->first; t < sum->end; t++) {
            const struct term *term = &c->graph->terms[t];
            struct value *value = &c->values[term->value];
            if (!value->live)
                continue;
            if (value->column == NOWHERE) {
                value->column = (unsigned)c->column_count;
                c->columns[c->column_count++] = (struct column){.value = term->value};
            }
            c->columns[value->column].weights[o] ^= term->weight;
            value->uses--;
        }
    }
}

/* A column is shared when most outputs use it and some must multiply. Two with equal weights are
 * added first and multiplied once, which is what brings pb-all down to Reed-Solomon's count. */
static void classify_columns(struct compiler *c, struct step *step)
{
    for (struct column *column = c->columns; column < c->columns + c->column_count; column++) {
        bool multiplies = false;
        for (unsigned o = 0; o < step->outputs; o++)
            if (column->weights[o] > 1)
                multiplies = true;
        if (!multiplies || 2 * pb__row_weight(column->weights, step->outputs) <= step->outputs)
            continue;

        column->use = SINGLE;
        step->singles++;
        for (struct column *other = c->columns; c->program->kernel->fused && other < column;
             other++) {
            if (other->use == SINGLE && !memcmp(other->weights, column->weights, step->outputs)) {
                other->use = PAIR;
                other->partner = column->value;
                column->use = PAIRED_AWAY;
                step->singles -= 2;
                step->pairs++;
                break;
            }
        }
    }
}

/* Whether, in every shared column, the weights of the outputs in `set` sum to 1. */
static bool sums_to_one(const struct compiler *c, unsigned set)
{
    for (size_t i = 0; i < c->column_count; i++) {
        uint8_t total = 0;
        for (unsigned o = 0; o < STEP_MAX_OUTPUTS; o++)
            if (set >> o & 1)
                total ^= c->columns[i].weights[o];
        if (c->columns[i].use != OWN_TERMS && total != 1)
            return false;
    }
    return true;
}

/* A check of all ones survives solving: it is the first output, or the sum of them all. */
static void find_ones(const struct compiler *c, struct step *step)
{
    if (!c->program->kernel->fused)
        return;
    step->ones = sums_to_one(c, 1);
    if (!step->ones && sums_to_one(c, (1U << step->outputs) - 1)) {
        step->ones = true;
        step->fold = true;
    }
}

static void emit_operand(struct compiler *c, unsigned value)
{
    struct program *program = c->program;

    program->first_reads[program->operand_count] =
        value < program->symbols && !c->values[value].read;
    program->operands[program->operand_count++] = c->values[value].slot;
    c->values[value].read = true;
}

static void emit_shared_columns(struct compiler *c, const struct step *step)
{
    struct program *program = c->program;
    const size_t shared = step->pairs + step->singles;
    uint8_t *weights = program->weights + program->weight_count;
    size_t at = 0;

    /* Two passes, as a kernel takes the paired columns before the single ones. */
    for (int pairs = 1; pairs >= 0; pairs--) {
        for (size_t i = 0; i < c->column_count; i++) {
            const struct column *column = &c->columns[i];
            if (column->use != (pairs ? PAIR : SINGLE))
                continue;
            emit_operand(c, column->value);
            if (pairs)
                emit_operand(c, column->partner);
            for (unsigned o = 0; o < step->outputs; o++) {
                size_t index = program->kernel->fused ? at * step->outputs + o : o * shared + at;
                weights[index] = (o == 0 && step->ones) ? 1 : column->weights[o];
            }
            at++;
        }
    }
    program->weight_count += shared * step->outputs;
    unsigned multiplied_outputs = step->ones ? step->outputs - 1 : step->outputs;
    program->multiplies += shared * multiplied_outputs;
}

static void emit_own_terms(struct compiler *c, struct step *step, unsigned o)
{
    const struct column *end = c->columns + c->column_count;

    for (const struct column *column = c->columns; column < end; column++) {
        if (column->use == OWN_TERMS && column->weights[o] == 1) {
            emit_operand(c, column->value);
            step->adds[o]++;
        }
    }
    for (const struct column *column = c->columns; column < end; column++) {
        if (column->use == OWN_TERMS && column->weights[o] > 1) {
            emit_operand(c, column->value);
            c->program->weights[c->program->weight_count++] = column->weights[o];
            step->products[o]++;
        }
    }
    c->program->multiplies += step->products[o];
}

static struct step *start_step(struct program *program, unsigned outputs)
{
    struct step *step = &program->steps[program->step_count++];

    *step = (struct step){.outputs = outputs,
                          .stores = outputs,
                          .first_operand = program->operand_count,
                          .first_weight = program->weight_count};
    return step;
}

static void finish_step(struct program *program, struct step *step)
{
    step->operand_count = program->operand_count - step->first_operand;
    if (step->operand_count > program->widest_step)
        program->widest_step = step->operand_count;
}

/* Whether `value` is just `output` plus something that an earlier step left, which is `source`. */
static bool is_echo(const struct compiler *c, unsigned value, unsigned output, unsigned *source)
{
    const struct sum *sum = &c->graph->sums[value - c->graph->symbols];

    if (!c->values[value].live || sum->end - sum->first != 2)
        return false;

    const struct term *a = &c->graph->terms[sum->first], *b = a + 1;
    *source = a->value == output ? b->value : a->value;
    return a->weight == 1 && b->weight == 1 && (a->value == output || b->value == output) &&
           c->values[*source].live && c->values[*source].computed;
}

/* The solver puts such sums right after the batch that made them possible. */
static void find_echoes(struct compiler *c, struct step *step, const unsigned *outputs)
{
    const size_t first = outputs[step->outputs - 1] + 1, count = graph_values(c->graph);

    for (unsigned o = 0; c->program->kernel->fused && o < step->outputs; o++) {
        struct echo *echo = &c->echoes[o];
        for (size_t v = first; !step->echoes[o] && v < count && v < first + ECHO_REACH; v++) {
            echo->value = (unsigned)v;
            step->echoes[o] = is_echo(c, echo->value, outputs[o], &echo->source);
        }
        if (step->echoes[o]) {
            c->values[outputs[o]].uses--;
            step->stores++;
        }
    }
}

/* A wanted value already has its slot in a shard. Any other gets a scratch slot, a used one if any
 * is free. */
static void emit_store(struct compiler *c, struct step *step, unsigned index)
{
    struct program *program = c->program;
    struct value *value = &c->values[index];

    if (value->slot == NOWHERE)
        value->slot = c->free_count ? c->free_slots[--c->free_count]
                                    : program->symbols + program->scratch_count++;
    if (!value->uses && value->slot < program->symbols)
        step->last_uses |= 1U << (program->operand_count - step->first_operand);
    value->computed = true;
    emit_operand(c, index);
}

static void release_if_dead(struct compiler *c, unsigned index)
{
    const struct value *value = &c->values[index];

    if (!value->uses && value->slot >= c->program->symbols)
        c->free_slots[c->free_count++] = value->slot;
}

/* Operands are emitted in the order that kernel.h gives. Slots are released only afterwards, since
 * nothing that a step stores may also be its source. */
static void emit_step(struct compiler *c, const unsigned *outputs, unsigned count)
{
    struct step *step = start_step(c->program, count);

    gather_columns(c, outputs, count);
    classify_columns(c, step);
    find_ones(c, step);
    find_echoes(c, step, outputs);

    for (unsigned o = 0; o < count; o++)
        emit_store(c, step, outputs[o]);
    for (unsigned o = 0; o < count; o++)
        if (step->echoes[o])
            emit_store(c, step, c->echoes[o].value);
    emit_shared_columns(c, step);
    for (unsigned o = 0; o < count; o++) {
        emit_own_terms(c, step, o);
        if (step->echoes[o])
            emit_operand(c, c->echoes[o].source);
    }
    finish_step(c->program, step);

    for (size_t i = 0; i < c->column_count; i++) {
        c->values[c->columns[i].value].column = NOWHERE;
        release_if_dead(c, c->columns[i].value);
    }
    for (unsigned o = 0; o < count; o++) {
        release_if_dead(c, outputs[o]);
        if (step->echoes[o]) {
            c->values[c->echoes[o].source].uses--;
            release_if_dead(c, c->echoes[o].source);
        }
    }
}

/* For a result that lies somewhere else: it is a symbol that is read, or equals another result. */
static void emit_copy(struct compiler *c, unsigned symbol, unsigned value)
{
    struct step *step = start_step(c->program, 1);

    step->adds[0] = 1;
    c->program->operands[c->program->operand_count++] = symbol;
    emit_operand(c, value);
    finish_step(c->program, step);
}

static void emit_program(struct compiler *c, const unsigned *results, const unsigned *wanted,
                         size_t count)
{
    const struct graph *graph = c->graph;
    unsigned outputs[STEP_MAX_OUTPUTS] = {0}, held = 0;

    for (size_t i = 0; i < count; i++)
        if (c->values[results[i]].slot == NOWHERE)
            c->values[results[i]].slot = wanted[i];
    for (size_t i = 0; i < graph->sum_count; i++)
        if (c->values[graph->symbols + i].live)
            for (size_t t = graph->sums[i].first; t < graph->sums[i].end; t++)
                c->values[graph->terms[t].value].uses++;

    /* A step takes the live sums of one batch, as many as fit. Echoes are already computed. */
    for (size_t i = 0; i < graph->sum_count; i++) {
        if (c->values[graph->symbols + i].live && !c->values[graph->symbols + i].computed)
            outputs[held++] = graph->symbols + (unsigned)i;
        bool last = i + 1 == graph->sum_count || graph->sums[i + 1].batch != graph->sums[i].batch;
        if (held == STEP_MAX_OUTPUTS || (held && last)) {
            emit_step(c, outputs, held);
            held = 0;
        }
    }
    for (size_t i = 0; i < count; i++)
        if (c->values[results[i]].slot != wanted[i])
            emit_copy(c, wanted[i], results[i]);
}

/* With no `weights`, every value is live. */
static int compile_graph(struct program *program, const struct graph *graph, const uint8_t *weights,
                         const unsigned *results, const unsigned *wanted, size_t count)
{
    const size_t values = graph_values(graph);
    struct compiler c = {
        .program = program,
        .graph = graph,
        .values = calloc(values, sizeof *c.values),
        .columns = calloc(values, sizeof *c.columns),
        .free_slots = calloc(values, sizeof *c.free_slots),
    };
    size_t sums = count, terms = count;
    int err = -ENOMEM;

    for (size_t v = 0; c.values && v < values; v++) {
        c.values[v].live = !weights || pb__row_weight(weights + v * count, count);
        c.values[v].slot = v < graph->symbols ? (unsigned)v : NOWHERE;
        c.values[v].column = NOWHERE;
        c.values[v].computed = v < graph->symbols;
        if (v >= graph->symbols && c.values[v].live) {
            sums++;
            terms += graph->sums[v - graph->symbols].end - graph->sums[v - graph->symbols].first;
        }
    }

    /* A shared column is more than half full, so it has under two weights for each term. */
    program->steps = calloc(sums, sizeof *program->steps);
    program->operands = calloc(sums + terms, sizeof *program->operands);
    program->first_reads = calloc(sums + terms, sizeof *program->first_reads);
    program->weights = calloc(2, terms);
    if (c.values && c.columns && c.free_slots && program->steps && program->operands &&
        program->first_reads && program->weights) {
        emit_program(&c, results, wanted, count);
        err = 0;
    }
    free(c.values);
    free(c.columns);
    free(c.free_slots);
    return err;
}

/* Loads, multiplies and stores per byte column. A store counts as two. */
static size_t cost(const struct program *program)
{
    size_t total = program->operand_count + program->multiplies;

    for (size_t i = 0; i < program->step_count; i++)
        total += program->steps[i].stores;
    return total;
}

/* Partial sums do not always pay: when few symbols are wanted, going straight to them is less. */
static int try_flat(struct program *program, const uint8_t *weights, const unsigned *wanted,
                    size_t count)
{
    if (pb__row_weight(weights, program->symbols * count) >= cost(program))
        return 0;

    struct program other = {.kernel = program->kernel, .symbols = program->symbols};
    struct graph flat = {.symbols = program->symbols};
    unsigned *results = calloc(count, sizeof *results);
    int err = results ? pb__graph_flatten(&flat, weights, results, count) : -ENOMEM;

    if (!err)
        err = compile_graph(&other, &flat, NULL, results, wanted, count);
    if (!err && cost(&other) < cost(program)) {
        struct program dearer = *program;
        *program = other;
        other = dearer;
    }
    pb__program_free(&other);
    pb__graph_free(&flat);
    free(results);
    return err;
}

int pb__program_compile(struct program *program, const struct kernel *kernel,
                        const struct graph *graph, const uint8_t *weights, const unsigned *results,
                        const unsigned *wanted, size_t count)
{
    *program = (struct program){.kernel = kernel, .symbols = graph->symbols};

    int err = compile_graph(program, graph, weights, results, wanted, count);
    if (!err)
        err = try_flat(program, weights, wanted, count);
    if (err)
        return err;

    program->tables = calloc(program->weight_count + 1, kernel->table_bytes);
    if (!program->tables)
        return -ENOMEM;
    for (size_t i = 0; i < program->weight_count; i++)
        kernel->make_table(program->weights[i], program->tables + i * kernel->table_bytes);
    return 0;
}

void pb__program_free(struct program *program)
{
    free(program->steps);
    free(program->operands);
    free(program->first_reads);
    free(program->weights);
    free(program->tables);
}

size_t pb__program_bytes(const struct program *program)
{
    return program->step_count * sizeof *program->steps +
           program->operand_count * (sizeof *program->operands + sizeof *program->first_reads) +
           program->weight_count * (1 + program->kernel->table_bytes);
}
