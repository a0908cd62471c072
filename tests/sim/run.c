/* One run: rounds of work, commands and faults, each followed by its checks. */
#include "codec/piggyback.h"
#include "fs/base/clock.h"
#include "fs/heal/compact.h"
#include "fs/store/checkpoint.h"
#include "fs/store/commit.h"
#include "tests/sim/harm.h"
#include "tests/sim/life.h"
#include "tests/sim/model.h"
#include "tests/sim/volume_file.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#define ROUNDS 16

static unsigned any_of(uint64_t set)
{
    for (uint64_t skip = below(bit_count(set)); skip; skip--)
        set &= set - 1;
    return (unsigned)__builtin_ctzll(set);
}

static uint64_t filled_slots(void)
{
    uint64_t slots = 0;

    for (unsigned slot = 0; slot < SLOTS; slot++)
        slots |= mounts[slot] ? BIT(slot) : 0;
    return slots;
}

static uint64_t harmed_slots(void)
{
    uint64_t slots = 0;

    FOR_EACH_BIT (slot, filled_slots())
        slots |= mounts[slot]->harmed ? BIT(slot) : 0;
    return slots;
}

/* Any fault on a disk, as long as the tolerance lasts; then only on those that are harmed. */
static void strike(void)
{
    enum fault fault = (enum fault)below(FAULT_STALE + 1);
    uint64_t slots = fault == FAULT_FULL || life_harmed_disks() < life.tolerance ? filled_slots()
                                                                                 : harmed_slots();

    life.disturbed = true;
    for (uint64_t left = fault == FAULT_FULL ? up_to(SLOTS) : 1; left && slots; left--)
        harm_disk(mounts[any_of(slots)], fault);
}

static void read_something(void)
{
    char path[16];
    int err = model_read(life.files, path);

    if (err && !calls.dead && !(life.outage && err == -EIO))
        fail("cannot read %s: %s", path, strerror(-err));
}

static void commit(bool by_timer, bool crash)
{
    life_begin(IN_COMMIT, crash);
    if (life_end(by_timer ? commit_tick(life.store) : files_sync(life.files)))
        model_acknowledge();
}

/* Compaction and healing report what they had to put off, and try again later. */
static void step(bool crash)
{
    uint64_t choice = below(crash ? 40 : 100);

    clock_sleep_ms(one_in(30) ? below(30000) : below(300));
    if (choice < 12) {
        commit(choice < 4, crash);
    } else if (choice < 14 || (choice < 20 && crash)) {
        life_begin(IN_CHECKPOINT, crash);
        life_end(checkpoint_take(life.store));
    } else if (choice < 21 || (choice < 26 && crash)) {
        life_begin(IN_BACKGROUND, crash);
        (void)heal_step(life.heal);
        life_end(0);
    } else if (choice < 23 || (choice < 32 && crash)) {
        life_begin(IN_COMPACTION, crash);
        (void)(one_in(2) ? compact_background(life.heal) : compact_reclaim(life.heal));
        life_end(0);
    } else if (choice < 35) {
        life_begin(IN_SEAL, crash);
        seams_run_job();
        life_end(0);
    } else if (choice < 88) {
        life_begin(IN_FILE_CALL, crash);
        life_end(model_change(life.files, life.scale));
    } else {
        read_something();
    }
    if (!calls.dead && checkpoint_due(life.store) && !one_in(3)) {
        life_begin(IN_CHECKPOINT, false);
        life_end(checkpoint_take(life.store));
    }
    if (!calls.dead && one_in(25))
        volume_file_copy(one_in(10) ? COPY_OLD : COPY_RECENT);
}

static void work(uint64_t steps)
{
    for (; steps && !calls.dead; steps--)
        step(false);
}

/* A user goes on working while a command runs, and now and then stops it. */
static bool meanwhile(void *arg, const char *phase, uint64_t done, uint64_t total)
{
    (void)arg, (void)phase, (void)done, (void)total;
    for (uint64_t left = below(3); left && !calls.dead; left--) {
        int err = one_in(3) ? 1 : model_change(life.files, life.scale);

        if (err > 0 && !files_sync(life.files) && !calls.dead)
            model_acknowledge();
        read_something();
    }
    return !calls.dead && !one_in(60);
}

static int recode(const struct heal_progress *progress)
{
    static const char *const codes[] = {"", "", "rs", "pb1", "pb-all"};
    struct store_shape shape = {.r = 1 + (unsigned)below(3)};

    shape.r = (unsigned)max_u64(shape.r, life_harmed_disks());
    shape.k = 1 + (unsigned)below(less_u64(bit_count(life.members), shape.r));
    snprintf(shape.code, sizeof shape.code, "%s", codes[below(COUNT_OF(codes))]);
    if (!shape.code[0] || !pb_code_fits(shape.code, shape.k, shape.r, 0))
        snprintf(shape.code, sizeof shape.code, "%s", pb_default_name(shape.k, shape.r));
    trace("  to %s %u+%u", shape.code, shape.k, shape.r);
    life.tolerance = (unsigned)min_u64(life.tolerance, shape.r);
    life.parity = (unsigned)min_u64(life.parity, shape.r);
    int err = heal_recode(life.heal, &shape, progress);

    return err == -EINVAL && shape.k + shape.r > bit_count(life.members) ? 0 : err;
}

static int run_command(enum activity command)
{
    const struct heal_progress progress = {meanwhile, NULL};
    uint64_t harmed = harmed_slots() & life.members;
    const char *old = life.locations[any_of(harmed && one_in(2) ? harmed : life.members)];
    unsigned slot = any_of(low_bits(SLOTS) & ~filled_slots());
    const char *added = life.locations[slot];
    struct heal_findings findings;
    int err;

    if (command == IN_NODE_ADD || command == IN_NODE_REPLACE)
        life_add_disk(slot);
    if (command == IN_NODE_REMOVE || command == IN_NODE_REPLACE)
        trace("  %s leaves", old);
    switch (command) {
    case IN_NODE_ADD:
        return heal_node_add(life.heal, &added, 1, &progress);
    case IN_NODE_REMOVE:
        err = heal_node_remove(life.heal, old, &progress);
        return err == -EINVAL && bit_count(life.members) <= life.parity + 1 ? 0 : err;
    case IN_NODE_REPLACE:
        return heal_node_replace(life.heal, old, added, &progress);
    case IN_RECODE:
        return recode(&progress);
    case IN_REBALANCE:
        return heal_rebalance(life.heal, &progress);
    case IN_REPAIR:
        return heal_repair(life.heal, &progress, &(struct heal_repair_counts){0});
    default:
        err = heal_scrub(life.heal, &progress, &findings);
        if (findings.lost_files.count && !calls.dead)
            fail("scrub says that %s is lost", findings.lost_files.paths[0]);
        heal_paths_free(&findings.lost_files);
        return err;
    }
}

/* On a volume that is whole and has room, a command must succeed. */
static void command(bool crash)
{
    enum activity chosen = (enum activity)(IN_REPAIR + below(IN_REBALANCE - IN_REPAIR + 1));
    bool undisturbed = !life.disturbed;

    if (bit_count(filled_slots()) > SLOTS - 2)
        return;
    life_note_members();
    life_begin(chosen, crash);
    int err = run_command(chosen);

    trace("%s ends: %s", activity_names[chosen], strerror(-err));
    life_end(undisturbed && !life.disturbed && !life.tight && err != -ECANCELED ? err : 0);
    life.disturbed |= chosen > IN_SCRUB;
    if (!calls.dead)
        life_note_members();
}

static void harm_volume_file(void)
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
    uint64_t sound = life.members & ~harmed_slots();

    if (bit_count(sound) < 2 || life.disturbed)
        return;
    unsigned a = any_of(sound), b = any_of(sound & ~BIT(a));
    struct disk *disk = mounts[a];

    trace("fault: %s and %s change places", life.locations[a], life.locations[b]);
    mounts[a] = mounts[b];
    mounts[b] = disk;
    tally->faults[FAULT_SWAP_DISKS]++;
}

/* What may happen between a crash or an unmount and the next mount. */
static void while_closed(bool crashed)
{
    if (life.outage)
        life_stop_faults();
    if (crashed && !life.disturbed && volume_file_exists() && one_in(3))
        life_expect_clean("after a mere crash");
    if (one_in(10))
        swap_disks();
    for (uint64_t left = one_in(2) ? 0 : 1 + below(4); left; left--)
        strike();
    if (one_in(2))
        harm_volume_file();
    if (volume_file_exists() && !life.file_damaged && one_in(6))
        life_fsck(one_in(2), !one_in(4));
    life_open(true);
}

static void crash_soon(void)
{
    if (!calls.dead)
        step(true);
    work(below(4));
    life_crash(!one_in(3));
    while_closed(true);
}

/* Any number of disks fail for a while. Reads are right or fail, and then everything is back. */
static void outage(void)
{
    static const enum fault kinds[] = {FAULT_EIO, FAULT_FSYNC, FAULT_UNPLUG, FAULT_HANG};

    trace("fault: an outage");
    tally->faults[FAULT_OUTAGE]++;
    life.outage = life.disturbed = true;
    life.tolerance = 0;
    FOR_EACH_BIT (slot, life.members) {
        if (!one_in(4))
            harm_disk(mounts[slot], kinds[below(COUNT_OF(kinds))]);
        work(below(3));
    }
    work(below(30));
    if (!calls.dead && one_in(2)) {
        life_stop_faults();
        life.outage = true; /* Until it has looked at the nodes again. */
        clock_sleep_ms(3600 * 1000);
        (void)heal_step(life.heal);
        life.outage = calls.dead;
        work(below(10));
    }
}

/* Take status at its word: cut the power, and lose the volume file and that many more nodes. */
static void lose_all_that_may_go(void)
{
    struct heal_status status;
    unsigned silent = 0, missing = 0;

    FOR_EACH_BIT (slot, filled_slots()) {
        mounts[slot]->eio_odds = mounts[slot]->fsync_odds = mounts[slot]->noise_odds = 0;
        silent += mounts[slot]->silent;
    }
    life_schedule(NULL);
    if (heal_status(life.heal, &status))
        fail("there is no status");
    life_note_members();
    uint64_t losses = less_u64(status.tolerance, silent), left = life.members;

    trace("fault: status shows a tolerance of %u, and %u disks have hidden damage",
          status.tolerance, silent);
    for (unsigned i = 0; i < status.node_count; i++)
        missing += status.nodes[i].state == HEAL_NODE_STATE_MISSING;
    heal_status_free(&status);
    /* A record that is not durable yet may be on too few nodes, and is owed to nobody. */
    bool comparable = !silent && !missing && !life.store->cut && volume_file_exists();

    life_crash(true);
    /* This sees a lack on any node, where the losses below see only one on those that they pick. */
    if (losses && comparable && life_tolerance_at_rest() < losses)
        fail("a power cut has lowered the tolerance: status counted what was not durable");
    tally->faults[FAULT_AT_TOLERANCE] += losses > 0;
    for (; losses && left; losses--) {
        unsigned slot = any_of(left);

        left &= ~BIT(slot);
        harm_disk(mounts[slot], FAULT_BLANK);
    }
    life.disturbed = true;
    life.tolerance = 0;
    if (!one_in(4))
        harm_volume_file();
    life_open(true);
}

/* A kill leaves writes that can be read but are not durable. Nothing may come to depend on them. */
static void kill_then_cut_power(void)
{
    bool in_repair = !life_harmed_disks() && life.tolerance && one_in(2);

    if (in_repair) {
        life.disturbed = true;
        harm_disk(mounts[any_of(life.members)], FAULT_DELETE_NODE);
        life_begin(IN_REPAIR, true);
        (void)heal_repair(life.heal, NULL, &(struct heal_repair_counts){0});
        life_end(0);
    } else {
        commit(false, true);
    }
    life_crash(false);
    life_open(false);
    if (in_repair)
        (void)heal_repair(life.heal, NULL, &(struct heal_repair_counts){0});
    work(below(5));
    lose_all_that_may_go();
}

static void play_round(void)
{
    uint64_t choice = below(20);

    if (one_in(4))
        disk_back_up(mounts[any_of(life.members)]);
    if (one_in(4))
        life_schedule(strike);
    if (one_in(30)) {
        trace("fault: the volume file is deleted while it is open");
        tally->faults[FAULT_FILE_GONE] += volume_file_exists();
        volume_file_delete(false);
    }
    work(below(50));
    if (choice < 6) {
        crash_soon();
    } else if (choice < 12) {
        command(!one_in(3));
        if (calls.dead || one_in(2))
            crash_soon();
        else
            life_open(false);
    } else if (choice < 14) {
        life_close(one_in(2));
        while_closed(false);
    } else if (choice < 17) {
        if (one_in(2))
            kill_then_cut_power();
        else
            lose_all_that_may_go();
        life_mend();
    } else if (choice < 18 && !life_harmed_disks()) {
        outage();
        if (life.outage)
            crash_soon();
        else
            lose_all_that_may_go();
        life_mend();
    } else if (one_in(2)) {
        life_stop_faults();
    }
    if (one_in(8))
        life_mend();
}

void run_volume(const char *scratch)
{
    life_create(scratch);
    if (one_in(2))
        life_crash(true);
    life_expect_clean("in a new volume");
    life_mend();
    for (unsigned round = 0; round < ROUNDS; round++) {
        trace("round %u", round);
        play_round();
    }
    life_mend();
    life_close(false);
}
