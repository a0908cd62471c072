#include "tests/sim/plot.h"

#include "tests/sim/harm.h"
#include "tests/sim/life.h"
#include "tests/sim/model.h"
#include "tests/sim/peek.h"
#include "tests/sim/plot_disks.h"
#include "tests/sim/truth.h"
#include "tests/sim/volume_file.h"
#include "tests/sim/work.h"

static enum fault pick_disk_fault(void)
{
    enum kind kind = kinds_pick(KIND_DEAD, KIND_BAD_DIRECTORY);

    if (kind != KIND_COUNT && one_in(4))
        return plot_disks_fault(kind);
    return (enum fault)below(FAULT_STALE + 1);
}

void plot_strike(void)
{
    enum fault fault = pick_disk_fault();
    uint64_t slots = fault == FAULT_FULL || life_harmed_disks() < life.tolerance
                         ? life_filled_slots()
                         : life_harmed_slots();

    /* What was acknowledged in an outage may be on one disk alone, as status says meanwhile. */
    if (fault != FAULT_FULL && life_harmed_disks() > life.tolerance)
        return;
    life.disturbed = true;
    for (uint64_t left = fault == FAULT_FULL ? up_to(SLOTS) : 1; left && slots; left--)
        harm_disk(mounts[any_of(slots)], fault);
}

void plot_harm_volume_file(void)
{
    enum fault fault = (enum fault)(FAULT_FILE_BEHIND + below(4));
    bool done = volume_file_exists();

    if (fault == FAULT_FILE_BEHIND || fault == FAULT_FILE_OLD)
        done = volume_file_put_back(fault == FAULT_FILE_OLD ? COPY_OLD : COPY_RECENT);
    else if (fault == FAULT_FILE_GONE)
        volume_file_delete(one_in(2));
    else if (done)
        volume_file_damage();
    if (done) {
        trace("fault: %s", fault_names[fault]);
        life.file_damaged = fault == FAULT_FILE_DAMAGED;
        tally->faults[fault]++;
    }
}

static void swap_disks(void)
{
    uint64_t sound = life.members & ~life_harmed_slots();

    if (bit_count(sound) < 2 || life.disturbed)
        return;
    unsigned a = any_of(sound), b = any_of(sound & ~BIT(a));
    struct disk *disk = mounts[a];

    trace("fault: %s and %s change places", life.locations[a], life.locations[b]);
    mounts[a] = mounts[b];
    mounts[b] = disk;
    life.swapped = true;
    tally->faults[FAULT_SWAP_DISKS]++;
    /* Only the one that is there can show where it went. */
    if (life_harmed_disks() < life.tolerance && one_in(2)) {
        life.disturbed = true;
        harm_disk(disk, FAULT_UNPLUG);
    }
}

void plot_while_closed(bool crashed)
{
    if (life.outage)
        life_stop_faults();
    if (crashed && !life.disturbed && volume_file_exists() && one_in(3))
        life_expect_clean("after a mere crash");
    if (one_in(10))
        swap_disks();
    for (uint64_t left = one_in(2) ? 0 : 1 + below(4); left; left--)
        plot_strike();
    if (one_in(2))
        plot_harm_volume_file();
    if (volume_file_exists() && !life.file_damaged && one_in(6))
        life_fsck(one_in(2), !one_in(4));
    life_open(true);
}

void plot_crash_soon(void)
{
    if (!calls.dead)
        work_step(true);
    work_steps(below(4));
    life_crash(!one_in(3));
    plot_while_closed(true);
}

void plot_outage(void)
{
    static const enum fault kinds[] = {FAULT_EIO, FAULT_FSYNC, FAULT_UNPLUG, FAULT_HANG};

    trace("fault: an outage");
    tally->faults[FAULT_OUTAGE]++;
    life.outage = life.disturbed = true;
    life.tolerance = 0;
    FOR_EACH_BIT (slot, life.members) {
        if (!one_in(4))
            harm_disk(mounts[slot], kinds[below(COUNT_OF(kinds))]);
        work_steps(below(3));
    }
    work_steps(below(30));
    if (!calls.dead && one_in(2)) {
        life_end_outage();
        work_steps(below(10));
    }
}

/* The status of the closed volume may claim less than is true, so this asks the disks. */
static void expect_tolerance_at_rest(uint64_t losses)
{
    life_open_at_rest();
    life_note_members();
    struct weakest weakest = truth_find_weakest(0);

    if (weakest.margin < (int)losses)
        fail("a power cut has lowered the tolerance of %s to %d: status counted what was not "
             "durable",
             weakest.what, weakest.margin);
    life_abandon();
}

void plot_lose_all_that_may_go(void)
{
    struct heal_status status;
    unsigned silent = 0, missing = 0;

    FOR_EACH_BIT (slot, life_filled_slots()) {
        harm_stop_random_errors(mounts[slot]);
        silent += mounts[slot]->silent;
    }
    life_schedule(NULL);
    if (heal_status(life.heal, &status))
        fail("there is no status");
    life_note_members();
    uint64_t losses = sub_or_0(status.tolerance, silent), left = life.members;

    trace("fault: status shows a tolerance of %u, and %u disks have hidden damage",
          status.tolerance, silent);
    for (unsigned i = 0; i < status.node_count; i++)
        missing += status.nodes[i].state == HEAL_NODE_STATE_MISSING;
    heal_status_free(&status);
    /* A record that is not durable yet may be on too few nodes, and is owed to nobody. */
    bool comparable =
        !silent && !missing && !peek_record_pending(life.store) && volume_file_exists();

    life_crash(true);
    /* This sees a lack on any node, where the losses below see only one on those that they pick. */
    if (losses && comparable)
        expect_tolerance_at_rest(losses);
    tally->faults[FAULT_AT_TOLERANCE] += losses > 0;
    for (; losses && left; losses--) {
        unsigned slot = any_of(left);

        left &= ~BIT(slot);
        harm_disk(mounts[slot], FAULT_BLANK);
    }
    life.disturbed = true;
    life.tolerance = 0;
    if (!one_in(4))
        plot_harm_volume_file();
    life_open(true);
}

void plot_kill_then_cut_power(void)
{
    bool in_repair = !life_harmed_disks() && life.tolerance && one_in(2);

    if (in_repair) {
        life.disturbed = true;
        harm_disk(mounts[any_of(life.members)], FAULT_DELETE_NODE);
        life_begin(IN_REPAIR, true);
        if (one_in(2))
            life_aim_crash(SYNC_SHARD_DIRECTORY);
        (void)heal_repair(life.heal, NULL, &(struct heal_repair_counts){0});
        life_end(0);
    } else {
        work_commit(false, true);
    }
    life_crash(false);
    life_open(false);
    if (in_repair)
        (void)heal_repair(life.heal, NULL, &(struct heal_repair_counts){0});
    work_steps(below(5));
    plot_lose_all_that_may_go();
}

void plot_refuse_syncs(void)
{
    enum sync_kind kind =
        one_in(2) ? SYNC_ROOT : (enum sync_kind)(SYNC_SHARD + below(SYNC_OTHER - SYNC_SHARD));
    uint64_t refusing = life.members;
    bool reopens = one_in(3);

    for (uint64_t spared = below(life.parity + 1); spared && bit_count(refusing) > 1; spared--)
        refusing &= ~BIT(any_of(refusing));
    trace("fault: %u disks fail each sync of kind %s", bit_count(refusing), sync_names[kind]);
    life_schedule(NULL);
    life.disturbed = true;
    if (reopens)
        life_crash(one_in(2));
    FOR_EACH_BIT (slot, refusing) {
        mounts[slot]->refused_sync = kind;
        mounts[slot]->uncounted |= BIT(FAULT_REFUSED_SYNC);
    }
    life_open(false);
    for (uint64_t left = 1 + below(3); left; left--) {
        work_steps(below(8));
        if (one_in(3))
            work_commit(false, false);
        else
            work_checkpoint(false);
    }
    plot_lose_all_that_may_go();
}

static unsigned last_written(uint64_t slots)
{
    unsigned last = any_of(slots);

    FOR_EACH_BIT (slot, slots)
        last = mounts[slot]->written_at > mounts[last]->written_at ? (unsigned)slot : last;
    return last;
}

void plot_hide_last_record(void)
{
    uint64_t here = life.members;

    life_schedule(NULL);
    work_change(false);
    life_begin(IN_COMMIT, false);
    life_aim_crash(SYNC_JOURNAL_APPEND);
    if (life_end(files_sync(life.files)))
        model_acknowledge();
    life_crash(false);

    life.disturbed = true;
    tally->faults[FAULT_LAST_WRITTEN_AWAY]++;
    for (unsigned left = life.tolerance; left; left--) {
        unsigned slot = last_written(here);

        here &= ~BIT(slot);
        if (one_in(2))
            disk_sync_all(mounts[slot]); /* The kernel has had time to. */
        harm_disk(mounts[slot], FAULT_UNPLUG);
    }
    life_open(false);
    work_steps(below(6));
    work_commit(false, false);
    life_crash(true);
    life_stop_faults();
    plot_harm_volume_file();
    life_open(false);
}

void plot_crash_in_checkpoint(void)
{
    life_schedule(NULL);
    if (!one_in(4))
        work_commit(false, false);
    life_begin(IN_CHECKPOINT, false);
    life_aim_crash(one_in(2) ? SYNC_JOURNAL_APPEND : (enum sync_kind)up_to(SYNC_NODE_DIRECTORY));
    life_end(peek_take_checkpoint(life.store));
    life_crash(!one_in(3));
    life_expect_clean("after a mere crash");
    life_open(true);
}
