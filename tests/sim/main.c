/* The seeded fault simulation. Each seed runs in a process of its own, so that an abort or an
 * endless loop is reported with its seed too. */
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "tests/sim/disk.h"
#include "tests/sim/kinds.h"
#include "tests/sim/report.h"
#include "tests/sim/sqlite_setup.h"
#include "tests/sim/storm.h"

#include <ftw.h>
#include <getopt.h>
#include <inttypes.h>
#include <malloc.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#define RUN_SECONDS_MAX 120 /* Of processor time. */
#define JOBS_MAX 256

static const char usage[] =
    "usage: sim [OPTION]...\n"
    "  --faults N        run until N crashes and faults have been met (300)\n"
    "  --from SEED       start with that seed (1)\n"
    "  --to SEED         end with that seed at the latest\n"
    "  --jobs N          share the seeds among N processes (1)\n"
    "  --kinds A,B,...   bring only these (all): basic, claims, dead, dead-cached,\n"
    "                    bad-shards, read-only, bad-directory, inodes, quota, host,\n"
    "                    denied, silence, offline\n"
    "  --storms PERCENT  make that share of the seeds storms: many quick faults\n"
    "                    in one long mount (0)\n"
    "  --seed SEED       replay that one run, telling all that happens\n"
    "  --keep-going      go on after a failure\n"
    "  --drop-sync KIND  make one kind of sync do nothing, which must fail\n";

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

struct settings {
    const char *program;
    const char *kinds; /* As typed, or NULL. */
    uint64_t faults, first_seed, last_seed, jobs, storm_percent;
    bool keep_going;
};

struct tally *tally;
static bool verbose;
static uint64_t seed;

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
    char message[512];
    va_list args;

    disk_describe_all();
    va_start(args, format);
    vsnprintf(message, sizeof message, format, args);
    va_end(args);
    /* In one piece, since other jobs write there too. */
    fprintf(stderr, "seed %" PRIu64 ": %s\n", seed, message);
    _exit(1);
}

static bool seed_is_storm(const struct settings *settings)
{
    return mix_u64(seed) % 100 < settings->storm_percent;
}

static bool run_seed(const struct settings *settings, const char *scratch)
{
    pid_t child = fork();
    int status;

    if (!child) {
        if (setrlimit(RLIMIT_CPU, &(struct rlimit){RUN_SECONDS_MAX, RUN_SECONDS_MAX}))
            fail("cannot limit the time");
        chance_seed(seed);
        if (seed_is_storm(settings))
            storm_run(scratch);
        else
            run_volume(scratch);
        exit(0);
    }
    if (child < 0 || waitpid(child, &status, 0) != child)
        fail("cannot run it in a process");
    if (WIFSIGNALED(status))
        fprintf(stderr, "seed %" PRIu64 ": %s\n", seed, strsignal(WTERMSIG(status)));
    if (status && !verbose)
        fprintf(stderr, "  replay it with: %s --seed %" PRIu64 "%s%s%s%s%s\n", settings->program,
                seed, seed_is_storm(settings) ? " --storms 100" : "",
                settings->kinds ? " --kinds " : "", settings->kinds ? settings->kinds : "",
                calls.dropped_sync ? " --drop-sync " : "", sync_names[calls.dropped_sync]);
    return !status;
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

static bool parse_option(int option, const char *value, struct settings *settings)
{
    switch (option) {
    case 'n':
        return parse_number(value, &settings->faults);
    case 'f':
        return parse_number(value, &settings->first_seed);
    case 't':
        return parse_number(value, &settings->last_seed);
    case 'j':
        return parse_number(value, &settings->jobs) && settings->jobs && settings->jobs <= JOBS_MAX;
    case 'S':
        return parse_number(value, &settings->storm_percent) && settings->storm_percent <= 100;
    case 's':
        verbose = true;
        return parse_number(value, &settings->first_seed);
    case 'K':
        settings->kinds = value;
        return kinds_choose(value);
    case 'k':
        settings->keep_going = true;
        return true;
    case 'd':
        return parse_sync(value, &calls.dropped_sync);
    default:
        return false;
    }
}

static bool parse_arguments(int argc, char **argv, struct settings *settings)
{
    static const struct option options[] = {
        {"faults", required_argument, NULL, 'n'},    {"from", required_argument, NULL, 'f'},
        {"to", required_argument, NULL, 't'},        {"jobs", required_argument, NULL, 'j'},
        {"kinds", required_argument, NULL, 'K'},     {"storms", required_argument, NULL, 'S'},
        {"seed", required_argument, NULL, 's'},      {"keep-going", no_argument, NULL, 'k'},
        {"drop-sync", required_argument, NULL, 'd'}, {0}};

    *settings = (struct settings){
        .program = argv[0], .faults = 300, .first_seed = 1, .last_seed = UINT64_MAX, .jobs = 1};
    for (int option; (option = getopt_long(argc, argv, "", options, NULL)) != -1;)
        if (!parse_option(option, optarg, settings))
            return false;
    if (verbose) {
        settings->last_seed = settings->first_seed;
        settings->jobs = 1;
    }
    return optind == argc && settings->first_seed <= settings->last_seed;
}

static bool is_finished(const struct settings *settings, const struct tally *tallies)
{
    struct tally total = report_add_up(tallies, settings->jobs);
    uint64_t failures_max = settings->keep_going ? settings->faults : 1;

    if (!total.runs)
        return false;
    return report_faults_met(&total) >= settings->faults || total.failures >= failures_max;
}

/* Job j of n takes every nth seed, and writes only to its own tally. Returns an exit status. */
static int run_job(const struct settings *settings, struct tally *tallies, uint64_t job)
{
    char in_memory[] = "/dev/shm/piggyfs-sim-XXXXXX", on_disk[] = "/tmp/piggyfs-sim-XXXXXX";
    const char *scratch = mkdtemp(in_memory) ? in_memory : mkdtemp(on_disk);

    if (!scratch) {
        perror("cannot make a directory for the volume file");
        return 2;
    }
    /* Or else a job would go on for hours after the program was ended. */
    if (prctl(PR_SET_PDEATHSIG, SIGTERM))
        perror("cannot tie a job to the program");
    tally = &tallies[job];
    for (seed = settings->first_seed + job;
         seed <= settings->last_seed && !is_finished(settings, tallies); seed += settings->jobs) {
        uint64_t met_before = report_faults_met(tally);

        if (!run_seed(settings, scratch))
            tally->failures++;
        if (seed_is_storm(settings)) {
            tally->storms++;
            tally->storm_faults += report_faults_met(tally) - met_before;
        }
        tally->runs++;
    }
    if (nftw(scratch, remove_path, 4, FTW_DEPTH | FTW_PHYS))
        perror(scratch);
    return 0;
}

/* False if a job could not be started, or did not run to its end. */
static bool run_jobs(const struct settings *settings, struct tally *tallies)
{
    bool all_ran = true;

    for (uint64_t job = 0; job < settings->jobs && all_ran; job++) {
        pid_t child = fork();

        if (!child)
            exit(run_job(settings, tallies, job));
        if (child < 0) {
            perror("cannot start a job");
            all_ran = false;
        }
    }
    for (int status; wait(&status) > 0;)
        if (status)
            all_ran = false;
    return all_ran;
}

int main(int argc, char **argv)
{
    struct settings settings;

    if (!parse_arguments(argc, argv, &settings)) {
        fputs(usage, stderr);
        return 2;
    }
    struct tally *tallies = mmap(NULL, settings.jobs * sizeof *tallies, PROT_READ | PROT_WRITE,
                                 MAP_SHARED | MAP_ANONYMOUS, -1, 0);

    if (tallies == MAP_FAILED) {
        perror("cannot set up");
        return 2;
    }
    if (!sqlite_setup()) {
        fputs("cannot configure SQLite\n", stderr);
        return 2;
    }
    /* Giving memory back and faulting it in again would take a third of the time. */
    mallopt(M_TRIM_THRESHOLD, 256 << 20);
    mallopt(M_MMAP_THRESHOLD, 32 << 20);
    log_set_sink(verbose ? LOG_TO_STDERR : LOG_TO_NOWHERE);
    if (!run_jobs(&settings, tallies))
        return 2;

    struct tally total = report_add_up(tallies, settings.jobs);

    return report_print(&total) ? 0 : 1;
}
