#include "tests/sim/plot_upgrade.h"

#include "fs/format/root.h"
#include "tests/sim/harm.h"
#include "tests/sim/life.h"
#include "tests/sim/plot.h"
#include "tests/sim/volume_file.h"
#include "tests/sim/work.h"

#define CALLS_PER_ROOT UINT64_C(6) /* About as many as it takes to write one. */

/* The slots whose node has a sound root of the newest format. */
static uint64_t upgraded_slots(void)
{
    uint64_t slots = 0;

    FOR_EACH_BIT (slot, life_filled_slots()) {
        const struct inode *node = inode_find(mounts[slot]->root, "node");
        const struct inode *file = node ? inode_find(node, ROOT_NAME) : NULL;
        struct frame frame;

        if (file && !frame_open(FRAME_ROOT, file->now.data, file->now.len, &frame) &&
            frame.version == FORMAT_NEWEST)
            slots |= BIT(slot);
    }
    return slots;
}

/* The volume goes on in format 1 without the few nodes that the root has reached, and meets them
 * again at the next mending. */
static void hide_upgraded_nodes(uint64_t slots)
{
    life.disturbed = true;
    tally->faults[FAULT_LAST_WRITTEN_AWAY]++;
    FOR_EACH_BIT (slot, slots)
        harm_disk(mounts[slot], FAULT_UNPLUG);
}

static void refuse_roots(void)
{
    uint64_t refusing = life.members;

    for (uint64_t spared = below(life.parity + 1); spared && bit_count(refusing) > 1; spared--)
        refusing &= ~BIT(any_of(refusing));
    life.disturbed = true;
    life.tolerance = 0; /* They may become faulty, and then hold nothing new. */
    trace("fault: %u disks fail each sync of a root", bit_count(refusing));
    FOR_EACH_BIT (slot, refusing) {
        mounts[slot]->refused_sync = SYNC_ROOT;
        mounts[slot]->uncounted |= BIT(FAULT_REFUSED_SYNC);
    }
}

static void crash_among_roots(void)
{
    life_crash_within(CALLS_PER_ROOT * (one_in(2) ? 1 + life.parity : bit_count(life.members)));
}

/* Most of an upgrade's calls open the volume and take a checkpoint. Its own root follows the new
 * volume file, so faults are aimed at that moment too. True if it crashed. */
static bool upgrade_roughly(void)
{
    uint64_t choice = below(8);

    if (choice < 4)
        life_schedule_when(volume_file_is_being_made, crash_among_roots);
    else if (choice == 4 && !life.disturbed)
        life_schedule_when(volume_file_is_being_made, one_in(2) ? refuse_roots : plot_strike);
    else if (choice == 5)
        life_schedule(plot_strike);
    bool crashed = life_upgrade(choice == 6);

    life_schedule(NULL);
    return crashed;
}

void plot_upgrade(void)
{
    bool crashed = one_in(3);

    life_schedule(NULL);
    work_steps(below(20));
    if (crashed)
        life_crash(one_in(2));
    else
        life_close(false);
    if (life.outage)
        life_stop_faults();

    for (unsigned tries = 0; tries < 3 && life.format == FORMAT_1 && volume_file_exists();
         tries++) {
        /* One that was closed may hold strays, which fsck counts unless it has crashed since. */
        if (!upgrade_roughly())
            crashed = false;
        if (life.disturbed)
            break;

        uint64_t upgraded = upgraded_slots();
        if (volume_file_format() == FORMAT_NEWEST && !upgraded)
            fail("the volume file has been upgraded before any root");
        if (life.format == FORMAT_1 && upgraded && bit_count(upgraded) <= life.tolerance &&
            one_in(2)) {
            hide_upgraded_nodes(upgraded);
            break;
        }
        /* A mount finishes it as well as a second upgrade does. */
        if (upgraded && one_in(2))
            break;
    }
    plot_while_closed(crashed);
}
