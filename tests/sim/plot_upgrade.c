#include "tests/sim/plot_upgrade.h"

#include "fs/format/root.h"
#include "tests/sim/harm.h"
#include "tests/sim/life.h"
#include "tests/sim/plot.h"
#include "tests/sim/volume_file.h"
#include "tests/sim/work.h"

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

/* Most nodes refuse the root from some moment on, as often as not after the epoch has started. */
static void refuse_roots(void)
{
    uint64_t refusing = life.members;

    for (uint64_t spared = below(life.parity + 1); spared && bit_count(refusing) > 1; spared--)
        refusing &= ~BIT(any_of(refusing));
    trace("fault: %u disks fail each sync of a root", bit_count(refusing));
    FOR_EACH_BIT (slot, refusing) {
        mounts[slot]->refused_sync = SYNC_ROOT;
        mounts[slot]->uncounted |= BIT(FAULT_REFUSED_SYNC);
    }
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
        if (!life.disturbed && one_in(4))
            life_schedule(one_in(2) ? plot_strike : refuse_roots);
        /* One that was closed may hold strays, which fsck counts unless it has crashed since. */
        if (!life_upgrade(!one_in(3)))
            crashed = false;
        life_schedule(NULL);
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
    }
    plot_while_closed(crashed);
}
