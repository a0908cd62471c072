/* The paper's design 1, with its repair of parities: m pairs of instances (a, b).
 *
 * The data nodes form r groups. In b, parity g + 1 carries group g's share of the last parity of a.
 * The last group needs no carrier: its share is what is left of that parity. */
#include "codec/codes/framework.h"

/* The cost of a group is convex in its size, so placing nodes greedily gives the fewest reads. The
 * last group's repair reads r - 2 more parities than the others'. */
static void make_groups(unsigned k, unsigned r, struct span *groups)
{
    unsigned sizes[PB_MAX_SHARDS] = {0};

    for (unsigned j = 0; j < k; j++) {
        unsigned best = 0;
        for (unsigned g = 1; g < r; g++)
            if (2 * sizes[g] + (g == r - 1 ? r - 2 : 0) < 2 * sizes[best])
                best = g;
        sizes[best]++;
    }
    for (unsigned g = 0, first = 0; g < r; first += sizes[g++])
        groups[g] = (struct span){first, first + sizes[g]};
}

void pb__design1(pb_code *code, struct base base)
{
    const unsigned k = code->k, last = code->r - 1;
    struct design design = pb__instances(code, base);
    struct span groups[PB_MAX_SHARDS] = {{0}};
    unsigned onto[PB_MAX_ALPHA] = {0};

    make_groups(k, code->r, groups);
    for (unsigned a = 0, b = 1; b < design.instances; a += 2, b += 2) {
        for (unsigned g = 0; g <= last; g++) {
            for (unsigned j = groups[g].first; j < groups[g].end; j++) {
                /* Decode b, take the piggyback off its carrier, and subtract the group. */
                pb__read_nodes(&design, j, (struct span){0, k + 1}, b);
                pb__read_nodes(&design, j, groups[g], a);
                if (g < last) {
                    pb__piggyback_share(&design, g + 1, b, j, a, last, 1);
                    pb__read_node(&design, j, k + g + 1, b);
                } else {
                    pb__read_node(&design, j, k + last, a);
                    pb__read_nodes(&design, j, (struct span){k + 1, k + last}, b);
                }
            }
        }
        pb__transform(&design, last, a, b);
        if (b + 1 < design.instances)
            onto[b] = b + 1;
    }
    pb__repair_parities(&design, onto);
}

static bool fits(unsigned k, unsigned r, unsigned alpha)
{
    return k >= 2 && r >= 2 && alpha % 2 == 0;
}

static int build(pb_code *code)
{
    pb__design1(code, pb__cauchy);
    return 0;
}

const struct family pb__pb1 = {
    .name = "pb1",
    .rule = "k >= 2, r >= 2 and an even alpha",
    .fits = fits,
    .usual_alpha = 4,
    .build = build,
};
