/* Reed-Solomon: the base code alone. Every repair is a full decode. */
#include "codec/codes/framework.h"

static bool fits(unsigned k, unsigned r, unsigned alpha)
{
    (void)k;
    (void)r;
    return alpha == 1;
}

static int build(pb_code *code)
{
    pb__instances(code, pb__cauchy);
    return 0;
}

const struct family pb__rs = {
    .name = "rs",
    .rule = "alpha = 1",
    .fits = fits,
    .usual_alpha = 1,
    .build = build,
};
