#include "tests/sim/plot_disks.h"

#include "tests/sim/claims.h"
#include "tests/sim/harm.h"
#include "tests/sim/life.h"
#include "tests/sim/model.h"
#include "tests/sim/peek.h"
#include "tests/sim/plot.h"
#include "tests/sim/truth.h"
#include "tests/sim/volume_file.h"
#include "tests/sim/work.h"

#include "fs/base/clock.h"

#include <inttypes.h>
#include <string.h>

#define NOTICE_MS 30000
#define RETURNS_MAX 2 /* How often a node may come up in NOTICE_MS, and not be flapping. */

enum fault plot_disks_fault(enum kind kind)
{
    static const enum fault faults[KIND_COUNT] = {
        [KIND_DEAD] = FAULT_DEAD,
        [KIND_DEAD_CACHED] = FAULT_DEAD_CACHED,
        [KIND_BAD_SHARDS] = FAULT_BAD_SHARDS,
        [KIND_READ_ONLY] = FAULT_READ_ONLY,
        [KIND_BAD_DIRECTORY] = FAULT_BAD_DIRECTORY,
    };

    return faults[kind];
}

static void harm_some(unsigned count, enum fault fault)
{
    life.disturbed = true;
    for (uint64_t sound = life.members; count && sound; count--) {
        unsigned slot = any_of(sound);

        sound &= ~BIT(slot);
        harm_disk(mounts[slot], fault);
    }
}

/* No user reads or writes, so only the daemon's own looking can show the fault. */
static void expect_noticed_while_idle(enum fault fault, unsigned disk_count)
{
    /* Only a listing meets a bad directory, and a status makes one. */
    if (fault == FAULT_BAD_DIRECTORY)
        claims_check_tolerance();
    uint64_t attaches = peek_attaches(life.store);

    work_idle(NOTICE_MS);
    uint64_t returns = peek_attaches(life.store) - attaches;

    if (returns > (uint64_t)RETURNS_MAX * disk_count)
        fail("%s: nodes went and came back %" PRIu64 " times in 30 s", fault_names[fault], returns);
    bool healthy = claims_check_tolerance().state == HEAL_HEALTHY;

    if (healthy && (fault == FAULT_DEAD || fault == FAULT_READ_ONLY))
        fail("%s: status is still healthy after 30 s", fault_names[fault]);
}

static void live_with_the_fault(void)
{
    uint64_t choice = below(6);

    if (choice < 2)
        work_steps(below(20));
    else if (choice < 4)
        work_read();
    else if (choice < 5)
        work_idle(up_to(NOTICE_MS));
    else
        claims_check_repair();
    claims_check_tolerance();
}

void plot_failing_disks(enum fault fault)
{
    unsigned count = one_in(2) ? 1 : 1 + (unsigned)below(life.tolerance);

    if (!life.tolerance)
        return;
    harm_some(count, fault);
    if (one_in(2))
        expect_noticed_while_idle(fault, count);
    for (uint64_t left = 1 + below(5); left; left--)
        live_with_the_fault();
    if (one_in(4)) {
        work_step(true);
        life_crash(one_in(2));
        life_open(true);
        live_with_the_fault();
    }
    if (one_in(2))
        plot_lose_the_worst();
}

void plot_too_many_failing_disks(enum fault fault)
{
    unsigned members = bit_count(life.members);

    work_commit(false, false);
    life.outage = true;
    life.tolerance = 0;
    harm_some(life.parity + 1 + (unsigned)below(sub_or_0(members, life.parity)), fault);
    /* Stop reading once each disk has failed a request. The volume must find out the rest. */
    for (unsigned tries = 0; tries < 10 && truth_excused_slots(clock_ms()); tries++) {
        work_read();
        work_idle(1000);
    }
    work_idle(NOTICE_MS);
    claims_check_lost_files();
    if (one_in(2)) {
        claims_check_repair();
        claims_check_lost_files();
    }
    life_end_outage();
}

void plot_lose_the_worst(void)
{
    uint64_t choice = volume_file_exists() ? below(3) : 0;
    struct claim claim;

    life_schedule(NULL);
    FOR_EACH_BIT (slot, life_filled_slots())
        harm_stop_random_errors(mounts[slot]);
    if (choice == 0) {
        claim = claims_check_tolerance();
        life_crash(true);
    } else {
        if (choice == 1)
            life_close(false);
        else
            life_crash(true);
        life_open_at_rest();
        claim = claims_check_tolerance();
        life_abandon();
    }

    trace("fault: the worst %u nodes are lost", claim.losses);
    if (claim.losses)
        tally->faults[FAULT_WORST_LOST]++;
    for (uint64_t left = life.members; claim.losses && left; claim.losses--) {
        unsigned slot = any_of(left & claim.worst ? left & claim.worst : left);

        left &= ~BIT(slot);
        harm_disk(mounts[slot], FAULT_BLANK);
    }
    life.disturbed = true;
    life.tolerance = 0;
    if (one_in(2))
        plot_harm_volume_file();
    life_open(true);
}

void plot_offline(void)
{
    unsigned slot = any_of(life.members);
    struct disk *disk = mounts[slot];

    if (!life.tolerance)
        return;
    trace("fault: %s is taken offline", life.locations[slot]);
    life.disturbed = disk->harmed = true;
    int err = heal_node_offline(life.heal, life.locations[slot], false);

    if (err)
        fail("a node of a whole volume cannot be taken offline: %s", strerror(-err));
    tally->faults[FAULT_OFFLINE]++;
    uint64_t written_at = disk->written_at;

    for (uint64_t left = 1 + below(3); left; left--) {
        if (disk->open_files)
            fail("%u files are open on a node that is offline", disk->open_files);
        if (claims_check_tolerance().state == HEAL_HEALTHY)
            fail("status is healthy with a node offline");
        work_steps(below(20));
    }
    if (disk->written_at != written_at)
        fail("a node was written to while it was offline");
    if (one_in(2)) {
        harm_disk(disk, FAULT_UNPLUG);
        work_steps(below(10));
        life_stop_faults();
    }
    err = heal_node_online(life.heal, life.locations[slot]);
    if (err)
        fail("a node cannot be brought online again: %s", strerror(-err));
    claims_check_tolerance();
}
