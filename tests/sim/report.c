#include "tests/sim/report.h"

#include "tests/sim/kinds.h"

#include <inttypes.h>
#include <stdio.h>

#define EVERY_KIND_FROM 10000

const char *const activity_names[ACTIVITY_COUNT] = {
    "a file call",
    "commit",
    "seal",
    "checkpoint",
    "compaction",
    "background healing",
    "repair",
    "scrub",
    "node add",
    "node remove",
    "node replace",
    "recode",
    "rebalance",
    "replay",
    "unmount",
    "fsck -y",
    "recover",
    "upgrade",
    "taking or deleting a snapshot",
    "restore",
    "receive",
    "a pause or a read",
};

const char *const fault_names[FAULT_COUNT] = {
    "EIO",
    "failed fsync",
    "full disk",
    "bits flipped in transit",
    "bits flipped at rest",
    "misplaced blocks",
    "files cut short",
    "files swapped",
    "files deleted",
    "node deleted",
    "blank disk",
    "unplugged disk",
    "hung disk",
    "disk rolled back",
    "mount points swapped",
    "outage of many disks",
    "loss of all that status allows",
    "one kind of sync failing on many disks",
    "the last disks written away for a while",
    "volume file behind",
    "volume file old",
    "volume file gone",
    "volume file damaged",
    "dead disk",
    "dead disk with a warm cache",
    "unreadable shards",
    "read-only disk",
    "unreadable shard directory",
    "out of inodes",
    "quota",
    "host out of descriptors",
    "host out of memory",
    "permission denied",
    "many disks silent for a while",
    "loss of the worst nodes that status allows",
    "node taken offline",
};

struct tally report_add_up(const struct tally *tallies, size_t count)
{
    struct tally total = {0};

    for (const struct tally *one = tallies; one < tallies + count; one++) {
        for (size_t i = 0; i < ACTIVITY_COUNT; i++)
            total.crashes[i] += one->crashes[i];
        for (size_t i = 0; i < FAULT_COUNT; i++)
            total.faults[i] += one->faults[i];
        total.power_cuts += one->power_cuts;
        total.calls += one->calls;
        total.changes += one->changes;
        total.acknowledgements += one->acknowledgements;
        total.trees += one->trees;
        total.snapshots += one->snapshots;
        total.restores += one->restores;
        total.streams += one->streams;
        total.clones += one->clones;
        total.mendings += one->mendings;
        total.claims += one->claims;
        total.lost_lists += one->lost_lists;
        total.repairs += one->repairs;
        total.storms += one->storms;
        total.storm_faults += one->storm_faults;
        total.runs += one->runs;
        total.failures += one->failures;
    }
    return total;
}

static uint64_t sum(const uint64_t *counts, size_t len)
{
    uint64_t total = 0;

    for (size_t i = 0; i < len; i++)
        total += counts[i];
    return total;
}

uint64_t report_faults_met(const struct tally *total)
{
    return sum(total->crashes, ACTIVITY_COUNT) + sum(total->faults, FAULT_COUNT);
}

static void print_counts(const char *title, const uint64_t *counts, const char *const *names,
                         size_t len)
{
    printf("%" PRIu64 " %s\n", sum(counts, len), title);
    for (size_t i = 0; i < len; i++)
        printf("%8" PRIu64 "  %s\n", counts[i], names[i]);
}

static bool every_kind_was_met(const struct tally *total)
{
    for (size_t i = 0; i < ACTIVITY_COUNT; i++)
        if (!total->crashes[i])
            return false;
    for (size_t i = 0; i < FAULT_COUNT; i++)
        if (!total->faults[i] && (i != FAULT_OFFLINE || kind_is_chosen(KIND_OFFLINE)))
            return false;
    return total->claims && total->lost_lists && total->repairs;
}

bool report_print(const struct tally *total)
{
    uint64_t faults = report_faults_met(total);

    print_counts("crashes, in:", total->crashes, activity_names, ACTIVITY_COUNT);
    print_counts("other faults:", total->faults, fault_names, FAULT_COUNT);
    printf("%" PRIu64 " of the crashes were power cuts. %" PRIu64 " disk calls, %" PRIu64
           " changes, %" PRIu64 " acknowledgements, %" PRIu64 " trees compared, %" PRIu64
           " mendings.\n",
           total->power_cuts, total->calls, total->changes, total->acknowledgements, total->trees,
           total->mendings);
    printf("%" PRIu64 " snapshots, %" PRIu64 " restores, %" PRIu64 " clones and %" PRIu64
           " streams.\n",
           total->snapshots, total->restores, total->clones, total->streams);
    printf("%" PRIu64 " tolerances, %" PRIu64 " lists of lost files and %" PRIu64
           " finished repairs were held against the disks.\n",
           total->claims, total->lost_lists, total->repairs);
    printf("%" PRIu64 " were met in %" PRIu64 " classic runs, and %" PRIu64 " in %" PRIu64
           " storms.\n",
           faults - total->storm_faults, total->runs - total->storms, total->storm_faults,
           total->storms);
    printf("%" PRIu64 " crashes and faults in %" PRIu64 " runs, of which %" PRIu64 " failed\n",
           faults, total->runs, total->failures);
    /* Storms bring no commands, and leave the volume file alone. */
    if (kinds_are_all_chosen() && faults - total->storm_faults >= EVERY_KIND_FROM &&
        !every_kind_was_met(total)) {
        puts("some kind of fault or check was never met");
        return false;
    }
    return !total->failures;
}
