/* One run: rounds of work, commands and faults, each followed by its checks. */
#include "tests/sim/life.h"
#include "tests/sim/plot.h"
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
        life_mend();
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
        else
            plot_lose_all_that_may_go();
        life_mend();
    } else if (choice < 18 && !life_harmed_disks()) {
        plot_outage();
        if (life.outage)
            plot_crash_soon();
        else
            plot_lose_all_that_may_go();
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
        if (!life.disturbed && one_in(2))
            play_on_whole_volume();
        play_round();
    }
    life_mend();
    life_close(false);
}
