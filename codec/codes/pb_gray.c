/* pb-gray: pb-all with its sub-chunks in another order, for disks that seek.
 *
 * A repair of pb-all reads the sub-chunks whose index has one bit set, or clear. In counting order
 * the lowest bit changes at every step, so that half of a shard is read in alpha / 2 runs. Here
 * place p of a shard holds sub-chunk p ^ (p >> 1), the reflected Gray code. Only one bit changes
 * from each place to the next, which makes the runs about twice as long. */
#include "codec/codes/families.h"

#include <string.h>

/* Put the `alpha` entries that a table has for one shard, each of one byte, in Gray order. */
static void reorder(void *entries, unsigned alpha)
{
    uint8_t counted[PB_MAX_ALPHA], *in_place = entries;

    memcpy(counted, entries, alpha);
    for (unsigned place = 0; place < alpha; place++)
        in_place[place] = counted[place ^ (place >> 1)];
}

static int build(pb_code *code)
{
    _Static_assert(sizeof *code->reads == 1, "reorder moves single bytes");

    int err = pb__pb_all.build(code);
    if (err)
        return err;
    for (unsigned j = 0; j < code->n; j++) {
        for (unsigned plane = 0; plane < code->alpha; plane++)
            for (unsigned row = 0; row < code->r; row++)
                reorder(code_check(code, plane, row, j, 0), code->alpha);
        for (unsigned lost = 0; lost < code->n; lost++)
            reorder(code_read(code, lost, j, 0), code->alpha);
    }
    return 0;
}

/* With two sub-chunks both orders are the same. */
static bool fits(unsigned k, unsigned r, unsigned alpha)
{
    return alpha >= 4 && pb__pb_all.fits(k, r, alpha);
}

const struct family pb__pb_gray = {
    .name = "pb-gray",
    .rule = "k >= 2, r >= 2 and an alpha of 4, 8 or a higher power of two",
    .fits = fits,
    .usual_alpha = 8,
    .build = build,
};
