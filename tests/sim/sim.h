/* What every part of the simulation uses: seeded chance, the trace, failure and the tally. */
#ifndef TESTS_SIM_SIM_H
#define TESTS_SIM_SIM_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

void chance_seed(uint64_t seed);
uint64_t below(uint64_t limit); /* 0 if limit is. */
uint64_t up_to(uint64_t limit); /* From 1, and as often small as large. */
bool one_in(uint64_t odds);
unsigned any_of(uint64_t set);
void fill_randomly(uint8_t *data, size_t len);
void fill_as_data(uint8_t *data, size_t len); /* Often so that a part of it compresses. */

void trace(const char *format, ...) __attribute__((format(printf, 1, 2)));
_Noreturn void fail(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* What the volume can be doing when it crashes. */
enum activity {
    IN_FILE_CALL,
    IN_COMMIT,
    IN_SEAL,
    IN_CHECKPOINT,
    IN_COMPACTION,
    IN_BACKGROUND,
    IN_REPAIR,
    IN_SCRUB,
    IN_NODE_ADD,
    IN_NODE_REMOVE,
    IN_NODE_REPLACE,
    IN_RECODE,
    IN_REBALANCE,
    IN_OPEN,
    IN_CLOSE,
    IN_FSCK,
    IN_RECOVER,
    IN_UPGRADE,
    IN_SNAPSHOT,
    IN_RESTORE,
    IN_RECEIVE,
    IN_NOTHING,
    ACTIVITY_COUNT
};

enum fault {
    FAULT_EIO,
    FAULT_FSYNC,
    FAULT_FULL,
    FAULT_NOISE,
    FAULT_FLIP,
    FAULT_MISPLACE,
    FAULT_CUT_SHORT,
    FAULT_SWAP_FILES,
    FAULT_DELETE_FILES,
    FAULT_DELETE_NODE,
    FAULT_BLANK,
    FAULT_UNPLUG,
    FAULT_HANG,
    FAULT_STALE,
    FAULT_SWAP_DISKS,
    FAULT_OUTAGE,
    FAULT_AT_TOLERANCE,
    FAULT_REFUSED_SYNC,
    FAULT_LAST_WRITTEN_AWAY,
    FAULT_FILE_BEHIND,
    FAULT_FILE_OLD,
    FAULT_FILE_GONE,
    FAULT_FILE_DAMAGED,
    FAULT_DEAD,
    FAULT_DEAD_CACHED,
    FAULT_BAD_SHARDS,
    FAULT_READ_ONLY,
    FAULT_BAD_DIRECTORY,
    FAULT_NO_INODES,
    FAULT_QUOTA,
    FAULT_NO_DESCRIPTORS,
    FAULT_NO_MEMORY,
    FAULT_DENIED,
    FAULT_SILENCE,
    FAULT_WORST_LOST,
    FAULT_OFFLINE,
    FAULT_COUNT
};

/* Over all runs of one job. A fault that makes calls fail counts once, and only if one did. */
struct tally {
    uint64_t crashes[ACTIVITY_COUNT], faults[FAULT_COUNT];
    uint64_t power_cuts, calls, changes, acknowledgements, trees, mendings;
    uint64_t claims, lost_lists, repairs; /* That were held against the truth. */
    uint64_t snapshots, restores, clones, streams;
    uint64_t runs, failures;
    uint64_t storms, storm_faults; /* Those of the runs, and of the crashes and faults. */
};

extern struct tally *tally;
extern const char *const activity_names[ACTIVITY_COUNT], *const fault_names[FAULT_COUNT];

/* seams.c. Run one of the seals that the store has queued; false if there is none. */
bool seams_run_job(void);
void seams_run_all_jobs(void);

/* Move the clock on. Unlike clock_sleep_ms, this does not count as the volume waiting. */
void seams_pass_time(uint64_t ms);

/* run.c. Make a volume in `scratch`, a real directory, and put it through its faults. */
void run_volume(const char *scratch);

#endif
