/* What a repair reads with two nodes out, for each shape and code that `create` picks by itself.
 * These are counts and estimates: nothing is timed. */
#include "codec/piggyback.h"
#include "fs/base/util.h"
#include "fs/format/defaults.h"
#include "fs/format/layout.h"
#include "fs/format/plan_cost.h"
#include "fs/format/shape.h"

#include <stdio.h>

#define FEWEST_NODES 9 /* With fewer there are two parities, and nothing to choose from. */
#define MOST_NODES 14  /* With more the shape stays the same. */

/* Sums over the losses, of the cheaper plan and of a full decode. */
struct totals {
    double reads, full_reads, cost, full_cost;
};

static void add_loss(pb_code *code, enum node_kind kind, uint64_t wanted, uint64_t out,
                     struct totals *totals)
{
    const unsigned k = pb_code_k(code), r = pb_code_r(code);
    const uint64_t spinning = kind == NODES_SPINNING ? UINT64_MAX : 0;
    const size_t bytes =
        round_up(layout_shard_limit(k, r, defaults_shard_bytes(kind)), pb_code_alpha(code));
    pb_plan *full, *found;

    if (pb_plan_repair(code, wanted, ~out, &full) || pb_plan_search(code, wanted, ~out, &found))
        die("cannot plan a repair");
    uint64_t full_cost = plan_cost(full, bytes, spinning), cost = plan_cost(found, bytes, spinning);
    totals->reads += pb_plan_reads(cost < full_cost ? found : full);
    totals->full_reads += k * pb_code_alpha(code);
    totals->cost += (double)min_u64(cost, full_cost);
    totals->full_cost += (double)full_cost;
    pb_plan_free(full);
    pb_plan_free(found);
}

static void print_totals(const struct totals *totals, enum node_kind kind)
{
    printf(" %.2f", totals->reads / totals->full_reads);
    if (kind == NODES_SPINNING)
        printf(" (%.2f)", totals->cost / totals->full_cost);
    printf(" |");
}

static void print_default(unsigned k, unsigned r, enum node_kind kind)
{
    const char *name = defaults_code(kind, k, r, defaults_shard_bytes(kind));
    struct totals one = {0}, both = {0};
    pb_code *code;

    if (pb_code_open(name, k, r, 0, &code, NULL, 0))
        die("cannot open a default code");
    for (unsigned a = 0; a < k + r; a++) {
        for (unsigned b = a + 1; b < k + r; b++) {
            const uint64_t out = BIT(a) | BIT(b);

            add_loss(code, kind, BIT(a), out, &one);
            add_loss(code, kind, BIT(b), out, &one);
            add_loss(code, kind, out, out, &both);
        }
    }
    printf(" `%s` |", name);
    print_totals(&one, kind);
    print_totals(&both, kind);
    pb_code_close(code);
}

int main(void)
{
    printf("| shape | SSDs and buckets | one | both | spinning disks | one | both |\n");
    printf("|---|---|--:|--:|---|--:|--:|\n");
    for (unsigned nodes = FEWEST_NODES; nodes <= MOST_NODES; nodes++) {
        struct store_shape shape = {0};

        if (store_shape_settle(&shape, nodes))
            return 1;
        printf("| %u+%u |", shape.k, shape.r);
        print_default(shape.k, shape.r, NODES_SOLID);
        print_default(shape.k, shape.r, NODES_SPINNING);
        printf("\n");
    }
    return 0;
}
