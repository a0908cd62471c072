/* pb-all2: pb-all with two marks on each node, for r >= 4 and alpha 8. A plane that is home for
 * both marks lists four of the node's sub-chunks, so two planes give all of a lost node. */
#include "codec/codes/families.h"

#define ALPHA 8

/* Two bits of the sub-chunk index, and in `sides` the values that make each of them home. */
struct marks {
    unsigned first, second, sides;
};

static struct marks marks_of(unsigned j)
{
    struct marks marks = {1U << j / 2 % 3, 1U << (j / 2 + 1) % 3, 0};

    if (j % 2)
        marks.sides |= marks.first;
    if (j % 2 != j / 6 % 2)
        marks.sides |= marks.second;
    return marks;
}

/* The marked bits at which an index is home. */
static unsigned home_bits(struct marks marks, unsigned index)
{
    return ~(index ^ marks.sides) & (marks.first | marks.second);
}

static bool is_repair_plane(struct marks lost, unsigned plane)
{
    return home_bits(lost, plane) == (lost.first | lost.second);
}

static void choose_reads(pb_code *code, unsigned lost)
{
    const struct marks own = marks_of(lost);
    unsigned skips = code->r - 4;

    for (unsigned s = 0; s < ALPHA; s++)
        if (is_repair_plane(own, s))
            read_check(code, lost, s, 0);
    for (unsigned j = code->n; skips && j-- > 0;) {
        if (home_bits(marks_of(j), own.sides) & (own.first | own.second))
            continue;
        for (unsigned s = 0; s < ALPHA; s++)
            if (is_repair_plane(own, s))
                *code_read(code, lost, j, s) = false;
        skips--;
    }
}

static int build(pb_code *code)
{
    for (unsigned j = 0; j < code->n; j++) {
        const struct marks marks = marks_of(j);

        for (unsigned t = 0; t < ALPHA; t++) {
            unsigned home = home_bits(marks, t);
            unsigned point = 4 * j + (home & marks.first ? 1 : 0) + (home & marks.second ? 2 : 0);
            for (unsigned s = 0; s < ALPHA; s++)
                if (!((s ^ t) & ~home_bits(marks, s)))
                    list_in_plane(code, s, j, t, (uint8_t)point, 1);
        }
    }
    for (unsigned lost = 0; lost < code->n; lost++)
        choose_reads(code, lost);
    return 0;
}

static bool fits(unsigned k, unsigned r, unsigned alpha)
{
    return k >= 2 && r >= 4 && alpha == ALPHA;
}

const struct family pb__pb_all2 = {
    .name = "pb-all2",
    .rule = "k >= 2, r >= 4 and alpha = 8",
    .fits = fits,
    .build = build,
};
