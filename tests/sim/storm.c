/* A storm is a row of squalls. In each, faults come and go on no more disks than the tolerance that
 * status claimed, and the disks confirmed, in the calm before it. Healing gets a step now and then,
 * and catches up only in the next calm. Reopening, which is what takes time, is rare. */
#include "tests/sim/storm.h"

#include "fs/base/clock.h"
#include "tests/sim/claims.h"
#include "tests/sim/harm.h"
#include "tests/sim/kinds.h"
#include "tests/sim/life.h"
#include "tests/sim/mend.h"
#include "tests/sim/model.h"
#include "tests/sim/plot_disks.h"
#include "tests/sim/plot_journal.h"
#include "tests/sim/refuse.h"
#include "tests/sim/report.h"
#include "tests/sim/work.h"

#include <errno.h>
#include <string.h>

#define STORM_FAULTS 1200
#define SQUALLS_MAX 1000 /* In case the chosen kinds are seldom met. */
#define SQUALL_FAULTS_MAX 48
#define TRIES_TO_MEET 2
#define ODDS_MAX 3
#define CALM_STEPS_MAX 300

static uint64_t offline; /* Slots. */

/* A slot that may be harmed without going beyond the tolerance. */
static unsigned pick_victim(void)
{
    return any_of(life_harmed_disks() < life.tolerance ? life.members : life_harmed_slots());
}

static void change_and_commit(void)
{
    work_change(false);
    work_commit(false, false);
}

/* Use the volume in the way that is likeliest to meet the fault. */
static void provoke(enum fault fault)
{
    switch (fault) {
    case FAULT_DEAD:
    case FAULT_HANG:
    case FAULT_READ_ONLY:
    case FAULT_BAD_DIRECTORY:
    case FAULT_DENIED:
        if (one_in(4))
            change_and_commit();
        else
            claims_check_tolerance();
        break;
    case FAULT_FSYNC:
    case FAULT_FULL:
    case FAULT_QUOTA:
    case FAULT_NO_INODES:
        change_and_commit();
        break;
    default:
        if (one_in(3))
            change_and_commit();
        else
            work_read();
    }
}

/* It is counted only if it is met. */
static void provoke_until_met(enum fault fault)
{
    uint64_t before = tally->faults[fault];

    for (unsigned tries = 0; tries < TRIES_TO_MEET && tally->faults[fault] == before; tries++)
        provoke(fault);
}

static void strike_disk(enum fault fault)
{
    struct disk *disk = mounts[pick_victim()];

    harm_disk(disk, fault);
    /* A fault that lasts for a few calls only has to strike often to be met at all. */
    disk->eio_odds = (unsigned)min_u64(disk->eio_odds, ODDS_MAX);
    disk->fsync_odds = (unsigned)min_u64(disk->fsync_odds, ODDS_MAX);
    disk->noise_odds = (unsigned)min_u64(disk->noise_odds, ODDS_MAX);
    if (disk->uncounted & BIT(fault))
        provoke_until_met(fault);
    else
        claims_check_tolerance();
}

static void deny(void)
{
    struct disk *disk = mounts[pick_victim()];

    disk->harmed = true;
    harm_deny(disk);
    provoke_until_met(FAULT_DENIED);
}

static void set_limit(enum fault fault)
{
    trace("fault: %s", fault_names[fault]);
    life.limited = true;
    unsigned slot = any_of(life.members);
    struct disk *disk = mounts[slot];

    trace("  on %s", life.locations[slot]);
    disk->uncounted |= BIT(fault);
    if (fault == FAULT_QUOTA) {
        disk->quota = disk->used;
    } else {
        disk->inode_limit = disk->inodes;
        disk->foretells_inodes = one_in(4);
    }
    provoke_until_met(fault);
}

static void take_offline(void)
{
    unsigned slot = pick_victim();
    struct disk *disk = mounts[slot];

    if (offline & BIT(slot))
        return;
    trace("fault: %s is taken offline", life.locations[slot]);
    disk->harmed = true;
    offline |= BIT(slot); /* A command that fails may have got that far. */
    int err = heal_node_offline(life.heal, life.locations[slot], false);

    /* It refuses while the nodes that it would have to rely on are in doubt. */
    if (err) {
        trace("  that is refused: %s", strerror(-err));
        return;
    }
    tally->faults[FAULT_OFFLINE]++;
    if (disk->open_files)
        fail("%u files are open on a node that is offline", disk->open_files);
    if (claims_check_tolerance().state == HEAL_HEALTHY)
        fail("status is healthy with a node offline");
}

static void end_faults_on(unsigned slot)
{
    struct disk *disk = mounts[slot];

    trace("the faults on %s end", life.locations[slot]);
    harm_stop(disk);
    disk->uncounted = 0;
    if (!disk->rotten)
        disk->damage = DAMAGE_NONE;
    /* This fails if the node is not fit for use yet, but it is no longer offline even then. */
    if (offline & BIT(slot))
        (void)heal_node_online(life.heal, life.locations[slot]);
    offline &= ~BIT(slot);
}

static void strike(enum kind kind)
{
    static const enum fault basic[] = {FAULT_EIO,  FAULT_FSYNC,        FAULT_FULL,   FAULT_NOISE,
                                       FAULT_FLIP, FAULT_DELETE_FILES, FAULT_UNPLUG, FAULT_HANG};

    switch (kind) {
    case KIND_BASIC:
    case KIND_CLAIMS:
        strike_disk(basic[below(COUNT_OF(basic))]);
        break;
    case KIND_INODES:
        set_limit(FAULT_NO_INODES);
        break;
    case KIND_QUOTA:
        set_limit(FAULT_QUOTA);
        break;
    case KIND_DENIED:
        deny();
        break;
    case KIND_OFFLINE:
        take_offline();
        break;
    default:
        strike_disk(plot_disks_fault(kind));
    }
}

static void live_on(void)
{
    seams_pass_time(one_in(2) ? below(300) : 5000 + below(5000));
    work_read();
    if (one_in(4))
        claims_check_tolerance();
    if (one_in(8))
        work_idle(1000);
    if (one_in(8))
        work_step(false);
    if (one_in(200))
        claims_check_repair();
    FOR_EACH_BIT (slot, life.members) {
        const struct disk *disk = mounts[slot];
        bool lacks_room = disk->full || disk->quota || disk->inode_limit;

        if ((disk->harmed || lacks_room) && !one_in(4))
            end_faults_on(slot);
    }
}

static void run_short(void)
{
    static const int errors[] = {-EMFILE, -ENFILE, -ENOMEM};
    int err = errors[below(COUNT_OF(errors))];

    host_trouble = (struct host_trouble){.err = err, .odds = (unsigned)up_to(8)};
    trace("fault: one call in %u gives: %s", host_trouble.odds, strerror(-err));
    life.outage = true;
    provoke_until_met(err == -ENOMEM ? FAULT_NO_MEMORY : FAULT_NO_DESCRIPTORS);
    host_trouble.odds = 0;
    claims_check_tolerance();
}

/* What is written while a sound disk is silent may land on a rotten one alone, which is one fault
 * more than the volume stands. */
static uint64_t slots_that_may_sleep(void)
{
    FOR_EACH_BIT (slot, life.members)
        if (mounts[slot]->rotten)
            return life_harmed_slots();
    return life.members;
}

static void fall_silent(void)
{
    uint64_t until_ms = clock_ms() + STORE_DEADLINE_MS + up_to(10000);

    trace("fault: disks are silent for %u ms", (unsigned)(until_ms - clock_ms()));
    FOR_EACH_BIT (slot, slots_that_may_sleep())
        if (!one_in(4))
            mounts[slot]->asleep_until_ms = until_ms;
    provoke_until_met(FAULT_SILENCE);
    seams_pass_time(sub_or_0(until_ms, clock_ms()));
    work_read();
    claims_check_tolerance();
}

/* Trouble that reaches all disks comes last, since what is written meanwhile may have fewer copies
 * than the tolerance from before. */
static void squall(void)
{
    unsigned shortages = 0, silences = 0;

    life.disturbed = true;
    for (uint64_t left = 1 + below(SQUALL_FAULTS_MAX); left; left--) {
        enum kind kind = kinds_pick(KIND_BASIC, KIND_OFFLINE);

        if (kind == KIND_HOST) {
            shortages++;
        } else if (kind == KIND_SILENCE) {
            silences++;
        } else {
            strike(kind);
            live_on();
        }
    }
    for (; silences; silences--)
        fall_silent();
    for (; shortages; shortages--)
        run_short();
}

static void end_all_faults(void)
{
    FOR_EACH_BIT (slot, life.members)
        end_faults_on(slot);
}

/* Heal until status claims the code's whole tolerance, with no disk excused. */
static void calm(void)
{
    bool rotten = false;

    end_all_faults();
    FOR_EACH_BIT (slot, life.members)
        if (mounts[slot]->rotten)
            mend_clear_lone_file(mounts[slot]);
    life_end_outage();
    mend_clear_nodes();
    FOR_EACH_BIT (slot, life.members)
        rotten |= mounts[slot]->rotten;
    if (rotten)
        mend_scrub(true);
    FOR_EACH_BIT (slot, life.members) {
        mounts[slot]->damage = DAMAGE_NONE;
        mounts[slot]->rotten = false;
    }

    for (unsigned steps = 0;; steps++) {
        struct claim claim = claims_check_tolerance();

        if (claim.state == HEAL_HEALTHY && claim.losses == life.tolerance)
            break;
        if (steps == CALM_STEPS_MAX) {
            mend_expect_healthy("long after the faults have ended");
            fail("status is healthy, but only %u nodes may be lost", claim.losses);
        }
        seams_pass_time(steps * 60000);
        work_idle(1000);
        seams_run_all_jobs();
        mend_clear_nodes();
    }
    FOR_EACH_BIT (slot, life.members)
        mounts[slot]->harmed = false;
}

/* In the middle of a squall's faults. Opening compares the whole tree, and mending runs fsck. */
static void reopen(void)
{
    if (life.outage)
        life_end_outage();
    FOR_EACH_BIT (slot, offline)
        end_faults_on(slot);
    if (one_in(3)) {
        life_close(false);
    } else {
        work_step(true);
        life_crash(!one_in(3));
    }
    life_open(false);
    end_all_faults();
    mend_volume();
}

void storm_run(const char *scratch)
{
    uint64_t start = report_faults_met(tally), met = 0;
    uint64_t per_mount = one_in(4) ? STORM_FAULTS : 48 + below(128), reopen_at = per_mount;
    uint64_t journal_nodes_at = one_in(3) ? below(4) : SQUALLS_MAX; /* Before this squall. */

    life_create_small(scratch);
    mend_volume();
    if (one_in(2))
        work_set_compression();
    for (unsigned i = 0; i < 2 * MODEL_PLACES; i++)
        work_change(false);
    work_commit(false, false);

    for (unsigned squalls = 0; squalls < SQUALLS_MAX && met < STORM_FAULTS; squalls++) {
        trace("squall %u", squalls);
        if (squalls == journal_nodes_at) {
            plot_add_journal_nodes(false);
            calm();
        }
        squall();
        met = report_faults_met(tally) - start;
        if (met >= reopen_at) {
            reopen();
            reopen_at = met + per_mount;
        } else {
            calm();
        }
    }
    if (life.disturbed)
        reopen();
    life_close(false);
}
