/* Design 1 on a base code of XORs alone: EVENODD for r = 2, else Cauchy bit matrices. Every weight
 * is 0 or 1, and solving keeps it so: the programs never multiply. */
#include "codec/codes/framework.h"

/* Of the smallest GF(2^w) that has n elements. */
static unsigned field_bits(unsigned n)
{
    unsigned w = 2;

    while (1U << w < n)
        w++;
    return w;
}

static unsigned field_multiply(unsigned a, unsigned b, unsigned w)
{
    static const unsigned polynomials[] = {[2] = 0x7, 0xb, 0x13, 0x25, 0x43};
    unsigned product = 0;

    for (; b; b >>= 1) {
        if (b & 1)
            product ^= a;
        a <<= 1;
        if (a >> w)
            a ^= polynomials[w];
    }
    return product;
}

/* The inverse of b is b^(2^w - 2), the product of b^2, b^4 and so on. */
static unsigned field_divide(unsigned a, unsigned b, unsigned w)
{
    for (unsigned i = 1; i < w; i++) {
        b = field_multiply(b, b, w);
        a = field_multiply(a, b, w);
    }
    return a;
}

/* Column t of an element's matrix holds the bits of that element times 2^t. */
static uint8_t bit_matrix_weight(const pb_code *code, unsigned i, unsigned s, unsigned j,
                                 unsigned t)
{
    const unsigned w = field_bits(code->n);
    const unsigned element = field_divide(code->k ^ j, (code->k + i) ^ j, w);

    return field_multiply(element, 1U << t, w) >> s & 1;
}

static struct base binary_base(unsigned k, unsigned r)
{
    return r == 2 ? pb__evenodd_base(k) : (struct base){field_bits(k + r), bit_matrix_weight};
}

static bool fits(unsigned k, unsigned r, unsigned alpha)
{
    return k >= 2 && r >= 2 && alpha % (2 * binary_base(k, r).rows) == 0;
}

static int build(pb_code *code)
{
    pb__design1(code, binary_base(code->k, code->r));
    return 0;
}

const struct family pb__pb_binary = {
    .name = "pb-binary",
    .rule = "k >= 2, r >= 2 and an alpha that is a multiple of twice its base code's rows",
    .fits = fits,
    .usual_alpha = 8,
    .build = build,
};
