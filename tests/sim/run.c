/* One run: rounds of work, commands and faults, each followed by its checks. */
#include "fs/format/frame.h"
#include "tests/sim/claims.h"
#include "tests/sim/kinds.h"
#include "tests/sim/life.h"
#include "tests/sim/mend.h"
#include "tests/sim/plot.h"
#include "tests/sim/plot_disks.h"
#include "tests/sim/plot_host.h"
#include "tests/sim/plot_journal.h"
#include "tests/sim/plot_room.h"
#include "tests/sim/plot_stream.h"
#include "tests/sim/plot_upgrade.h"
#include "tests/sim/volume_file.h"
#include "tests/sim/work.h"

#define ROUNDS 16

/* What needs a whole volume gets its turn right after a mending. */
static void play_on_whole_volume(void)
{
    uint64_t choice = below(4);

    life_schedule(NULL);
    work_steps(below(20));
    if (choice == 0)
        plot_refuse_syncs();
    else if (choice == 1)
        plot_hide_last_record();
    else if (choice == 2)
        plot_kill_then_cut_power();
    else if (volume_file_exists())
        plot_crash_in_checkpoint();
    if (life.disturbed)
        mend_volume();
}

static void play_kind(enum kind kind)
{
    switch (kind) {
    case KIND_INODES:
        plot_hidden_limit(FAULT_NO_INODES);
        break;
    case KIND_QUOTA:
        plot_hidden_limit(FAULT_QUOTA);
        break;
    case KIND_HOST:
        plot_host_runs_short();
        break;
    case KIND_DENIED:
        plot_permission_denied();
        break;
    case KIND_SILENCE:
        plot_silence();
        break;
    case KIND_OFFLINE:
        plot_offline();
        break;
    default:
        if (kind != KIND_READ_ONLY && one_in(4))
            plot_too_many_failing_disks(plot_disks_fault(kind));
        else
            plot_failing_disks(plot_disks_fault(kind));
    }
}

/* The kinds beyond the basic ones have plots of their own, which also need a whole volume. */
static void play_other_kind(void)
{
    enum kind kind = kinds_pick(KIND_DEAD, KIND_OFFLINE);

    if (kind == KIND_COUNT)
        return;
    life_schedule(NULL);
    work_steps(below(30));
    life.checks_claims = true;
    play_kind(kind);
    life.checks_claims = kind_is_chosen(KIND_CLAIMS);
    if (life.disturbed)
        mend_volume();
}

static void play_round(void)
{
    uint64_t choice = below(20);

    if (one_in(4))
        disk_back_up(mounts[any_of(life.members)]);
    if (one_in(4))
        life_schedule(plot_strike);
    if (one_in(30)) {
        trace("fault: the volume file is deleted while it is open");
        tally->faults[FAULT_FILE_GONE] += volume_file_exists();
        volume_file_delete(false);
    }
    work_steps(below(50));
    if (one_in(4))
        work_restore(one_in(2));
    else if (one_in(4))
        plot_stream();
    if (choice < 6) {
        plot_crash_soon();
    } else if (choice < 12) {
        work_command(!one_in(3));
        if (calls.dead || one_in(2))
            plot_crash_soon();
        else
            life_open(false);
    } else if (choice < 14) {
        life_close(one_in(2));
        plot_while_closed(false);
    } else if (choice < 17) {
        if (one_in(2))
            plot_kill_then_cut_power();
        else if (life.checks_claims && one_in(2))
            plot_lose_the_worst();
        else
            plot_lose_all_that_may_go();
        mend_volume();
    } else if (choice < 18 && !life_harmed_disks()) {
        plot_outage();
        if (life.outage)
            plot_crash_soon();
        else
            plot_lose_all_that_may_go();
        mend_volume();
    } else if (one_in(2)) {
        life_stop_faults();
    }
    if (life.checks_claims && life.disturbed && one_in(8))
        claims_check_repair();
    if (one_in(8))
        mend_volume();
}

static void play_with_journal_nodes(void)
{
    if (!life.journal_members && one_in(3)) {
        plot_add_journal_nodes(one_in(2));
        if (calls.dead || one_in(4))
            plot_crash_soon();
        else
            life_open(false);
    } else if (life.journal_members && !life.disturbed && one_in(4)) {
        plot_lose_journal_nodes();
        mend_volume();
    }
}

void run_volume(const char *scratch)
{
    bool gets_journal_nodes = one_in(3);
    bool compresses = one_in(2);

    life.checks_claims = kind_is_chosen(KIND_CLAIMS);
    life_create(scratch);
    if (one_in(2))
        life_crash(true);
    life_expect_clean("in a new volume");
    mend_volume();
    for (unsigned round = 0; round < ROUNDS; round++) {
        trace("round %u", round);
        if (compresses && (round == 0 || one_in(3)))
            work_set_compression();
        if (calls.dead)
            plot_crash_soon();
        if (!kind_is_chosen(KIND_BASIC)) {
            play_other_kind();
            continue;
        }
        if (gets_journal_nodes)
            play_with_journal_nodes();
        if (!life.disturbed && one_in(3))
            play_other_kind();
        if (!life.disturbed && one_in(2))
            play_on_whole_volume();
        if (life.format == FORMAT_1 && one_in(life.disturbed ? 12 : 4))
            plot_upgrade();
        play_round();
    }
    mend_volume();
    life_close(false);
}
