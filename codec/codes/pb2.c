/* The paper's design 2, with its repair of parities: m blocks of 2r - 3 instances.
 *
 * The data nodes form r - 1 groups. A block's first r - 1 instances are its front, and the rest its
 * tail. Each parity but the first carries a combination of every group's front, a different one on
 * each parity, so a repair decodes only the tail and then solves r - 1 equations for the front. */
#include "codec/codes/framework.h"

struct block {
    struct span front, tail;
    unsigned middle; /* The last instance of the front. */
};

/* Where parity i carries group g: its own group in the middle, the others along the tail. */
static unsigned carrier(const struct block *block, unsigned i, unsigned g)
{
    return g == i - 1 ? block->middle : block->middle + g + (g < i - 1);
}

static void piggyback_node(struct design *design, const struct block *block, unsigned g, unsigned j)
{
    for (unsigned i = 1; i < design->code->r; i++) {
        for (unsigned s = block->front.first; g != i - 1 && s < block->front.end; s++) {
            uint8_t weight = pb__gf_pow((uint8_t)(i + 1), block->middle - s);
            pb__piggyback_share(design, i, carrier(block, i, g), j, s, i, weight);
            if (s != block->middle)
                pb__piggyback_share(design, i, block->middle, j, s, i, weight);
        }
    }
}

static void choose_reads(struct design *design, const struct block *block, unsigned g,
                         struct span group, unsigned j)
{
    const unsigned k = design->code->k;

    for (unsigned s = block->front.first; s < block->tail.end; s++)
        pb__read_nodes(design, j, span_has(block->front, s) ? group : (struct span){0, k + 1}, s);
    for (unsigned i = 1; i < design->code->r; i++)
        pb__read_node(design, j, k + i, carrier(block, i, g));
}

static int build(pb_code *code)
{
    const unsigned r = code->r, length = 2 * r - 3;
    struct design design = pb__instances(code, pb__cauchy);
    unsigned onto[PB_MAX_ALPHA] = {0};

    for (unsigned first = 0, count = 0; first < code->alpha; first += length, count++) {
        const unsigned middle = first + r - 2, end = first + length;
        const struct block block = {{first, middle + 1}, {middle + 1, end}, middle};

        for (unsigned g = 0; g < r - 1; g++) {
            struct span group = even_part(code->k, r - 1, g);
            for (unsigned j = group.first; j < group.end; j++) {
                piggyback_node(&design, &block, g, j);
                choose_reads(&design, &block, g, group, j);
            }
        }
        for (unsigned s = block.tail.first; s < end; s++) {
            for (unsigned i = 1; i < r; i++)
                pb__transform(&design, i, middle, s);
            if (end < code->alpha)
                onto[s] = s + r - 2;
        }
        if (end < code->alpha && count % 2 == 0)
            onto[middle] = middle + length;
    }
    pb__repair_parities(&design, onto);
    return 0;
}

static bool fits(unsigned k, unsigned r, unsigned alpha)
{
    return k >= 2 && r >= 3 && alpha % (2 * r - 3) == 0;
}

const struct family pb__pb2 = {
    .name = "pb2",
    .rule = "k >= 2, r >= 3 and an alpha that is a multiple of 2r - 3",
    .fits = fits,
    .usual_alpha = 10,
    .build = build,
};
