/* The body of every fused kernel, on top of plain vector operations and one way to multiply: x86.h
 * with gfni.h or nibbles.h, or those in neon.c.
 *
 * A pass keeps its sums in registers: each source is loaded once, and each output stored once. */
#ifndef CODEC_KERNELS_FUSED_H
#define CODEC_KERNELS_FUSED_H

#include <string.h>

#define MAX_UNROLL 4
#define EACH(i, count) UNROLLED for (unsigned i = 0; (i) < (count); (i)++) // NOLINT(*-parentheses)

/* A loop over sources, in which each has a load instruction of its own. The CPU's prefetcher tracks
 * strides by instruction, and one that takes turns on several sources shows it none. */
#define EACH_SOURCE(count, work)                                                                   \
    for (unsigned left = (count); left;) {                                                         \
        EACH (copy, form.copies) {                                                                 \
            work;                                                                                  \
            if (!--left)                                                                           \
                break;                                                                             \
        }                                                                                          \
    }

/* Known when compiling each copy of the loop. */
struct form {
    unsigned outputs, unroll, copies;
    bool ones;
};

/* How far a pass has got through its step. */
struct pass {
    uint8_t *const *source;
    const uint8_t *tables;
    size_t at;
};

/* Opaque to the compiler, which would otherwise spend a register on each vector's offset. */
INLINE uint8_t *offset(uint8_t *operand, size_t at)
{
    operand += at;
    __asm__("" : "+r"(operand));
    return operand;
}

INLINE const uint8_t *next_source(struct pass *pass)
{
    return offset(*pass->source++, pass->at);
}

INLINE void add_column(struct form form, vec sums[][MAX_UNROLL], struct pass *pass, bool paired)
{
    const uint8_t *source = next_source(pass), *partner = paired ? next_source(pass) : NULL;

    EACH (u, form.unroll) {
        vec x = load(source + u * sizeof(vec));
        if (paired)
            x = add(x, load(partner + u * sizeof(vec)));

        const prepared ready = prepare(x);
        EACH (o, form.outputs) {
            const uint8_t *table = pass->tables + o * TABLE_BYTES;
            sums[o][u] = add(sums[o][u], o == 0 && form.ones ? x : multiply(ready, table));
        }
    }
    pass->tables += form.outputs * TABLE_BYTES;
}

INLINE void add_source(struct form form, vec *sum, struct pass *pass)
{
    const uint8_t *source = next_source(pass);

    EACH (u, form.unroll)
        sum[u] = add(sum[u], load(source + u * sizeof(vec)));
}

INLINE void add_product(struct form form, vec *sum, struct pass *pass)
{
    const uint8_t *source = next_source(pass);

    EACH (u, form.unroll)
        sum[u] = add(sum[u], multiply(prepare(load(source + u * sizeof(vec))), pass->tables));
    pass->tables += TABLE_BYTES;
}

INLINE void put(struct form form, const vec *sum, const struct tile *tile, unsigned index,
                size_t at)
{
    uint8_t *to = offset(tile->operands[index], at);

    if (tile->streams >> index & 1)
        EACH (u, form.unroll)
            stream(to + u * sizeof(vec), sum[u]);
    else
        EACH (u, form.unroll)
            store(to + u * sizeof(vec), sum[u]);
}

INLINE void run_pass(struct form form, const struct step *step, const struct tile *tile, size_t at)
{
    struct pass pass = {tile->operands + step->stores, tile->tables, at};
    unsigned echo = form.outputs;
    vec sums[STEP_MAX_OUTPUTS][MAX_UNROLL];

    for (size_t i = 0; i < tile->upcoming_count; i++)
        EACH (line, form.unroll * sizeof(vec) / KERNEL_UNIT)
            __builtin_prefetch(tile->upcoming[i] + at + (size_t)line * KERNEL_UNIT);
    EACH (o, form.outputs)
        EACH (u, form.unroll)
            sums[o][u] = zero();
    EACH_SOURCE(step->pairs, add_column(form, sums, &pass, true))
    EACH_SOURCE(step->singles, add_column(form, sums, &pass, false))
    if (form.ones && step->fold)
        EACH (o, form.outputs - 1)
            EACH (u, form.unroll)
                sums[0][u] = add(sums[0][u], sums[o + 1][u]);

    EACH (o, form.outputs) {
        for (unsigned i = step->adds[o]; i; i--)
            add_source(form, sums[o], &pass);
        for (unsigned i = step->products[o]; i; i--)
            add_product(form, sums[o], &pass);
        put(form, sums[o], tile, o, at);
        if (step->echoes[o]) {
            add_source(form, sums[o], &pass);
            put(form, sums[o], tile, echo++, at);
        }
    }
}

INLINE void run_form(unsigned outputs, bool ones, const struct step *step, const struct tile *tile)
{
    const struct form wide = {outputs, UNROLL(outputs), SOURCE_COPIES(outputs), ones},
                      narrow = {outputs, 1, 1, ones};
    size_t at = 0;

    for (; at + wide.unroll * sizeof(vec) <= tile->length; at += wide.unroll * sizeof(vec))
        run_pass(wide, step, tile, at);
    for (; at < tile->length; at += sizeof(vec))
        run_pass(narrow, step, tile, at);
}

INLINE void run_outputs(unsigned outputs, const struct step *step, const struct tile *tile)
{
    if (step->ones)
        run_form(outputs, true, step, tile);
    else
        run_form(outputs, false, step, tile);
}

/* The two steps that encode the default code on 4+2. They do so little arithmetic that walking a
 * step's description takes a fifth of the time, so each gets a loop compiled for it alone. */
static const struct step plain_plane = {
    .outputs = 2, .pairs = 2, .singles = 2, .ones = true, .fold = true, .stores = 2};
static const struct step piggybacked_plane = {.outputs = 2,
                                              .pairs = 2,
                                              .singles = 2,
                                              .ones = true,
                                              .fold = true,
                                              .stores = 3,
                                              .adds = {0, 1},
                                              .echoes = {true, false}};

#define FIXED_MAX_OPERANDS 11
#define FIXED_WEIGHTS 8

static bool same_shape(const struct step *a, const struct step *b)
{
    return a->outputs == b->outputs && a->pairs == b->pairs && a->singles == b->singles &&
           a->ones == b->ones && a->fold == b->fold && !memcmp(a->adds, b->adds, sizeof a->adds) &&
           !memcmp(a->products, b->products, sizeof a->products) &&
           !memcmp(a->echoes, b->echoes, sizeof a->echoes);
}

/* Local copies of the pointers and weights can stay in registers. */
INLINE void run_fixed(const struct step *step, size_t operand_count, struct tile tile)
{
    uint8_t *operands[FIXED_MAX_OPERANDS], tables[FIXED_WEIGHTS * TABLE_BYTES];

    tile.operands = memcpy(operands, tile.operands, operand_count * sizeof *operands);
    tile.tables = memcpy(tables, tile.tables, sizeof tables);
    run_form(step->outputs, step->ones, step, &tile);
}

TARGET static void run(const struct step *shared_step, const struct tile *shared_tile)
{
    /* Copies, which the compiler can tell that no store changes. */
    const struct step step = *shared_step;
    const struct tile tile = *shared_tile;

    if (same_shape(&step, &plain_plane))
        run_fixed(&plain_plane, 8, tile);
    else if (same_shape(&step, &piggybacked_plane))
        run_fixed(&piggybacked_plane, FIXED_MAX_OPERANDS, tile);
    else if (step.outputs == 1)
        run_outputs(1, &step, &tile);
    else if (step.outputs == 2)
        run_outputs(2, &step, &tile);
    else if (step.outputs == 3)
        run_outputs(3, &step, &tile);
    else
        run_outputs(4, &step, &tile);
}

#define FUSED_KERNEL(kernel_name, is_supported)                                                    \
    {                                                                                              \
        .name = (kernel_name), .supported = (is_supported), .fused = true,                         \
        .table_bytes = TABLE_BYTES, .make_table = make_table, .run = run,                          \
        .end_streams = end_streams,                                                                \
    }

#endif
