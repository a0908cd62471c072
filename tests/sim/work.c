#include "tests/sim/work.h"

#include "codec/piggyback.h"
#include "fs/base/clock.h"
#include "fs/heal/compact.h"
#include "fs/members/format.h"
#include "fs/snapshots/snapshots.h"
#include "fs/store/parts.h"
#include "fs/store/settings.h"
#include "tests/sim/claims.h"
#include "tests/sim/life.h"
#include "tests/sim/model.h"
#include "tests/sim/peek.h"
#include "tests/sim/scatter.h"
#include "tests/sim/volume_file.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#define IDLE_STEP_MS 3000

static bool outage_explains(int err)
{
    return life.outage &&
           (err == -EIO || err == -EMFILE || err == -ENFILE || err == -ENOMEM || err == -EACCES);
}

void work_read(void)
{
    char path[16];
    int err = model_read(life.files, path);

    if (err && !calls.dead && !outage_explains(err))
        fail("cannot read %s: %s", path, strerror(-err));
}

void work_commit(bool by_timer, bool crash)
{
    life_begin(IN_COMMIT, crash);
    if (life_end(by_timer ? peek_commit_tick(life.store) : files_sync(life.files)))
        model_acknowledge();
}

void work_checkpoint(bool crash)
{
    life_begin(IN_CHECKPOINT, crash);
    life_end(peek_take_checkpoint(life.store));
}

void work_set_compression(void)
{
    static const char *const values[] = {"zstd", "zstd", "zstd", "zstd:3", "off"};
    struct settings changes = {0};

    if (members_format(store_parts(life.store).members) == FORMAT_1)
        return;
    snprintf(changes.values[SETTING_COMPRESSION], SETTING_VALUE_BYTES, "%s",
             values[below(COUNT_OF(values))]);
    trace("compression=%s", changes.values[SETTING_COMPRESSION]);
    life_begin(IN_COMMIT, false);
    life_end(store_change_settings(life.store, &changes));
}

void work_change(bool crash)
{
    life_begin(IN_FILE_CALL, crash);
    life_end(model_change(life.files, life.scale));
}

static void work_snapshot(bool crash)
{
    life_begin(IN_SNAPSHOT, crash);
    if (life_end(model_take_or_delete_snapshot(life.store, life.files)))
        model_acknowledge();
}

/* After a failure the tree may be half restored, and only an opening can finish that. */
void work_restore(bool crash)
{
    const char *name = calls.dead ? NULL : model_expect_restore(life.files);

    if (!name)
        return;
    files_abandon(life.files);
    life.files = NULL;
    life_begin(IN_RESTORE, crash);
    int err = snapshots_restore(life.store, name, true);

    if (!err)
        err = files_open(life.store, &life.files);
    if (life_end(err)) {
        life_call_off_crash();
        model_acknowledge();
        tally->restores++;
    } else {
        life_crash(one_in(2));
        life_open(false);
    }
}

static void heal_in_background(bool crash)
{
    uint64_t damage_met = life_slots_with_damage_met();

    life_begin(IN_BACKGROUND, crash);
    (void)heal_step(life.heal);
    life_end(0);
    if (calls.dead)
        return;
    life_note_members(); /* One that was draining may have left. */
    life_note_damage_recorded(damage_met);
}

/* The daemon's timers come more often than this, so what holds here holds there. Nobody waits for
 * the timer's commit, so it may fail. */
void work_idle(uint64_t ms)
{
    for (uint64_t until_ms = clock_ms() + ms; clock_ms() < until_ms && !calls.dead;) {
        seams_pass_time(min_u64(IDLE_STEP_MS, until_ms - clock_ms()));
        heal_in_background(false);
        (void)files_reap(life.files);
        (void)peek_commit_tick(life.store);
    }
}

/* Defragmenting needs a scattered file, and waits until users are away. */
static void heal_among_users(bool crash)
{
    if (one_in(3))
        scatter_write();
    if (calls.dead)
        return;
    if (!one_in(3))
        seams_pass_time(IDLE_STEP_MS);
    scatter_begin_meddling();
    heal_in_background(crash);
    scatter_end_meddling();
}

/* Compaction and healing report what they had to put off, and try again later. */
void work_step(bool crash)
{
    uint64_t choice = below(crash ? 40 : 100);

    seams_pass_time(one_in(30) ? below(30000) : below(300));
    if (choice >= 9 && choice < 12 && life.format > FORMAT_1) {
        work_snapshot(crash);
    } else if (choice < 12) {
        work_commit(choice < 4, crash);
    } else if (choice < 14 || (choice < 20 && crash)) {
        work_checkpoint(crash);
    } else if (choice < 21 || (choice < 26 && crash)) {
        heal_among_users(crash);
    } else if (choice < 23 || (choice < 32 && crash)) {
        life_begin(IN_COMPACTION, crash);
        scatter_begin_meddling();
        (void)(one_in(2) ? compact_background(life.heal) : compact_reclaim(life.heal));
        scatter_end_meddling();
        life_end(0);
    } else if (choice < 35) {
        life_begin(IN_SEAL, crash);
        seams_run_job();
        life_end(0);
    } else if (choice < 39) {
        life_begin(IN_COMMIT, crash);
        life_end(peek_commit_tick_patiently(life.store));
    } else if (choice < 85) {
        work_change(crash);
    } else if (choice < 88) {
        scatter_write();
    } else {
        work_read();
    }
    if (!calls.dead && peek_checkpoint_due(life.store) && !one_in(3))
        work_checkpoint(false);
    if (!calls.dead && one_in(25))
        volume_file_copy(one_in(10) ? COPY_OLD : COPY_RECENT);
    if (!calls.dead && life.checks_claims && life.disturbed && one_in(12))
        claims_check_tolerance();
}

void work_steps(uint64_t steps)
{
    for (; steps && !calls.dead; steps--)
        work_step(false);
}

/* A user goes on working while a command runs, and now and then stops it. */
static bool meanwhile(void *arg, const char *phase, uint64_t done, uint64_t total)
{
    (void)arg, (void)done, (void)total;
    for (uint64_t left = below(3); left && !calls.dead; left--) {
        int err = one_in(3) ? 1 : model_change(life.files, life.scale);

        if (err > 0 && !files_sync(life.files) && !calls.dead)
            model_acknowledge();
        work_read();
    }

    /* Status may want to verify too. That is for another thread, which the simulation lacks. */
    bool verifying = strcmp(phase, "verifying") == 0;
    if (!calls.dead && life.checks_claims && one_in(12) && !verifying)
        claims_check_tolerance();
    return !calls.dead && !one_in(60);
}

static int recode(const struct heal_progress *progress)
{
    static const char *const codes[] = {"", "", "rs", "pb1", "pb-all"};
    struct store_shape shape = {.r = 1 + (unsigned)below(3)};

    shape.r = (unsigned)max_u64(shape.r, life_harmed_disks());
    shape.k = 1 + (unsigned)below(sub_or_0(life_data_nodes(), shape.r));
    snprintf(shape.code, sizeof shape.code, "%s", codes[below(COUNT_OF(codes))]);
    if (!shape.code[0] || !pb_code_fits(shape.code, shape.k, shape.r, 0))
        snprintf(shape.code, sizeof shape.code, "%s", pb_default_name(shape.k, shape.r));
    if (members_format(store_parts(life.store).members) > FORMAT_1 && one_in(5) &&
        pb_code_fits("pb-gray", shape.k, shape.r, 8))
        snprintf(shape.code, sizeof shape.code, "pb-gray");
    if (members_format(store_parts(life.store).members) > FORMAT_1 &&
        pb_code_fits("pb-radix", shape.k, shape.r, 9) && one_in(2))
        snprintf(shape.code, sizeof shape.code, "pb-radix");

    /* Longer shards need a larger reserve, which tight disks may lack. */
    uint64_t shard_bytes = !life.tight && !life.large && one_in(3) ? 8 * KIB << below(3) : 0;
    trace("  to %s %u+%u, and shards of %" PRIu64, shape.code, shape.k, shape.r, shard_bytes);
    life.tolerance = (unsigned)min_u64(life.tolerance, shape.r);
    life.parity = (unsigned)min_u64(life.parity, shape.r);

    bool recompresses = members_format(store_parts(life.store).members) > FORMAT_1 && one_in(2);
    int err = recompresses ? heal_recompress(life.heal, &shape, shard_bytes, progress)
                           : heal_recode(life.heal, &shape, shard_bytes, progress);

    return err == -EINVAL && shape.k + shape.r > life_data_nodes() ? 0 : err;
}

static int run_command(enum activity command)
{
    const struct heal_progress progress = {meanwhile, NULL};
    uint64_t harmed = life_harmed_slots() & life.members;
    const char *old = life.locations[any_of(harmed && one_in(2) ? harmed : life.members)];
    unsigned slot = any_of(low_bits(SLOTS) & ~life_filled_slots());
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
        return err == -EINVAL && life_data_nodes() <= life.parity + 1 ? 0 : err;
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

void work_command(bool crash)
{
    enum activity chosen = (enum activity)(IN_REPAIR + below(IN_REBALANCE - IN_REPAIR + 1));
    bool undisturbed = !life.disturbed;

    if (bit_count(life_filled_slots()) > SLOTS - 2)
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
