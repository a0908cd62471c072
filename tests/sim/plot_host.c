#include "tests/sim/plot_host.h"

#include "fs/base/clock.h"
#include "tests/sim/claims.h"
#include "tests/sim/harm.h"
#include "tests/sim/life.h"
#include "tests/sim/model.h"
#include "tests/sim/peek.h"
#include "tests/sim/refuse.h"
#include "tests/sim/truth.h"
#include "tests/sim/work.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#define SETTLE_MS 10000
#define SILENCE_MS_MAX 90000

/* A shard that the daemon may not read cannot be counted on, so it is free to rebuild that one. */
#define ANY_FILE UINT64_MAX

/* The live segments, and for each shard the number of the file that holds it, or 0 for none. */
struct shard_census {
    struct segment_list live;
    uint64_t (*files)[SLOTS];
};

static struct shard_census take_census(void)
{
    struct shard_census census = {.live = truth_live_segments()};

    census.files = mem_zalloc(census.live.count + 1, sizeof *census.files);
    for (size_t i = 0; i < census.live.count; i++) {
        const struct segment *segment = &census.live.segments[i];

        for (unsigned index = 0; index < segment_width(segment); index++) {
            const struct inode *file = truth_shard_file(segment, index);

            if (file)
                census.files[i][index] = inode_flaw(file) ? ANY_FILE : file->number;
        }
    }
    return census;
}

static void free_census(struct shard_census *census)
{
    free(census->live.segments);
    free(census->files);
}

static bool same_files(const uint64_t before[SLOTS], const uint64_t after[SLOTS])
{
    for (unsigned index = 0; index < SLOTS; index++)
        if (before[index] != ANY_FILE && before[index] != after[index])
            return false;
    return true;
}

/* Segments may have died or been compacted since. The rest must be in the very same files. */
static void expect_same_shards(const struct shard_census *before, const char *trouble)
{
    struct shard_census after = take_census();

    for (size_t i = 0; i < before->live.count; i++) {
        uint64_t id = before->live.segments[i].id;

        for (size_t j = 0; j < after.live.count; j++)
            if (after.live.segments[j].id == id && !same_files(before->files[i], after.files[j]))
                fail("shards of segment %016" PRIx64 " were rebuilt or deleted for: %s", id,
                     trouble);
    }
    free_census(&after);
}

/* With `may_rebuild`, the volume has a reason of its own to write shards again. */
static void sit_out(const char *trouble, bool may_rebuild)
{
    struct shard_census before = take_census();

    life.outage = life.disturbed = true;
    for (uint64_t left = 1 + below(4); left; left--) {
        if (one_in(3))
            work_idle(up_to(SETTLE_MS));
        else
            work_steps(below(25));
    }
    life_end_outage();
    work_idle(SETTLE_MS);
    if (peek_any_faulty(life.store))
        fail("a node is faulty for: %s", trouble);
    /* On small disks, narrow segments are widened whenever room appears. */
    if (!may_rebuild && !life.tight)
        expect_same_shards(&before, trouble);
    free_census(&before);

    int err = model_verify(life.files, false, false);

    if (err)
        fail("the tree cannot be read (%s) after: %s", strerror(-err), trouble);
    claims_check_tolerance();
}

void plot_host_runs_short(void)
{
    static const int errors[] = {-EMFILE, -ENFILE, -ENOMEM};
    int err = errors[below(COUNT_OF(errors))];

    host_trouble = (struct host_trouble){.err = err, .odds = (unsigned)up_to(32)};
    trace("fault: one call in %u gives: %s", host_trouble.odds, strerror(-err));
    sit_out(strerror(-err), false);
}

void plot_permission_denied(void)
{
    struct disk *disk = mounts[any_of(life.members)];
    bool node_is_away = harm_deny(disk);

    /* A node that cannot be entered, or cannot show its label, is away. Whatever the cause, its
     * shards go to the others after the time that the operator has set. */
    sit_out(strerror(EACCES), life.spare_after_s && node_is_away);
}

static void use_the_volume(void)
{
    uint64_t choice = below(4);

    if (choice == 0) {
        work_read();
    } else if (choice == 1) {
        work_commit(false, false);
    } else if (choice == 2) {
        work_change(false);
    } else {
        work_idle(up_to(5000));
        claims_check_tolerance();
    }
}

void plot_silence(void)
{
    unsigned members = bit_count(life.members);
    uint64_t until_ms = clock_ms() + STORE_DEADLINE_MS + up_to(SILENCE_MS_MAX);
    uint64_t sleepers = life.members;

    for (uint64_t awake = one_in(2) ? 0 : below(sub_or_0(members, life.parity)); awake; awake--)
        sleepers &= ~BIT(any_of(sleepers));
    trace("fault: %u disks are silent for %" PRIu64 " ms", bit_count(sleepers),
          until_ms - clock_ms());
    life.disturbed = true;
    FOR_EACH_BIT (slot, sleepers)
        mounts[slot]->asleep_until_ms = until_ms;
    for (uint64_t left = 2 + below(12); left; left--)
        use_the_volume();

    /* The first user after the silence must not depend on the daemon having looked. */
    seams_pass_time(sub_or_0(until_ms, clock_ms()));
    work_read();
    work_commit(false, false);
    if (peek_any_faulty(life.store))
        fail("a node is faulty for having been slow");
    life_end_outage();
}
