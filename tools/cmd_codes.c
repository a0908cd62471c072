/* piggyfs codes: every code that fits a shape, counted from the plans that repair runs. */
#include "codec/piggyback.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/defaults.h"
#include "tools/cli.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* Some codes take any multiple of a number. The first few tell the story. */
#define MAX_ALPHAS_LISTED 8
#define MAX_ALPHA_LISTED 64

struct entry {
    const char *name;
    unsigned alpha, tolerance;
    bool usual; /* The alpha that the name alone gets. */
    unsigned reads[PB_MAX_SHARDS], transfer[PB_MAX_SHARDS], helpers[PB_MAX_SHARDS];
    unsigned runs[PB_MAX_SHARDS]; /* Of adjacent sub-chunks, each of which is one request. */
};

struct listing {
    unsigned k, r;
    const char *solid_default, *spinning_default; /* What `create` picks. */
    struct entry *entries;
    size_t count;
};

static int add_entry(struct listing *listing, pb_code *code, bool usual)
{
    listing->entries = mem_grow(listing->entries, listing->count, sizeof *listing->entries);

    struct entry *entry = &listing->entries[listing->count++];
    *entry = (struct entry){.name = pb_code_name(code),
                            .alpha = pb_code_alpha(code),
                            .tolerance = pb_code_tolerance(code),
                            .usual = usual};
    for (unsigned j = 0; j < listing->k + listing->r; j++) {
        pb_plan *plan;
        int err = pb_plan_repair(code, BIT(j), UINT64_MAX, &plan);
        if (err)
            return err;
        entry->reads[j] = pb_plan_reads(plan);
        entry->transfer[j] = pb_plan_transfer(plan);
        entry->helpers[j] = bit_count(pb_plan_helpers(plan));
        entry->runs[j] = (unsigned)pb_plan_ranges(plan, entry->alpha, NULL, 0);
        pb_plan_free(plan);
    }
    return 0;
}

static bool fits_shape(const struct listing *listing, const char *name)
{
    for (unsigned alpha = 1; alpha <= PB_MAX_ALPHA; alpha++)
        if (pb_code_fits(name, listing->k, listing->r, alpha))
            return true;
    return false;
}

static int add_code(struct listing *listing, const char *name, bool all)
{
    pb_code *usual;
    int err = pb_code_open(name, listing->k, listing->r, 0, &usual, NULL, 0);

    for (unsigned alpha = 1, listed = 0; !err && alpha <= PB_MAX_ALPHA; alpha++) {
        if (!pb_code_fits(name, listing->k, listing->r, alpha))
            continue;
        listed++;
        if (alpha == pb_code_alpha(usual)) {
            err = add_entry(listing, usual, true);
        } else if (all && listed <= MAX_ALPHAS_LISTED && alpha <= MAX_ALPHA_LISTED) {
            pb_code *code;
            err = pb_code_open(name, listing->k, listing->r, alpha, &code, NULL, 0);
            if (!err)
                err = add_entry(listing, code, false);
            pb_code_close(code);
        }
    }
    pb_code_close(usual);
    if (err)
        log_errno(err, "cannot plan the repairs of %s", name);
    return err;
}

static const char *default_on(const struct listing *listing, enum node_kind kind)
{
    return defaults_code(kind, listing->k, listing->r, defaults_shard_bytes(kind));
}

/* Whether the name, given with no alpha, means this entry. */
static bool is_named(const struct entry *entry, const char *name)
{
    return entry->usual && !strcmp(entry->name, name);
}

static void print_counts(const struct listing *listing, const char *field, const unsigned *counts)
{
    printf(", \"%s\": [", field);
    for (unsigned j = 0; j < listing->k + listing->r; j++)
        printf("%s%u", j ? ", " : "", counts[j]);
    printf("]");
}

static void print_json(const struct listing *listing)
{
    printf("[\n");
    for (size_t i = 0; i < listing->count; i++) {
        const struct entry *entry = &listing->entries[i];

        printf("  {\"name\": \"%s\", \"k\": %u, \"r\": %u, \"alpha\": %u, \"mds\": %s, "
               "\"default\": %s, \"default_spinning\": %s, \"tolerance\": %u",
               entry->name, listing->k, listing->r, entry->alpha,
               entry->tolerance == listing->r ? "true" : "false",
               is_named(entry, listing->solid_default) ? "true" : "false",
               is_named(entry, listing->spinning_default) ? "true" : "false", entry->tolerance);
        print_counts(listing, "reads_per_node", entry->reads);
        print_counts(listing, "transfer_per_node", entry->transfer);
        print_counts(listing, "helpers_per_node", entry->helpers);
        print_counts(listing, "runs_per_node", entry->runs);
        printf("}%s\n", i + 1 < listing->count ? "," : "");
    }
    printf("]\n");
}

/* The mean of the counts of nodes `first` up to `end`, as a share of Reed-Solomon's. */
static double share(const struct listing *listing, const struct entry *entry,
                    const unsigned *counts, unsigned first, unsigned end)
{
    double total = 0;

    for (unsigned j = first; j < end; j++)
        total += counts[j];
    return total / (end - first) / listing->k / entry->alpha;
}

static void print_row(const struct listing *listing, const struct entry *entry)
{
    const unsigned k = listing->k, n = k + listing->r;
    unsigned fewest = n, most = 0, runs = 0;
    char contacts[24];

    for (unsigned j = 0; j < n; j++) {
        fewest = (unsigned)min_u64(fewest, entry->helpers[j]);
        most = (unsigned)max_u64(most, entry->helpers[j]);
        runs += entry->runs[j];
    }
    if (fewest == most)
        snprintf(contacts, sizeof contacts, "%u", most);
    else
        snprintf(contacts, sizeof contacts, "%u-%u", fewest, most);

    printf("%-10s %5u %5.2fx %9u %9s %7.3f %7.3f %7.3f", entry->name, entry->alpha, (double)n / k,
           entry->tolerance, contacts, share(listing, entry, entry->reads, 0, k),
           share(listing, entry, entry->reads, k, n), share(listing, entry, entry->reads, 0, n));
    printf(" %6.1f", (double)runs / n);
    if (is_named(entry, listing->solid_default))
        printf("  default");
    else if (is_named(entry, listing->spinning_default))
        printf("  default on spinning disks");
    if (entry->tolerance < listing->r)
        printf("  not MDS");
    if (memcmp(entry->transfer, entry->reads, sizeof entry->reads) != 0)
        printf("  sends %.3f", share(listing, entry, entry->transfer, 0, n));
    printf("\n");
}

static void print_table(const struct listing *listing)
{
    const unsigned k = listing->k, r = listing->r;
    unsigned left_out = 0;

    printf("Codes for %u+%u. Reads are to repair one node, as a share of Reed-Solomon's.\n"
           "Runs are the separate ranges that it reads, each a seek on a spinning disk.\n\n",
           k, r);
    printf("%-10s %5s %6s %9s %9s %s\n", "", "", "", "losses", "nodes", "  ------- reads -------");
    printf("%-10s %5s %6s %9s %9s %7s %7s %7s %6s\n", "code", "alpha", "space", "survived",
           "contacted", "data", "parity", "all", "runs");
    for (size_t i = 0; i < listing->count; i++)
        print_row(listing, &listing->entries[i]);
    printf("%-60s%6.3f\n", "cut-set bound, the least for an MDS code", (k + r - 1.0) / (r * k));

    for (unsigned i = 0; pb_name_at(i); i++) {
        if (fits_shape(listing, pb_name_at(i)))
            continue;
        if (!left_out)
            printf("\nNot for this shape: ");
        printf("%s%s", left_out++ ? ", " : "", pb_name_at(i));
    }
    if (left_out)
        printf(".\n");
}

int cmd_codes(int argc, char **argv)
{
    struct listing listing = {.k = 4, .r = 2};
    bool all = false, json = false;
    const struct cli_option options[] = {
        {.name = "data", .count = &listing.k, .value = "K", .help = "data shards (default 4)"},
        {.name = "parity", .count = &listing.r, .value = "R", .help = "parity shards (default 2)"},
        {.name = "all", .flag = &all, .help = "list other alphas beside each code's usual one"},
        {.name = "json", .flag = &json, .help = "print JSON: all alphas, and counts for each node"},
        {0},
    };
    const struct cli_command syntax = {
        .name = "codes",
        .operands = "",
        .about = "List the codes that fit a shape, and what their repair reads beside\n"
                 "Reed-Solomon's. Alpha is the number of sub-chunks in a shard. To use one, pass\n"
                 "--code NAME or --code NAME:ALPHA to 'piggyfs create' or 'piggyfs recode'.\n",
        .options = options,
    };

    int status = cli_parse(&syntax, argc, argv, NULL);
    if (status != CLI_RUN)
        return status;
    if ((uint64_t)listing.k + listing.r > PB_MAX_SHARDS) {
        log_error("no code has %u+%u shards: lower --data or --parity to %d in all", listing.k,
                  listing.r, PB_MAX_SHARDS);
        return CLI_FAILED;
    }

    listing.solid_default = default_on(&listing, NODES_SOLID);
    listing.spinning_default = default_on(&listing, NODES_SPINNING);

    int err = 0;
    for (unsigned i = 0; !err && pb_name_at(i); i++)
        if (fits_shape(&listing, pb_name_at(i)))
            err = add_code(&listing, pb_name_at(i), all || json);
    if (!err)
        (json ? print_json : print_table)(&listing);
    free(listing.entries);
    return err ? CLI_FAILED : CLI_OK;
}
