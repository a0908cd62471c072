/* LESS (Cheng, Li, Li, Hu and Lee). Node j is in group j % (alpha + 1). Plane s lists sub-chunk s
 * of every node and all of group s; the sum of the planes does the same for the last group. One
 * plane repairs any node of its group. */
#include "codec/codes/families.h"

/* The code is MDS only for some points. These passed a check of every loss of r among `max_n`
 * nodes. The first `geometric` nodes take successive powers of the generator, later ones `listed`.
 */
static const struct points {
    unsigned r, alpha, max_n, geometric;
    uint8_t generator;
    const char *listed;
} known_points[] = {
    {2, 2, 127, 127, 2, ""},
    {3, 2, 44, 44, 50, ""},
    {3, 3, 40, 40, 14, ""},
    {4, 2, 24, 23, 6, "\xc6\x03"},
    {4, 3, 24, 17, 2,
     "\xe3\xbe\x0a\x57\x6d\x0b\x07\xaf\x0d\x31\xf1\x0f\x09\x7e\x11\xa7\x8e\x14\xc7\x70\x15"},
    {4, 4, 24, 16, 14,
     "\x02\x26\x04\x05\x03\x5c\x08\x0a\x06\x91\x22\xff\x0b\x8b\xe2\x0f"
     "\x0c\xe1\x0d\x3a\x10\x36\x3b\x12\x11\x5f\xc3\x15\x13\xfa\x3e\x17"},
};

static const struct points *find_points(unsigned n, unsigned r, unsigned alpha)
{
    for (size_t i = 0; i < sizeof known_points / sizeof known_points[0]; i++)
        if (known_points[i].r == r && known_points[i].alpha == alpha && n <= known_points[i].max_n)
            return &known_points[i];
    return NULL;
}

/* The plane has r checks and alpha lost symbols, so r - alpha more may stay unread. */
static void choose_reads(pb_code *code, unsigned lost)
{
    const unsigned alpha = code->alpha, group = lost % (alpha + 1);
    unsigned skips = code->r - alpha;

    for (unsigned j = code->n; j-- > 0;) {
        if (j % (alpha + 1) == group)
            for (unsigned t = 0; t < alpha; t++)
                *code_read(code, lost, j, t) = true;
        else if (skips)
            skips--;
        else
            *code_read(code, lost, j, group < alpha ? group : j % (alpha + 1)) = true;
    }
}

static int build(pb_code *code)
{
    const unsigned alpha = code->alpha;
    const struct points *points = find_points(code->n, code->r, alpha);

    for (unsigned j = 0; j < code->n; j++) {
        for (unsigned t = 0; t < alpha; t++) {
            uint8_t point = j < points->geometric
                                ? pb__gf_pow(points->generator, j * alpha + t)
                                : (uint8_t)points->listed[(j - points->geometric) * alpha + t];
            list_in_plane(code, t, j, t, point, 1);
            if (j % (alpha + 1) < alpha)
                list_in_plane(code, j % (alpha + 1), j, t, point, 1);
        }
        choose_reads(code, j);
    }
    return 0;
}

static bool fits(unsigned k, unsigned r, unsigned alpha)
{
    return k >= 2 && find_points(k + r, r, alpha);
}

const struct family pb__less = {
    .name = "less",
    .rule = "k >= 2, 2 <= alpha <= r <= 4 and, to be known MDS, k + r <= 24 for r = 4 and "
            "k + r <= 40 for r = 3 (44 with alpha 2)",
    .fits = fits,
    .usual_alpha = 4,
    .build = build,
};
