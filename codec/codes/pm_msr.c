/* The product-matrix minimum-storage regenerating code, with all n - 1 survivors as helpers.
 *
 * The message is two symmetric r x r matrices S and T. The node with point x stores the row
 * phi * S + x^r * phi * T, where phi = (1, x, ..., x^(r-1)). That is a code of 2r + 1 nodes, r + 1
 * of them data; the first r + 1 - k are fixed at zero and left out. A helper reads its whole row
 * and contributes one symbol, the row's product with the lost node's phi. */
#include <errno.h>
#include <stdlib.h>

#include "codec/codes/families.h"

#define MAX_R 16 /* Making the code systematic takes time of the order of r^6. */

static uint8_t point_power(unsigned node, unsigned exponent)
{
    return pb__gf_pow(2, node * exponent % 255);
}

/* One row for each free entry of S and T, giving its weight in every stored symbol. */
static void fill_generator(uint8_t *row, unsigned r, size_t width)
{
    for (unsigned shift = 0; shift <= r; shift += r) {
        for (unsigned a = 0; a < r; a++) {
            for (unsigned b = a; b < r; b++, row += width) {
                for (unsigned node = 0; node <= 2 * r; node++) {
                    row[node * r + b] = point_power(node, shift + a);
                    row[node * r + a] = point_power(node, shift + b);
                }
            }
        }
    }
}

static int build(pb_code *code)
{
    const unsigned k = code->k, r = code->r, zeros = r + 1 - k;
    const size_t height = (size_t)r * (r + 1), width = (size_t)r * (2 * r + 1);
    uint8_t *generator = calloc(height, width);

    code->projections = calloc(code->n, r);
    if (!generator || !code->projections) {
        free(generator);
        return -ENOMEM;
    }
    fill_generator(generator, r, width);
    pb__rows_reduce(generator, height, width, height);
    for (unsigned i = 0; i < r; i++) {
        for (unsigned s = 0; s < r; s++) {
            uint8_t *check = code_check(code, s, i, 0, 0);
            for (unsigned symbol = 0; symbol < k * r; symbol++)
                check[symbol] = generator[(zeros * r + symbol) * width + height + i * r + s];
            *code_check(code, s, i, k + i, s) = 1;
        }
    }
    free(generator);

    for (unsigned lost = 0; lost < code->n; lost++) {
        for (unsigned t = 0; t < r; t++) {
            code->projections[lost * r + t] = point_power(zeros + lost, t);
            for (unsigned j = 0; j < code->n; j++)
                *code_read(code, lost, j, t) = true;
        }
    }
    return 0;
}

/* The r-th powers of the points 2^0 to 2^2r must all differ. */
static bool fits(unsigned k, unsigned r, unsigned alpha)
{
    if (k < 2 || r < 2 || r < k - 1 || r > MAX_R || alpha != r)
        return false;
    for (unsigned apart = 1; apart <= 2 * r; apart++)
        if (apart * r % 255 == 0)
            return false;
    return true;
}

const struct family pb__pm_msr = {
    .name = "pm-msr",
    .rule = "k >= 2, r >= k - 1, alpha = r, and 2 <= r <= 16 other than 15",
    .fits = fits,
    .build = build,
};
