/* Repair from end to end, for the background and for every command that moves data. Blank members
 * are made again, the journal gets its copies back, and passes run until they change nothing more.
 * The repair command then says what is left, and what to do about it. */
#include "fs/heal/repair.h"

#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/heal/delay.h"
#include "fs/heal/engine.h"
#include "fs/heal/heal.h"
#include "fs/heal/inventory.h"
#include "fs/heal/journal_nodes.h"
#include "fs/heal/pass.h"
#include "fs/heal/plan.h"
#include "fs/heal/private.h"
#include "fs/heal/retire.h"
#include "fs/heal/survey.h"
#include "fs/heal/verify.h"
#include "fs/journal/journal.h"
#include "fs/members/change.h"
#include "fs/members/presence.h"
#include "fs/members/table.h"
#include "fs/members/trust.h"
#include "fs/members/view.h"
#include "fs/store/checkpoint.h"
#include "fs/store/store.h"

#include <errno.h>
#include <inttypes.h>

#define QUIET_MS 600    /* An rm -rf that has changed nothing for this long has ended. */
#define QUIET_TRIES 300 /* Six to each QUIET_MS, so a command waits for 30 seconds. */
#define ROUNDS_MAX 32   /* Members that keep coming and going must not keep a repair from ending. */
#define CHECKPOINTS_MAX 2   /* After these, a new checkpoint is no reason for another round. */
#define VERIFICATIONS_MAX 3 /* A member may fail again during each. */

int repair_remake(struct heal *heal, unsigned slot)
{
    bool came_up;

    int err = members_remake(heal->members, slot, QUIET_MS, &came_up);
    if (came_up)
        heal->repair_began = true;
    return err;
}

int repair_remake_all(struct heal *heal)
{
    FOR_EACH_BIT (slot, engine_blank_members(heal)) {
        for (unsigned tries = 0; tries < QUIET_TRIES; tries++) {
            if (repair_remake(heal, slot) != -EAGAIN)
                break;
            int err = engine_sleep(heal, QUIET_MS / 6);
            if (err)
                return err;
        }
    }
    return 0;
}

static int restore_journal(struct heal *heal)
{
    uint64_t read_bytes = 0;
    unsigned fewest;

    if (!journal_short_files(heal->journal, &fewest))
        return 0;
    int wrote = checkpoint_restore_journal(heal->checkpointer, &read_bytes);
    heal->read_bytes += read_bytes;

    /* A checkpoint makes the files that could not be copied needless. */
    if (wrote < 0 && checkpoint_take(heal->checkpointer) == 0)
        return 1;
    return wrote;
}

int repair_journal(struct heal *heal)
{
    int restored = restore_journal(heal);
    if (restored < 0)
        return restored;

    int bypassed = journal_nodes_bypass_lost(heal);
    return bypassed ? bypassed : restored;
}

/* Survey what the passes have left. Clear the members that are sound again, let go of the failing
 * ones that are empty, and report newly lost data or the end of the repair. */
static int conclude_repair(struct heal *heal)
{
    struct member_sets sets = members_sets(heal->members);
    struct survey survey;

    int err = survey_take(heal, SURVEY_QUICK, &survey, NULL);
    if (err)
        return err;

    members_end_suspicion(heal->members, sets.up & ~sets.unverified & ~survey.bad_members);
    retire_release_emptied(heal, &survey);

    /* What lies on silent members is not lost, only slow to come. */
    uint64_t lost = survey.unreadable_rows + (sets.silent ? 0 : survey.doubtful);
    mutex_lock(&heal->lock);
    bool more_lost = lost > heal->lost_segments;
    heal->lost_segments = lost;
    mutex_unlock(&heal->lock);
    if (more_lost) {
        log_error("%" PRIu64
                  " segments lack too many shards to be rebuilt: piggyfs status names the "
                  "files, which come back if their nodes do",
                  lost);
        engine_event(heal, HEAL_DATA_LOST, "");
    }
    if (!survey.bad && !survey.away && !survey.unverified && !survey.on_faulty &&
        !sets.needs_inventory && atomic_exchange(&heal->repair_began, false)) {
        log_info("repair is done: all data has its full redundancy again");
        engine_event(heal, HEAL_REPAIR_DONE, "");
    }
    return 0;
}

int repair_towards(struct heal *heal, unsigned goals, enum repair_mode mode, const char *phase,
                   const struct heal_progress *progress)
{
    unsigned checkpoints = 0;
    uint64_t list_again = 0;
    bool did = false;
    int err = 0;

    for (unsigned round = 0; round < ROUNDS_MAX && !err; round++) {
        struct pass pass = {.goals = goals, .phase = phase, .progress = progress};
        uint64_t rebuilt = heal->rebuilt_bytes, changes = members_counts(heal->members).changes;

        delay_review(heal, false);
        if (mode == REPAIR_FOR_COMMAND)
            err = repair_remake_all(heal);
        /* A failure of this is logged, and must not hold up the shards. */
        if (repair_journal(heal) > 0)
            did = true;
        if (!err)
            err = inventory_take(heal, list_again);
        if (!err)
            err = pass_run(heal, &pass);
        /* A checkpoint does not count as work done: one that came out no better would count for
         * ever. */
        if (pass.changed > 0)
            did = true;
        if (heal->rebuilt_bytes != rebuilt)
            heal->repair_began = true;
        if (pass.interrupted && mode == REPAIR_IN_BACKGROUND)
            return err ? err : 1;

        /* If shards had to be rebuilt, whoever deleted them may have gone on deleting. The
         * other members are not listed again. */
        list_again = heal->rebuilt_bytes != rebuilt ? pass.lacking : 0;
        if (pass.checkpointed)
            checkpoints++;
        if (pass.changed == 0 && members_counts(heal->members).changes == changes &&
            (!pass.checkpointed || checkpoints >= CHECKPOINTS_MAX))
            break;
    }
    if (err)
        return err;

    int retired = retire_drained(heal);
    if (retired < 0)
        return retired;
    err = conclude_repair(heal);
    if (err)
        return err;
    return did || retired > 0 ? 1 : 0;
}

/* List every member and repair, then verify the members that have failed and repair what that
 * finds. The result is durable on return. */
static int repair_once(struct heal *heal, unsigned goals, const char *phase,
                       const struct heal_progress *progress)
{
    engine_probe(heal);
    delay_review(heal, true);
    int err = inventory_take(heal, UINT64_MAX);
    if (!err)
        err = repair_towards(heal, goals, REPAIR_FOR_COMMAND, phase, progress);
    for (unsigned i = 0; i < VERIFICATIONS_MAX && err >= 0; i++) {
        struct member_sets sets = members_sets(heal->members);
        if (!(sets.unverified & sets.up))
            break;
        err = verify_all(heal, progress);
        if (!err)
            err = repair_towards(heal, goals, REPAIR_FOR_COMMAND, phase, progress);
    }
    if (err >= 0)
        err = store_commit(heal->store);
    if (!err)
        err = engine_collect(heal);
    return err < 0 ? err : 0;
}

int repair_everything(struct heal *heal, unsigned goals, const char *phase,
                      const struct heal_progress *progress)
{
    bool again = true;
    int err = 0;

    heal->commands++;
    for (unsigned round = 0; round < ROUNDS_MAX && again && !err; round++) {
        uint64_t refused = heal->shards_refused;
        uint64_t deleted = members_counts(heal->members).deleted_shards;

        err = repair_once(heal, goals, phase, progress);
        /* A stray goes only once its segment is whole, and others may have lacked its room. */
        again = heal->shards_refused != refused &&
                members_counts(heal->members).deleted_shards != deleted;
    }
    heal->commands--;
    return err;
}

int repair_finish_joining(struct heal *heal, enum repair_mode mode,
                          const struct heal_progress *progress)
{
    const unsigned goals = GOAL_REPAIR | GOAL_RESHAPE | GOAL_BALANCE;

    struct member_sets sets = members_sets(heal->members);
    uint64_t joining = sets.joining & sets.up;
    int did = 0;
    if (mode == REPAIR_FOR_COMMAND)
        did = repair_everything(heal, goals, "rebalancing", progress);
    else if (joining)
        did = repair_towards(heal, goals, mode, "", NULL);

    /* The background ends the joining only in a round that finds nothing left to move. */
    if (did || !joining)
        return did;

    int err = members_end_joining(heal->members, joining);
    return err ? err : 1;
}

/* The repair command has done all it can. Fail with the gravest thing that is still wrong, if any.
 */
static int explain_what_is_left(struct heal *heal, const struct survey *survey)
{
    unsigned fewest;
    uint64_t leaving = plan_leaving(heal);

    struct members_view *view = members_describe(heal->members);
    struct member_sets sets = view->sets;
    FOR_EACH_BIT (slot, sets.all & ~sets.up & ~sets.released)
        log_error("node %s cannot be rebuilt in place: %s", view->in_slot[slot].location,
                  view->in_slot[slot].why_down);
    members_view_free(view);

    if (survey->doubtful || survey->unreadable_rows || survey->with_bad_frames)
        return log_fail(-EIO, "some data cannot be rebuilt: piggyfs status names the files");
    if (survey->bad || journal_short_files(heal->journal, &fewest))
        return log_fail(-EIO,
                        "some shards or journal copies could not be written, though no data is "
                        "lost: make room on the nodes, or replace the one that fails");
    /* A member that is down lowers the tolerance even if it holds no shard: it counts among the r
     * that the volume can be opened without. */
    if (survey->away || (sets.all & ~sets.up & ~leaving) || (sets.away & sets.journal_only))
        return log_fail(-ENODEV, "no data is lost: mount that disk, or run piggyfs node replace");
    if (survey->on_faulty || survey->unverified || (sets.unverified & sets.up))
        return log_fail(-EIO, "a node keeps failing, and the others have no room for its shards, "
                              "though no data is lost: see piggyfs status, and replace it");
    if (((sets.unwritable | sets.distrusted) & sets.up) &&
        fewest < members_journal_copies(heal->members))
        return log_fail(-EIO, "too few nodes can be written to hold all copies of the journal, "
                              "though no data is lost: see piggyfs status, and mend or replace "
                              "the one that fails");
    return 0;
}

int heal_repair(struct heal *heal, const struct heal_progress *progress,
                struct heal_repair_counts *out)
{
    uint64_t rebuilt = heal->rebuilt_bytes, read = heal->read_bytes, rs_read = heal->rs_read_bytes;
    struct survey survey;

    int err = engine_need_writable(heal);
    if (!err)
        err = repair_everything(heal, GOAL_REPAIR, "repairing", progress);

    /* Until a wanted checkpoint is taken, the nodes alone could not make the volume file again. It
     * comes before the survey, since it may itself lack shards. */
    int checkpoint_err = 0;
    if (!err && checkpoint_is_wanted(heal->checkpointer))
        checkpoint_err = checkpoint_take(heal->checkpointer);
    int survey_err = survey_take(heal, SURVEY_EXACT, &survey, NULL);
    *out = (struct heal_repair_counts){
        .pending_shards = survey.away + survey.bad,
        .rebuilt_bytes = heal->rebuilt_bytes - rebuilt,
        .read_bytes = heal->read_bytes - read,
        .rs_read_bytes = heal->rs_read_bytes - rs_read,
    };
    if (!err)
        err = survey_err;
    if (!err)
        err = explain_what_is_left(heal, &survey);
    return err ? err : checkpoint_err;
}
