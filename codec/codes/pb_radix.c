/* pb-radix: the idea of pb-all in base r, where r is 3 or 4. Alpha is r^2 or r^3.
 *
 * A plane is named by two or three digits. Every node has a mark: one place among those digits, and
 * a side, which is one value of it. A sub-chunk is listed in the plane that it belongs to, and in
 * its home plane, whose name has the node's side at the node's place. So a home plane lists r of
 * the node's sub-chunks and has r checks, and 1/r of the planes give all of a lost node.
 *
 * Nodes take their marks in turn. Those with the same mark are mates, and a repair reads them
 * whole. From any other node it reads 1/r. */
#include "codec/codes/families.h"

/* Each place has points of its own: this many successive powers of 2. */
#define POINTS_PER_PLACE 64

/* A row is r successive nodes. They have one place, and share r + 1 points, so that many of a
 * plane's columns are equal and the compiler adds them before it multiplies.
 *
 * The code is MDS if, on one place, any s <= r nodes follow from the first s checks of r planes.
 * That holds for these choices up to `max_rows`: `make soak-codec` decodes every loss of the widest
 * shapes that have two places. */
static const struct radix {
    unsigned max_rows;   /* On one place. */
    uint8_t point[4][4]; /* [side][the sub-chunk's digit at the place] */
} radix_3 = {11, {{0, 1, 2}, {0, 1, 3}, {1, 0, 3}}},
  radix_4 = {4, {{1, 2, 3, 4}, {1, 2, 4, 0}, {4, 1, 0, 2}, {2, 3, 0, 4}}};

static const struct radix *radix_of(unsigned r)
{
    return r == 3 ? &radix_3 : &radix_4;
}

static unsigned place_count(unsigned r, unsigned alpha)
{
    return alpha == r * r ? 2 : 3;
}

/* The plane that sub-chunk t belongs to. A shard holds them in reflected Gray order: a digit counts
 * down while the number above it is odd. A repair then reads fewer and longer runs. */
static unsigned plane_of(unsigned t, unsigned r, unsigned places)
{
    unsigned plane = t;

    for (unsigned place = 0; place < places; place++) {
        unsigned above = t / alpha_power(r, place + 1);
        if (above % 2)
            plane = with_digit(plane, place, r, r - 1 - digit(t, place, r));
    }
    return plane;
}

struct mark {
    unsigned place, side;
    unsigned first_point; /* Of the node's row, as a power of 2. */
};

/* The first row has the highest place, and with it the longest runs. */
static struct mark mark_of(unsigned j, unsigned r, unsigned places)
{
    const unsigned row = j / r, from_top = row % places, earlier_rows = row / places;

    return (struct mark){.place = places - 1 - from_top,
                         .side = j % r,
                         .first_point = POINTS_PER_PLACE * from_top + (r + 1) * earlier_rows};
}

static void list_node(pb_code *code, unsigned j, unsigned places)
{
    const unsigned r = code->r;
    const struct mark mark = mark_of(j, r, places);
    const uint8_t *points = radix_of(r)->point[mark.side];

    for (unsigned t = 0; t < code->alpha; t++) {
        const unsigned plane = plane_of(t, r, places);
        const uint8_t point = pb__gf_pow(2, mark.first_point + points[digit(plane, mark.place, r)]);

        list_in_plane(code, plane, j, t, point, 1);
        list_in_plane(code, with_digit(plane, mark.place, r, mark.side), j, t, point, 1);
    }
}

static int build(pb_code *code)
{
    const unsigned places = place_count(code->r, code->alpha);

    for (unsigned j = 0; j < code->n; j++)
        list_node(code, j, places);
    for (unsigned lost = 0; lost < code->n; lost++) {
        const struct mark mark = mark_of(lost, code->r, places);

        for (unsigned plane = 0; plane < code->alpha; plane++)
            if (digit(plane, mark.place, code->r) == mark.side)
                read_check(code, lost, plane, 0);
    }
    return 0;
}

static bool fits(unsigned k, unsigned r, unsigned alpha)
{
    if (k < 2 || (r != 3 && r != 4) || (alpha != r * r && alpha != r * r * r))
        return false;
    return k + r <= place_count(r, alpha) * radix_of(r)->max_rows * r;
}

const struct family pb__pb_radix = {
    .name = "pb-radix",
    .rule = "k >= 2, r = 3 or 4, alpha = r^2 or r^3 and, to be MDS with r = 4, k + r <= 32 (48 "
            "with alpha 64)",
    .fits = fits,
    .usual_alpha = 9,
    .build = build,
};
