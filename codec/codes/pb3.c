/* The paper's design 3, whose repairs contact only k + 1 nodes: 4m instances.
 *
 * The data nodes form cells, each with one parity as its carrier. At the first level, r - 1 cells
 * ride from even instances onto the next, and r - 1 more from odd ones. For m >= 2 that is done on
 * two halves, and a last cell rides on parity 0 from the first half onto the second. */
#include "codec/codes/framework.h"

struct cell {
    unsigned size;
    unsigned carrier, decoder;   /* Parities: one has the piggybacks, one decodes their hosts. */
    unsigned onto[PB_MAX_ALPHA]; /* Where each instance rides, or 0. */
};

static void describe_cell(const pb_code *code, unsigned levels, unsigned c, struct cell *cell)
{
    const unsigned r = code->r, chain = code->alpha / levels;
    unsigned rank; /* Spare nodes go first to the cells that are cheapest to repair. */

    if (c < r - 1) {
        *cell = (struct cell){.carrier = c + 1};
        rank = c;
        for (unsigned s = 0; s < code->alpha; s += 2)
            cell->onto[s] = s + 1;
    } else if (c < 2 * r - 2) {
        *cell = (struct cell){.carrier = c - r + 2};
        rank = c + levels - 1;
        for (unsigned s = 1; s < code->alpha; s += 2)
            cell->onto[s] = (s + 1) % chain ? s + 1 : 0;
    } else {
        *cell = (struct cell){.decoder = 1};
        rank = r - 1;
        for (unsigned s = 0; s < chain; s++)
            cell->onto[s] = s + chain;
    }

    struct span part = even_part(code->k, 2 * r - 3 + levels, rank);
    cell->size = part.end - part.first;
}

static int build(pb_code *code)
{
    const unsigned k = code->k, levels = code->alpha > 4 ? 2 : 1;
    struct design design = pb__instances(code, pb__cauchy);
    struct span nodes = {0, 0};
    struct cell cell;

    for (unsigned c = 0; c < 2 * code->r - 3 + levels; c++) {
        describe_cell(code, levels, c, &cell);
        nodes = (struct span){nodes.end, nodes.end + cell.size};
        for (unsigned j = nodes.first; j < nodes.end; j++) {
            for (unsigned s = 0; s < code->alpha; s++) {
                if (cell.onto[s]) {
                    pb__piggyback(&design, cell.carrier, cell.onto[s], j, s, 1);
                    pb__read_nodes(&design, j, nodes, s);
                    pb__read_node(&design, j, k + cell.carrier, cell.onto[s]);
                } else {
                    pb__read_nodes(&design, j, (struct span){0, k}, s);
                    pb__read_node(&design, j, k + cell.decoder, s);
                }
            }
        }
    }
    return 0;
}

static bool fits(unsigned k, unsigned r, unsigned alpha)
{
    return k >= 2 && r >= 2 && alpha % 4 == 0;
}

const struct family pb__pb3 = {
    .name = "pb3",
    .rule = "k >= 2, r >= 2 and an alpha that is a multiple of 4",
    .fits = fits,
    .usual_alpha = 8,
    .build = build,
};
