#include "tests/sim/claims.h"

#include "fs/base/clock.h"
#include "tests/sim/life.h"
#include "tests/sim/model.h"
#include "tests/sim/peek.h"
#include "tests/sim/truth.h"

#include <inttypes.h>
#include <string.h>

/* Only the volume can tell whether it verified the bytes that it read, so its own count of bad
 * checksums is what shows that it has met such damage. */
static void note_checksum_errors(const struct heal_status *status)
{
    for (unsigned i = 0; i < status->node_count; i++) {
        struct disk *disk = mounts[life_slot_of(status->nodes[i].path)];

        if (!disk)
            continue;
        if (status->nodes[i].checksum_errors > disk->checksum_errors)
            disk_note_damage_met(disk);
        disk->checksum_errors = status->nodes[i].checksum_errors;
    }
}

/* False if there is no status to free. What the volume meets only while it is making the status may
 * come too late for it, so *excused also has the slots that were excused before. */
static bool take_status(struct heal_status *status, uint64_t *excused)
{
    uint64_t asked_ms = clock_ms();

    life_note_members();
    *excused = truth_excused_slots(asked_ms);
    int err = heal_status(life.heal, status);

    if (err && !calls.dead && !life_calls_fail_at_random())
        fail("there is no status: %s", strerror(-err));
    if (err)
        return false;
    if (calls.dead) {
        heal_status_free(status);
        return false;
    }
    life_note_members();
    *excused |= truth_excused_slots(asked_ms);
    note_checksum_errors(status);
    peek_check_sums(life.store, life.heal);
    return true;
}

static struct claim judge_tolerance(const struct heal_status *status, uint64_t excused)
{
    struct claim claim = {.state = status->state, .tolerance = status->tolerance};

    trace("status shows a tolerance of %u; slots %#" PRIx64 " are excused", claim.tolerance,
          excused);
    if (!claim.tolerance)
        return claim;
    struct weakest weakest = truth_find_weakest(excused);

    if (weakest.margin < (int)claim.tolerance)
        fail("status claims a tolerance of %u, but %s survives %d losses: it is on slots %#" PRIx64,
             claim.tolerance, weakest.what, weakest.margin, weakest.holders);
    claim.losses = (unsigned)sub_or_0(claim.tolerance, bit_count(excused));
    claim.worst = weakest.holders;
    tally->claims++;
    return claim;
}

struct claim claims_check_tolerance(void)
{
    struct heal_status status;
    uint64_t excused;

    if (!take_status(&status, &excused))
        return (struct claim){.state = HEAL_FAILED};
    struct claim claim = judge_tolerance(&status, excused);

    heal_status_free(&status);
    return claim;
}

static const char *without_slash(const char *path)
{
    return path[0] == '/' ? path + 1 : path;
}

static bool is_listed(const struct heal_paths *list, const char *path)
{
    for (size_t i = 0; i < list->count; i++)
        if (strcmp(without_slash(list->paths[i]), without_slash(path)) == 0)
            return true;
    return false;
}

void claims_check_lost_files(void)
{
    struct heal_status status;
    uint64_t excused;
    char path[16];

    if (!take_status(&status, &excused))
        return;
    judge_tolerance(&status, excused);
    for (unsigned place = 0; place < MODEL_PLACES && !excused; place++) {
        int err = model_read_whole(life.files, place, path);

        if (err && !is_listed(&status.lost_files, path))
            fail("%s cannot be read (%s), but is not among the %zu files that status lists as lost",
                 path, strerror(-err), status.lost_files.count);
    }
    if (!excused && status.lost_files.count)
        tally->lost_lists++;
    heal_status_free(&status);
}

/* The disks with damage that no request has met. */
static uint64_t slots_with_hidden_damage(void)
{
    uint64_t slots = 0;

    FOR_EACH_BIT (slot, life_filled_slots())
        if (mounts[slot]->damage == DAMAGE_HIDDEN)
            slots |= BIT(slot);
    return slots;
}

int claims_check_repair(void)
{
    uint64_t harms = life.harms, excused;
    struct heal_status status;

    life_begin(IN_REPAIR, false);
    int err = heal_repair(life.heal, NULL, &(struct heal_repair_counts){0});

    life_end(0);
    trace("repair ends: %s", strerror(-err));
    uint64_t hidden = slots_with_hidden_damage();

    if (err || calls.dead || !take_status(&status, &excused))
        return err;
    judge_tolerance(&status, excused);

    /* Otherwise status may have met a fault that the repair did not. */
    if (life.harms == harms && !life_calls_fail_at_random() &&
        slots_with_hidden_damage() == hidden) {
        /* Segments that a recode has not reached, or has no room for, keep their old tolerance. */
        bool recoded = !status.segments_to_move && !life.tight;

        if (status.repair.pending_shards || status.lost_files.count)
            fail("repair succeeded, but %" PRIu64 " shards are missing",
                 status.repair.pending_shards);
        if (recoded && status.tolerance < status.code_tolerance)
            fail("repair succeeded, but the tolerance is %u of %u", status.tolerance,
                 status.code_tolerance);
        tally->repairs++;
    }
    heal_status_free(&status);
    return 0;
}
