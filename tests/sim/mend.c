#include "tests/sim/mend.h"

#include "tests/sim/life.h"
#include "tests/sim/model.h"
#include "tests/sim/peek.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#define REPAIR_STEPS_MAX 300

void mend_clear_nodes(void)
{
    FOR_EACH_BIT (slot, life.members)
        if (peek_any_faulty(life.store) && heal_node_clear(life.heal, life.locations[slot], NULL))
            trace("cannot clear %s", life.locations[slot]);
}

static void repair_in_background(void)
{
    trace("background work, until it ends");
    mend_clear_nodes();
    for (unsigned steps = 0, idle = 0; idle < 2; steps++) {
        if (steps == REPAIR_STEPS_MAX)
            fail("the background work does not end");
        /* Long enough for all that was put off to be tried again. */
        seams_pass_time(idle ? 25 * 3600 * 1000 : 1000);
        idle = heal_step(life.heal) > 0 ? 0 : idle + 1;
        life_begin(IN_COMMIT, false);
        if (life_end(peek_commit_tick(life.store)))
            model_acknowledge();
        seams_run_all_jobs(); /* Status tells of a failed seal until it has been done again. */
    }
}

void mend_expect_healthy(const char *when)
{
    struct heal_status status;

    if (heal_status(life.heal, &status))
        fail("there is no status %s", when);
    const char *why = "";

    for (unsigned i = 0; i < status.node_count; i++) {
        if (status.nodes[i].why[0])
            why = status.nodes[i].why;
        if (status.nodes[i].state != HEAL_NODE_STATE_OK)
            trace("%s is in state %d: %s", status.nodes[i].path, status.nodes[i].state,
                  status.nodes[i].why);
    }
    if (status.state != HEAL_HEALTHY)
        fail("the volume is not healthy %s: %" PRIu64 " shards are pending. %s%s", when,
             status.repair.pending_shards, status.trouble, why);
    /* Segments that a recode has had no room for keep their old tolerance. */
    if (status.tolerance < status.code_tolerance && !life.tight)
        fail("the tolerance is only %u %s", status.tolerance, when);
    life.tolerance = status.tolerance;
    heal_status_free(&status);
}

/* A write that failed was said to fail, so only hidden damage can leave a bad shard in use. */
void mend_scrub(bool hidden_damage)
{
    uint64_t finds = peek_damage_finds(life.store);
    struct heal_findings findings;

    trace("scrub");
    /* One that was interrupted goes on from where it was, so it takes two to see everything. */
    for (unsigned left = peek_scrub_interrupted(life.store) ? 2 : 1; left; left--)
        if (heal_scrub(life.heal, NULL, &findings) || findings.lost_files.count ||
            findings.errors_fixed != findings.errors_found)
            fail("scrub fixed %" PRIu64 " of %" PRIu64 " faults", findings.errors_fixed,
                 findings.errors_found);
    if (peek_damage_finds(life.store) != finds && !hidden_damage)
        fail("scrub finds a damaged shard, though no disk has done damage without saying so");
}

/* A lone damaged file could be anybody's, so the volume leaves it for the operator to delete. */
void mend_clear_lone_file(struct disk *disk)
{
    struct file_list list = disk_files(disk);

    if (disk->silent && list.count == 1)
        inode_erase(disk->root, "node");
    free(list.files);
}

/* If one of two swapped disks was blank while the other was away, the wrong member was made again.
 * The volume says so, and leaves it to the operator to empty the disk that is now a copy. The
 * same comes about at any later time, if such a disk is rolled back to when it had its old role. */
static void clear_copies(void)
{
    struct heal_status status;

    if (heal_status(life.heal, &status))
        fail("there is no status");
    for (unsigned i = 0; i < status.node_count; i++)
        if (strstr(status.nodes[i].why, "a copy of another node"))
            inode_erase(mounts[life_slot_of(status.nodes[i].path)]->root, "node");
    heal_status_free(&status);
}

void mend_volume(void)
{
    bool silent = false, offline = one_in(2);

    life_stop_faults();
    life_open(false);
    for (unsigned slot = 0; slot < SLOTS; slot++) {
        if (!mounts[slot])
            continue;
        silent |= mounts[slot]->silent;
        mend_clear_lone_file(mounts[slot]);
    }
    if (life.swapped && life_harmed_disks() > 1)
        life.roles_changed = true;
    if (life.roles_changed)
        clear_copies();
    if (!offline || one_in(2)) {
        repair_in_background();
        if (!silent)
            mend_expect_healthy("after repair");
    }
    if (!offline)
        mend_scrub(silent);
    else
        mend_clear_nodes(); /* fsck does not tidy a node that has been given up. */
    life_close(false);
    if (offline)
        life_fsck(true, false);
    /* What was written while a small disk was away can fill it to the last block when it is
     * rebuilt. fsck then says that it has no room for its root, and the operator makes some. */
    if (offline && life_enlarge_tight_disks(4 * KIB))
        life_fsck(true, false);
    life_expect_clean("after mending");
    life_open(false);
    repair_in_background();
    mend_expect_healthy("after mending");
    life_note_members();
    for (unsigned slot = 0; slot < SLOTS; slot++) {
        if (mounts[slot]) {
            mounts[slot]->harmed = mounts[slot]->silent = mounts[slot]->rotten = false;
            mounts[slot]->damage = DAMAGE_NONE;
        }
        if (!(life.members & BIT(slot)))
            mounts[slot] = NULL;
    }
    life.disturbed = life.swapped = false;
    tally->mendings++;
}
