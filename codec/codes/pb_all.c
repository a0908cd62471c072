/* pb-all: a piggyback code that repairs parities as cheaply as data. Alpha is 2^m.
 *
 * Each node has a mark: one bit of the sub-chunk index, and a side. An index is home for the node
 * when that bit is on its side. A plane that is home for a node lists two of its sub-chunks, so the
 * half of the planes that are home for a lost node give all of it. Nodes with the same mark are
 * mates; node j ^ 1, with the same bit and the other side, is j's partner. */
#include "codec/codes/families.h"

static unsigned mark_bit(const pb_code *code, unsigned j)
{
    return 1U << j / 2 % (unsigned)__builtin_ctz(code->alpha);
}

static bool is_home(const pb_code *code, unsigned j, unsigned t)
{
    return ((t & mark_bit(code, j)) != 0) == j % 2;
}

static bool are_mates(const pb_code *code, unsigned a, unsigned b)
{
    return mark_bit(code, a) == mark_bit(code, b) && a % 2 == b % 2;
}

static void skip_node(pb_code *code, unsigned lost, unsigned j)
{
    for (unsigned t = 0; j < code->n && t < code->alpha; t++)
        if (is_home(code, lost, t))
            *code_read(code, lost, j, t) = false;
}

/* A home plane has r checks and two lost sub-chunks, so r - 2 more of its points may be unknown. A
 * mate and its partner share a point there, and one skip covers both. */
static void choose_reads(pb_code *code, unsigned lost)
{
    unsigned skips = code->r - 2;

    for (unsigned j = 0; j < code->n; j++)
        for (unsigned t = 0; t < code->alpha; t++)
            *code_read(code, lost, j, t) = is_home(code, lost, t) || are_mates(code, lost, j);
    for (unsigned j = 0; skips && j < code->n; j++) {
        if (j != lost && are_mates(code, lost, j)) {
            skip_node(code, lost, j);
            skip_node(code, lost, j ^ 1);
            skips--;
        }
    }
    for (unsigned j = code->n; skips && j-- > 0;) {
        if (mark_bit(code, j) != mark_bit(code, lost)) {
            skip_node(code, lost, j);
            skips--;
        }
    }
}

static int build(pb_code *code)
{
    for (unsigned j = 0; j < code->n; j++) {
        for (unsigned s = 0; s < code->alpha; s++) {
            list_in_plane(code, s, j, s, (uint8_t)(j ^ is_home(code, j, s)), 1);
            if (is_home(code, j, s))
                list_in_plane(code, s, j, s ^ mark_bit(code, j), (uint8_t)j, 1);
        }
        choose_reads(code, j);
    }
    return 0;
}

static bool fits(unsigned k, unsigned r, unsigned alpha)
{
    return k >= 2 && r >= 2 && alpha >= 2 && is_power_of_two(alpha);
}

const struct family pb__pb_all = {
    .name = "pb-all",
    .rule = "k >= 2, r >= 2 and an alpha of 2, 4, 8 or a higher power of two",
    .fits = fits,
    .usual_alpha = 8,
    .build = build,
};
