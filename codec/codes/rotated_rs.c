/* Rotated Reed-Solomon. Parity i takes its first k * i / r data nodes from the next row down, so
 * two neighbouring parities share most of their symbols and between them give two lost rows. */
#include "codec/codes/families.h"

static int build(pb_code *code)
{
    const unsigned k = code->k, r = code->r;

    for (unsigned s = 0; s < code->alpha; s++) {
        for (unsigned i = 0; i < r; i++) {
            for (unsigned j = 0; j < k; j++)
                *code_check(code, s, i, j, (s + (j < k * i / r)) % code->alpha) =
                    pb__gf_pow(2, i * j);
            *code_check(code, s, i, k + i, s) = 1;
        }
    }
    for (unsigned g = 0; g < r; g++) {
        for (unsigned lost = k * g / r; lost < k * (g + 1) / r; lost++) {
            for (unsigned s = 0; s < code->alpha; s += 2) {
                read_check(code, lost, s, g);
                read_check(code, lost, s + (g == r - 1), (g + 1) % r);
            }
        }
    }
    return 0;
}

static bool fits(unsigned k, unsigned r, unsigned alpha)
{
    return r >= 2 && r <= k && (r <= 3 || (r == 4 && k <= 21)) && alpha >= 2 &&
           is_power_of_two(alpha);
}

const struct family pb__rotated_rs = {
    .name = "rotated-rs",
    .rule = "k >= r, r = 2 or 3 (4 if k <= 21) to be known MDS, and a power of two from 2 as alpha",
    .fits = fits,
    .usual_alpha = 2,
    .build = build,
};
