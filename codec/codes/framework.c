#include "codec/codes/framework.h"

static uint8_t cauchy_weight(const pb_code *code, unsigned i, unsigned s, unsigned j, unsigned t)
{
    (void)s;
    (void)t;
    return gf_mul((uint8_t)(code->k ^ j), gf_inv((uint8_t)((code->k + i) ^ j)));
}

const struct base pb__cauchy = {1, cauchy_weight};

struct design pb__instances(pb_code *code, struct base base)
{
    const struct design design = {code, base, code->alpha / base.rows};

    for (unsigned i = 0; i < code->r; i++) {
        for (unsigned s = 0; s < base.rows; s++) {
            for (unsigned first = 0; first < code->alpha; first += base.rows)
                *code_check(code, first + s, i, code->k + i, first + s) = 1;
            for (unsigned j = 0; j < code->k; j++) {
                for (unsigned t = 0; t < base.rows; t++) {
                    uint8_t weight = base.weight(code, i, s, j, t);
                    for (unsigned first = 0; weight && first < code->alpha; first += base.rows)
                        *code_check(code, first + s, i, j, first + t) = weight;
                }
            }
        }
    }
    return design;
}

/* From now on symbol `onto` stores what it did plus `weight` times symbol `from`. Every check that
 * listed it must take that addition off again. */
static void add_symbol(pb_code *code, unsigned onto, unsigned from, uint8_t weight)
{
    uint8_t *check = code->checks;

    for (unsigned row = 0; weight && row < code->alpha * code->r; row++, check += code->symbols)
        if (check[onto])
            check[from] ^= gf_mul(check[onto], weight);
}

static unsigned symbol_of(const struct design *design, unsigned node, unsigned instance,
                          unsigned row)
{
    return node * design->code->alpha + instance * design->base.rows + row;
}

void pb__piggyback(struct design *design, unsigned i, unsigned onto, unsigned node, unsigned from,
                   uint8_t weight)
{
    for (unsigned s = 0; s < design->base.rows; s++)
        add_symbol(design->code, symbol_of(design, design->code->k + i, onto, s),
                   symbol_of(design, node, from, s), weight);
}

void pb__piggyback_share(struct design *design, unsigned i, unsigned onto, unsigned j,
                         unsigned from, unsigned like, uint8_t weight)
{
    pb_code *code = design->code;

    for (unsigned s = 0; s < design->base.rows; s++)
        for (unsigned t = 0; t < design->base.rows; t++)
            add_symbol(code, symbol_of(design, code->k + i, onto, s), symbol_of(design, j, from, t),
                       gf_mul(weight, design->base.weight(code, like, s, j, t)));
}

void pb__transform(struct design *design, unsigned i, unsigned onto, unsigned from)
{
    pb__piggyback(design, i, onto, design->code->k + i, from, 1);
}

void pb__read_node(struct design *design, unsigned lost, unsigned node, unsigned instance)
{
    for (unsigned s = 0; s < design->base.rows; s++)
        *code_read(design->code, lost, node, instance * design->base.rows + s) = true;
}

void pb__read_nodes(struct design *design, unsigned lost, struct span nodes, unsigned instance)
{
    for (unsigned node = nodes.first; node < nodes.end; node++)
        pb__read_node(design, lost, node, instance);
}

void pb__repair_parities(struct design *design, const unsigned *onto)
{
    const unsigned k = design->code->k, n = design->code->n;

    for (unsigned s = 0; s < design->instances; s++) {
        for (unsigned node = k + 1; node < n; node++) {
            if (!onto[s]) {
                pb__read_nodes(design, node, (struct span){0, k}, s);
                continue;
            }
            pb__piggyback(design, 0, onto[s], node, s, 1);
            pb__read_node(design, node, k, onto[s]);
            pb__read_nodes(design, node, (struct span){k + 1, n}, s);
        }
    }
}
