/* The body of every fused kernel. The file that includes this one defines, for its instruction set:
 *
 *   vec, TARGET, TABLE_BYTES     the vector type, the functions' attribute, a weight's size
 *   UNROLL(outputs)              vectors per pass, as many as the registers hold
 *   load, store, add, zero       the plain operations
 *   prepared, prepare, multiply  a source made ready once, then multiplied by several weights
 *
 * All sums of a pass stay in registers, so each source is loaded once and each output stored once.
 */
#ifndef CODEC_KERNELS_FUSED_H
#define CODEC_KERNELS_FUSED_H

#define MAX_UNROLL 4
#define EACH(i, count) _Pragma("GCC unroll 4") for (unsigned i = 0; (i) < (count); (i)++)

/* Known when compiling each copy of the loop. */
struct form {
    unsigned outputs, unroll;
    bool ones;
};

INLINE void add_column(struct form form, vec sums[][MAX_UNROLL], const uint8_t *source,
                       const uint8_t *partner, bool paired, const uint8_t *tables)
{
    EACH (u, form.unroll) {
        vec x = load(source + u * sizeof(vec));
        if (paired)
            x = add(x, load(partner + u * sizeof(vec)));

        const prepared ready = prepare(x);
        EACH (o, form.outputs)
            sums[o][u] = add(sums[o][u],
                             o == 0 && form.ones ? x : multiply(ready, tables + o * TABLE_BYTES));
    }
}

INLINE void run_pass(struct form form, const struct step *step, uint8_t *const *operands,
                     const uint8_t *tables, size_t at)
{
    uint8_t *const *source = operands + form.outputs;
    vec sums[STEP_MAX_OUTPUTS][MAX_UNROLL];

    EACH (o, form.outputs)
        EACH (u, form.unroll)
            sums[o][u] = zero();
    for (unsigned i = step->pairs; i; i--, source += 2, tables += form.outputs * TABLE_BYTES)
        add_column(form, sums, source[0] + at, source[1] + at, true, tables);
    for (unsigned i = step->singles; i; i--, source++, tables += form.outputs * TABLE_BYTES)
        add_column(form, sums, source[0] + at, NULL, false, tables);
    if (form.ones && step->fold)
        EACH (o, form.outputs - 1)
            EACH (u, form.unroll)
                sums[0][u] = add(sums[0][u], sums[o + 1][u]);

    EACH (o, form.outputs) {
        for (unsigned i = step->adds[o]; i; i--, source++)
            EACH (u, form.unroll)
                sums[o][u] = add(sums[o][u], load(*source + at + u * sizeof(vec)));
        for (unsigned i = step->products[o]; i; i--, source++, tables += TABLE_BYTES)
            EACH (u, form.unroll)
                sums[o][u] = add(sums[o][u],
                                 multiply(prepare(load(*source + at + u * sizeof(vec))), tables));

        uint8_t *output = operands[o] + at;
        EACH (u, form.unroll)
            store(output + u * sizeof(vec), sums[o][u]);
    }
}

INLINE void run_form(unsigned outputs, bool ones, const struct step *step, uint8_t *const *operands,
                     const uint8_t *tables, size_t length)
{
    const struct form wide = {outputs, UNROLL(outputs), ones}, narrow = {outputs, 1, ones};
    size_t at = 0;

    for (; at + wide.unroll * sizeof(vec) <= length; at += wide.unroll * sizeof(vec))
        run_pass(wide, step, operands, tables, at);
    for (; at < length; at += sizeof(vec))
        run_pass(narrow, step, operands, tables, at);
}

INLINE void run_outputs(unsigned outputs, const struct step *step, uint8_t *const *operands,
                        const uint8_t *tables, size_t length)
{
    if (step->ones)
        run_form(outputs, true, step, operands, tables, length);
    else
        run_form(outputs, false, step, operands, tables, length);
}

TARGET static void run(const struct step *step, uint8_t *const *operands, const uint8_t *tables,
                       size_t length)
{
    switch (step->outputs) {
    case 1:
        run_outputs(1, step, operands, tables, length);
        break;
    case 2:
        run_outputs(2, step, operands, tables, length);
        break;
    case 3:
        run_outputs(3, step, operands, tables, length);
        break;
    default:
        run_outputs(4, step, operands, tables, length);
    }
}

#endif
