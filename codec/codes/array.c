/* EVENODD and RDP: two parities of XORs, along the rows and the diagonals of an array of p - 1 rows
 * for a prime p. Diagonal p - 1 is not stored. Plane s holds the checks of row s and diagonal s.
 *
 * A lost symbol follows from its row or from its diagonal. Rows and diagonals cross, so a mix of
 * the two reads less than either alone. */
#include <errno.h>
#include <stdlib.h>

#include "codec/codes/framework.h"

#define MAX_ROWS 66 /* 67 is the prime for the largest k. */
#define SEARCH_ROWS 8

enum {
    ROW,
    DIAGONAL
};

static unsigned odd_prime_from(unsigned least)
{
    unsigned p = least < 3 ? 3 : least;

    for (unsigned d = 2; d * d <= p; d++) {
        if (p % d == 0) {
            p++;
            d = 1;
        }
    }
    return p;
}

struct mix {
    struct line {
        unsigned count, symbols[2 * PB_MAX_SHARDS];
    } lines[2][MAX_ROWS];

    unsigned rows, lost, column;
    bool by_diagonal[MAX_ROWS];
    unsigned reads; /* How many symbols of other shards have a use. */
    uint8_t uses[PB_MAX_SHARDS * MAX_ROWS];
};

static unsigned diagonal_of(const struct mix *mix, unsigned s)
{
    return (s + mix->column) % (mix->rows + 1);
}

/* Count the line that gives the lost node's row s in or out. */
static void count_line(struct mix *mix, unsigned s, bool in)
{
    const struct line *line =
        mix->by_diagonal[s] ? &mix->lines[DIAGONAL][diagonal_of(mix, s)] : &mix->lines[ROW][s];

    for (unsigned i = 0; i < line->count; i++) {
        unsigned symbol = line->symbols[i];
        if (symbol - mix->lost * mix->rows < mix->rows)
            continue;
        if (in)
            mix->reads += mix->uses[symbol]++ == 0;
        else
            mix->reads -= --mix->uses[symbol] == 0;
    }
}

static void flip(struct mix *mix, unsigned s)
{
    if (s >= mix->rows || diagonal_of(mix, s) == mix->rows)
        return;
    count_line(mix, s, false);
    mix->by_diagonal[s] = !mix->by_diagonal[s];
    count_line(mix, s, true);
}

/* Try every mix of a few rows, in the order of a Gray code, and keep the best. */
static void improve(struct mix *mix, unsigned first)
{
    unsigned least = mix->reads, best = 0, flipped = 0;

    for (unsigned i = 1; i < 1U << SEARCH_ROWS; i++) {
        unsigned bit = (unsigned)__builtin_ctz(i);
        flip(mix, first + bit);
        flipped ^= 1U << bit;
        if (mix->reads < least) {
            least = mix->reads;
            best = flipped;
        }
    }
    for (unsigned bit = 0; bit < SEARCH_ROWS; bit++)
        if ((flipped ^ best) >> bit & 1)
            flip(mix, first + bit);
}

/* For the first `nodes` nodes. The row parity, if among them, is the array's last column. */
static int choose_reads(pb_code *code, unsigned nodes)
{
    struct mix *mix = calloc(1, sizeof *mix);

    if (!mix)
        return -ENOMEM;
    mix->rows = code->alpha;
    for (unsigned s = 0; s < mix->rows; s++) {
        for (unsigned kind = ROW; kind <= DIAGONAL; kind++) {
            struct line *line = &mix->lines[kind][s];
            for (unsigned symbol = 0; symbol < code->symbols; symbol++)
                if (code_check(code, s, kind, 0, 0)[symbol])
                    line->symbols[line->count++] = symbol;
        }
    }

    for (mix->lost = 0; mix->lost < nodes; mix->lost++) {
        mix->column = mix->lost < code->k ? mix->lost : mix->rows;
        for (unsigned s = 0; s < mix->rows; s++) {
            mix->by_diagonal[s] = false;
            count_line(mix, s, true);
        }
        for (unsigned first = 0; first < mix->rows; first += SEARCH_ROWS)
            improve(mix, first);
        for (unsigned symbol = 0; symbol < code->symbols; symbol++)
            code_read(code, mix->lost, 0, 0)[symbol] = mix->uses[symbol];
        for (unsigned s = 0; s < mix->rows; s++)
            count_line(mix, s, false);
    }
    free(mix);
    return 0;
}

/* The diagonal that is not stored is added to all that are. */
static uint8_t evenodd_weight(const pb_code *code, unsigned i, unsigned s, unsigned j, unsigned t)
{
    if (i == ROW)
        return s == t;

    const unsigned p = odd_prime_from(code->k), diagonal = (t + j) % p;
    return diagonal == s || diagonal == p - 1;
}

struct base pb__evenodd_base(unsigned k)
{
    return (struct base){odd_prime_from(k) - 1, evenodd_weight};
}

static bool evenodd_fits(unsigned k, unsigned r, unsigned alpha)
{
    return k >= 2 && r == 2 && alpha == odd_prime_from(k) - 1;
}

static int evenodd_build(pb_code *code)
{
    pb__instances(code, pb__evenodd_base(code->k));
    return choose_reads(code, code->k);
}

const struct family pb__evenodd = {
    .name = "evenodd",
    .rule = "k >= 2, r = 2 and alpha = p - 1 for the least odd prime p >= k",
    .fits = evenodd_fits,
    .build = evenodd_build,
};

static bool rdp_fits(unsigned k, unsigned r, unsigned alpha)
{
    return k >= 2 && r == 2 && alpha == odd_prime_from(k + 1) - 1;
}

/* The diagonals run through the row parity too. */
static int rdp_build(pb_code *code)
{
    const unsigned k = code->k, p = code->alpha + 1;

    for (unsigned t = 0; t < p - 1; t++) {
        for (unsigned j = 0; j <= k; j++) {
            unsigned diagonal = (t + (j < k ? j : p - 1)) % p;
            *code_check(code, t, ROW, j, t) = 1;
            if (diagonal < p - 1)
                *code_check(code, diagonal, DIAGONAL, j, t) = 1;
        }
        *code_check(code, t, DIAGONAL, k + 1, t) = 1;
    }
    return choose_reads(code, k + 1);
}

const struct family pb__rdp = {
    .name = "rdp",
    .rule = "k >= 2, r = 2 and alpha = p - 1 for the least prime p > k",
    .fits = rdp_fits,
    .build = rdp_build,
};
