/* The seeded fault simulation. Each seed runs in a process of its own, so that an abort or an
 * endless loop is reported with its seed too. */
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "tests/sim/disk.h"

#include <ftw.h>
#include <getopt.h>
#include <inttypes.h>
#include <malloc.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#define RUN_SECONDS_MAX 120 /* Of processor time. */
#define EVERY_KIND_FROM 10000

static const char usage[] =
    "usage: sim [OPTION]...\n"
    "  --faults N        run until N crashes and faults have been met (300)\n"
    "  --from SEED       start with that seed (1)\n"
    "  --seed SEED       replay that one run, telling all that happens\n"
    "  --keep-going      go on after a failure\n"
    "  --drop-sync KIND  make one kind of sync do nothing, which must fail\n";

const char *const activity_names[ACTIVITY_COUNT] = {
    "a file call", "commit", "seal",     "checkpoint",  "compaction",   "background healing",
    "repair",      "scrub",  "node add", "node remove", "node replace", "recode",
    "rebalance",   "replay", "unmount",  "fsck -y",     "recover",      "a pause or a read",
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
};

const char *const sync_names[SYNC_KIND_COUNT] = {
    "",
    "shard",
    "shard-directory",
    "new-subdirectory",
    "journal-append",
    "journal-directory",
    "journal-copy",
    "root",
    "label",
    "node-directory",
    "mount-point",
    "other",
};

struct tally *tally;
static bool verbose;
static uint64_t seed = 1;

void trace(const char *format, ...)
{
    va_list args;

    if (!verbose)
        return;
    va_start(args, format);
    vfprintf(stderr, format, args);
    va_end(args);
    fputc('\n', stderr);
}

void fail(const char *format, ...)
{
    va_list args;

    disk_describe_all();
    fprintf(stderr, "seed %" PRIu64 ": ", seed);
    va_start(args, format);
    vfprintf(stderr, format, args);
    va_end(args);
    fputc('\n', stderr);
    _exit(1);
}

static bool run_seed(const char *program, const char *scratch)
{
    pid_t child = fork();
    int status;

    if (!child) {
        if (setrlimit(RLIMIT_CPU, &(struct rlimit){RUN_SECONDS_MAX, RUN_SECONDS_MAX}))
            fail("cannot limit the time");
        chance_seed(seed);
        run_volume(scratch);
        exit(0);
    }
    if (child < 0 || waitpid(child, &status, 0) != child)
        fail("cannot run it in a process");
    if (WIFSIGNALED(status))
        fprintf(stderr, "seed %" PRIu64 ": %s\n", seed, strsignal(WTERMSIG(status)));
    if (status && !verbose)
        fprintf(stderr, "  replay it with: %s --seed %" PRIu64 "%s%s\n", program, seed,
                calls.dropped_sync ? " --drop-sync " : "", sync_names[calls.dropped_sync]);
    return !status;
}

static uint64_t sum(const uint64_t *counts, size_t len)
{
    return len ? counts[0] + sum(counts + 1, len - 1) : 0;
}

static uint64_t faults_met(void)
{
    return sum(tally->crashes, ACTIVITY_COUNT) + sum(tally->faults, FAULT_COUNT);
}

/* Returns whether every kind was met. */
static bool print_counts(const char *title, const uint64_t *counts, const char *const *names,
                         size_t len)
{
    bool all = true;

    printf("%" PRIu64 " %s\n", sum(counts, len), title);
    for (size_t i = 0; i < len; i++) {
        printf("%8" PRIu64 "  %s\n", counts[i], names[i]);
        all &= counts[i] > 0;
    }
    return all;
}

static bool report(uint64_t runs, uint64_t failures)
{
    bool all = print_counts("crashes, in:", tally->crashes, activity_names, ACTIVITY_COUNT);

    all &= print_counts("other faults:", tally->faults, fault_names, FAULT_COUNT);
    printf("%" PRIu64 " of the crashes were power cuts. %" PRIu64 " disk calls, %" PRIu64
           " changes, %" PRIu64 " acknowledgements, %" PRIu64 " trees compared, %" PRIu64
           " mendings.\n%" PRIu64 " crashes and faults in %" PRIu64 " runs, of which %" PRIu64
           " failed\n",
           tally->power_cuts, tally->calls, tally->changes, tally->acknowledgements, tally->trees,
           tally->mendings, faults_met(), runs, failures);
    if (!all && faults_met() >= EVERY_KIND_FROM) {
        puts("some kind of fault was never met");
        return false;
    }
    return !failures;
}

static int remove_path(const char *path, const struct stat *st, int kind, struct FTW *at)
{
    (void)st, (void)kind, (void)at;
    return remove(path);
}

static bool parse_number(const char *text, uint64_t *out)
{
    char *end;

    *out = strtoull(text, &end, 10);
    return end != text && !*end;
}

static bool parse_sync(const char *text, enum sync_kind *out)
{
    for (*out = SYNC_SHARD; *out < SYNC_KIND_COUNT; ++*out)
        if (strcmp(text, sync_names[*out]) == 0)
            return true;
    return false;
}

int main(int argc, char **argv)
{
    static const struct option options[] = {
        {"faults", required_argument, NULL, 'n'},    {"from", required_argument, NULL, 'f'},
        {"seed", required_argument, NULL, 's'},      {"keep-going", no_argument, NULL, 'k'},
        {"drop-sync", required_argument, NULL, 'd'}, {0}};
    char in_memory[] = "/dev/shm/piggyfs-sim-XXXXXX", on_disk[] = "/tmp/piggyfs-sim-XXXXXX";
    uint64_t wanted = 300, runs = 0, failures = 0;
    bool keep_going = false, understood = true;

    for (int option; (option = getopt_long(argc, argv, "", options, NULL)) != -1;) {
        verbose |= option == 's';
        keep_going |= option == 'k';
        if (option == 'd')
            understood &= parse_sync(optarg, &calls.dropped_sync);
        else if (option != 'k')
            understood &= option != '?' && parse_number(optarg, option == 'n' ? &wanted : &seed);
    }
    if (!understood || optind < argc) {
        fputs(usage, stderr);
        return 2;
    }
    const char *scratch = mkdtemp(in_memory) ? in_memory : mkdtemp(on_disk);

    tally = mmap(NULL, sizeof *tally, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (!scratch || tally == MAP_FAILED) {
        perror("cannot set up");
        return 2;
    }
    /* Giving memory back and faulting it in again would take a third of the time. */
    mallopt(M_TRIM_THRESHOLD, 256 << 20);
    mallopt(M_MMAP_THRESHOLD, 32 << 20);
    log_set_sink(verbose ? LOG_TO_STDERR : LOG_TO_NOWHERE);
    do {
        failures += !run_seed(argv[0], scratch);
        runs++;
        seed++;
    } while (!verbose && faults_met() < wanted && (!failures || (keep_going && failures < wanted)));
    if (nftw(scratch, remove_path, 4, FTW_DEPTH | FTW_PHYS))
        perror(scratch);
    return report(runs, failures) ? 0 : 1;
}
