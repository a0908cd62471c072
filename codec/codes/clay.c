/* Clay codes (Vajha et al.), which meet the cut-set bound. Nodes stand on a grid, r to a column,
 * and a sub-chunk's index has one digit in base r for each column. Places on the grid beyond n
 * count as nodes of zeros. */
#include "codec/codes/families.h"

#define COUPLING 2

static int build(pb_code *code)
{
    const unsigned r = code->r;

    for (unsigned j = 0; j < code->n; j++) {
        const unsigned x = j % r, y = j / r;

        for (unsigned s = 0; s < code->alpha; s++) {
            list_in_plane(code, s, j, s, (uint8_t)j, 1);
            if (digit(s, y, r) != x)
                continue;
            for (unsigned w = 0; w < r; w++)
                if (w != x)
                    list_in_plane(code, s, j, with_digit(s, y, r, w), (uint8_t)(y * r + w),
                                  COUPLING);
            for (unsigned helper = 0; helper < code->n; helper++)
                *code_read(code, j, helper, s) = true;
        }
    }
    return 0;
}

static bool fits(unsigned k, unsigned r, unsigned alpha)
{
    return k >= 2 && r >= 2 && alpha == alpha_power(r, (k + 2 * r - 1) / r);
}

const struct family pb__clay = {
    .name = "clay",
    .rule = "k >= 2, r >= 2 and alpha = r^ceil((k + r) / r), at most 256",
    .fits = fits,
    .build = build,
};
