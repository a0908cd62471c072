/* A local repair code: an XOR parity for each half of the data nodes, then r - 2 global parities.
 * It is not MDS. The halves take their points from opposite nibbles, which keeps it as close to MDS
 * as its shape allows: it survives any r - 1 losses. */
#include "codec/codes/families.h"

static int build(pb_code *code)
{
    const unsigned k = code->k;

    for (unsigned i = 0; i < code->r; i++)
        *code_check(code, 0, i, k + i, 0) = 1;
    for (unsigned g = 0; g < 2; g++) {
        const struct span half = even_part(k, 2, g);

        for (unsigned j = half.first; j < half.end; j++) {
            uint8_t point = (uint8_t)((j - half.first + 1) << 4 * g);
            *code_check(code, 0, g, j, 0) = 1;
            for (unsigned i = 2; i < code->r; i++)
                *code_check(code, 0, i, j, 0) = pb__gf_pow(point, i - 1);
        }
        for (unsigned j = half.first; j < half.end; j++)
            read_check(code, j, 0, g);
        read_check(code, k + g, 0, g);
    }
    return 0;
}

static bool fits(unsigned k, unsigned r, unsigned alpha)
{
    return k >= 2 && k <= 30 && (r == 3 || r == 4) && alpha == 1;
}

const struct family pb__lrc = {
    .name = "lrc",
    .rule = "2 <= k <= 30, r = 3 or 4, and alpha = 1",
    .fits = fits,
    .shortfall = 1,
    .build = build,
};
