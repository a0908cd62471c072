/* Zigzag codes, which repair a data node from 1/r of every other node, and pb-zigzag, the paper's
 * way to give them cheap repair of parities too.
 *
 * Rows are numbers of k - 1 digits in base r. Row s of parity i takes from data node j >= 1 the row
 * whose digit j - 1 is lower by i. */
#include "codec/codes/framework.h"

static unsigned zigzag_rows(unsigned k, unsigned r)
{
    return k >= 2 && (r == 2 || r == 3) ? alpha_power(r, k - 1) : 0;
}

static uint8_t zigzag_weight(const pb_code *code, unsigned i, unsigned s, unsigned j, unsigned t)
{
    const unsigned r = code->r;
    unsigned row = j ? with_digit(s, j - 1, r, (digit(s, j - 1, r) + r - i) % r) : s;

    return row == t ? pb__gf_pow(2, i * j) : 0;
}

static bool repair_reads(const pb_code *code, unsigned lost, unsigned node, unsigned s)
{
    unsigned sum = 0;

    if (lost)
        return digit(s, lost - 1, code->r) == 0;
    for (; s; s /= code->r)
        sum += s % code->r;
    return sum % code->r == (node < code->k ? 0 : node - code->k);
}

static struct design zigzag_instances(pb_code *code)
{
    const struct base base = {zigzag_rows(code->k, code->r), zigzag_weight};

    for (unsigned lost = 0; lost < code->k; lost++)
        for (unsigned node = 0; node < code->n; node++)
            for (unsigned first = 0; first < code->alpha; first += base.rows)
                for (unsigned s = 0; s < base.rows; s++)
                    *code_read(code, lost, node, first + s) = repair_reads(code, lost, node, s);
    return pb__instances(code, base);
}

static bool zigzag_fits(unsigned k, unsigned r, unsigned alpha)
{
    return alpha == zigzag_rows(k, r);
}

static int zigzag_build(pb_code *code)
{
    zigzag_instances(code);
    return 0;
}

const struct family pb__zigzag = {
    .name = "zigzag",
    .rule = "k >= 2, r = 2 or 3, and alpha = r^(k - 1), at most 256",
    .fits = zigzag_fits,
    .build = zigzag_build,
};

static bool pb_zigzag_fits(unsigned k, unsigned r, unsigned alpha)
{
    return alpha == 2 * zigzag_rows(k, r);
}

/* Two instances. The other parities of the first ride on parity 0 of the second. */
static int pb_zigzag_build(pb_code *code)
{
    static const unsigned onto[2] = {1, 0};
    struct design design = zigzag_instances(code);

    pb__repair_parities(&design, onto);

    /* A data node's repair must take that piggyback off the rows of parity 0 that it reads. */
    for (unsigned lost = 0; lost < code->k; lost++)
        for (unsigned node = code->k + 1; node < code->n; node++)
            for (unsigned s = 0; s < design.base.rows; s++)
                *code_read(code, lost, node, s) |= repair_reads(code, lost, code->k, s);
    return 0;
}

const struct family pb__pb_zigzag = {
    .name = "pb-zigzag",
    .rule = "k >= 2, r = 2 or 3, and alpha = 2 * r^(k - 1), at most 256",
    .fits = pb_zigzag_fits,
    .build = pb_zigzag_build,
};
