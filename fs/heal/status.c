/* What the status command shows. It must never claim more safety than has been established,
 * although members come and go while it counts: whatever is not yet listed or verified counts
 * against the tolerance, and keeps the volume from being called healthy. */
#include "codec/piggyback.h"
#include "fs/base/clock.h"
#include "fs/base/ids.h"
#include "fs/base/util.h"
#include "fs/format/codes.h"
#include "fs/format/layout.h"
#include "fs/heal/delay.h"
#include "fs/heal/engine.h"
#include "fs/heal/heal.h"
#include "fs/heal/inventory.h"
#include "fs/heal/lost.h"
#include "fs/heal/plan.h"
#include "fs/heal/private.h"
#include "fs/heal/rest.h"
#include "fs/heal/survey.h"
#include "fs/heal/verify.h"
#include "fs/heal/walk.h"
#include "fs/journal/journal.h"
#include "fs/members/format.h"
#include "fs/members/keys.h"
#include "fs/members/table.h"
#include "fs/members/view.h"
#include "fs/node/node.h"
#include "fs/store/census.h"
#include "fs/store/checkpoint.h"
#include "fs/store/rows.h"
#include "fs/store/settings.h"
#include "fs/store/store.h"
#include "meta/segment.h"
#include "meta/snapshot.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* The limits of the search for lost files: its time, and how often the survey is repeated. */
#define VERIFY_MS 3000
#define SURVEYS_MAX 8

/* For counting the segments that a drain, a recode or widening has still to move. */
struct to_move {
    struct heal *heal;
    struct outlook outlook;
    uint64_t count, stuck;
};

static int count_to_move(void *arg, const struct meta_segment *row, const struct segment *segment)
{
    struct to_move *moves = arg;
    struct segment target;

    if (segment && ((segment_slots(segment) & moves->outlook.leaving) ||
                    plan_segment(&moves->outlook, row, segment, &target) != ACTION_NONE)) {
        moves->count++;
        if (delay_is_remembered(moves->heal, CHORE_MOVE, row->id))
            moves->stuck++;
    }
    return 0;
}

/* A large volume has too many rows for that, and is counted by class. The count is then too high
 * where there is room to widen only the shorter segments. */
static int count_moves(struct to_move *moves)
{
    struct heal *heal = moves->heal;
    struct census_view census;

    if (!census_is_large(heal->census))
        return walk_segments(heal, 0, count_to_move, moves);
    walk_copy_census(heal, &census);
    for (size_t i = 0; i < census.count; i++) {
        const struct census_class *class = &census.classes[i];

        if ((census_view_slots(&census, class) & moves->outlook.leaving) ||
            plan_concerns_class(&moves->outlook, &census, class))
            moves->count += class->count;
    }
    census_view_free(&census);
    moves->stuck = min_u64(delay_count(heal, CHORE_MOVE), moves->count);
    return 0;
}

static enum heal_node_state node_state(struct member_sets sets, uint64_t rebuilding, unsigned slot)
{
    if (!(sets.up & BIT(slot))) {
        /* A member that was emptied for failing is down because we let go of it. */
        uint64_t let_go = sets.released & ~sets.blank & ~sets.offline;
        return let_go & BIT(slot) ? HEAL_NODE_STATE_FAULTY : HEAL_NODE_STATE_MISSING;
    }
    if (sets.draining & BIT(slot))
        return HEAL_NODE_STATE_DRAINING;
    if ((sets.failing | sets.distrusted) & BIT(slot))
        return HEAL_NODE_STATE_FAULTY;
    return rebuilding & BIT(slot) ? HEAL_NODE_STATE_REBUILDING : HEAL_NODE_STATE_OK;
}

static enum heal_node_cause node_cause(struct member_sets sets, const struct member_view *member,
                                       unsigned slot)
{
    bool up = sets.up & BIT(slot);

    if (sets.offline & BIT(slot))
        return HEAL_CAUSE_OFFLINE;
    if (sets.silent & BIT(slot))
        return HEAL_CAUSE_SILENT;
    if (!up && !(sets.released & BIT(slot)))
        return member->disk_failed ? HEAL_CAUSE_DISK_ERRORS : HEAL_CAUSE_NONE;
    if (member->write_err == -EROFS)
        return HEAL_CAUSE_READ_ONLY;
    if (up && (member->write_err || member->write_denied))
        return HEAL_CAUSE_DENIED;
    return up && member->why_unlistable[0] ? HEAL_CAUSE_UNLISTABLE : HEAL_CAUSE_NONE;
}

static char *node_why(struct member_sets sets, const struct member_view *member, unsigned slot)
{
    if (!(sets.up & BIT(slot)))
        return mem_printf("%s", member->why_down);
    if (member->write_err)
        return mem_printf("it cannot be written: %s", strerror(-member->write_err));
    if (member->write_denied || (sets.distrusted & BIT(slot)))
        return mem_printf("%s", member->last_error);
    if (member->why_unlistable[0])
        return mem_printf("%s", member->why_unlistable);
    if ((sets.journal_only & BIT(slot)) && !member->has_journal_room)
        return mem_printf("it is too full for the journal, which goes to other nodes meanwhile");
    if (sets.unverified & sets.journal_only & BIT(slot))
        return mem_printf("it has failed, so its records count only once it has been checked");
    if (sets.unverified & BIT(slot))
        return mem_printf("it has failed, so its shards count only once they have all been read");
    return mem_printf("%s", "");
}

/* Fill in the nodes and the shape from one view of the members. Returns the sets of that view, so
 * that the volume's state agrees with the nodes that are shown. */
static struct member_sets describe_nodes(struct heal *heal, const struct survey *survey,
                                         struct heal_status *out)
{
    struct members_view *view = members_describe(heal->members);
    struct member_sets sets = view->sets;
    FOR_EACH_BIT (slot, sets.all) {
        const struct member_view *member = &view->in_slot[slot];
        struct node_counts counts =
            member->node ? node_counts(member->node) : (struct node_counts){0};
        uint64_t unsure = sets.needs_inventory | sets.unverified;
        bool journal_only = sets.journal_only & BIT(slot);

        /* Until its label is fixed, it shows as rebuilding and the volume is not healthy. */
        if (member->unlabelled && (sets.up & BIT(slot)))
            sets.needs_inventory |= BIT(slot);
        out->nodes[out->node_count++] = (struct heal_node_status){
            .path = mem_printf("%s", view->in_slot[slot].location),
            .why = node_why(sets, member, slot),
            .state = node_state(sets, survey->bad_members | sets.needs_inventory | unsure, slot),
            .cause = node_cause(sets, member, slot),
            .blank = sets.blank & BIT(slot),
            .verified = sets.up & ~unsure & BIT(slot),
            .journal_only = journal_only,
            .used_bytes = journal_only ? member->journal_bytes : survey->used_bytes[slot],
            .free_bytes = sets.up & BIT(slot) ? member->free_bytes : 0,
            .drive = sets.up & BIT(slot) ? member->drive : 0,
            .io_errors = member->io_errors,
            .checksum_errors = member->checksum_errors,
            .requests = counts.requests,
            .read_bytes = counts.read_bytes,
            .written_bytes = counts.written_bytes,
        };
    }
    out->shape = view->shape;
    out->shard_bytes = view->shard_bytes;
    members_view_free(view);
    return sets;
}

/* How many more members can be lost: the least of what the segments, the journal and the code
 * allow. A member that is down counts as a loss until the others have taken over all that it held,
 * which for a journal member is when it is bypassed. */
static unsigned count_tolerance(struct heal *heal, const struct survey *survey,
                                struct member_sets sets, uint64_t leaving, unsigned of_code)
{
    unsigned journal_copies, down = 0;

    journal_short_files(heal->journal, &journal_copies);
    FOR_EACH_BIT (slot, sets.away)
        if (survey->used_bytes[slot] || !(leaving & sets.data & BIT(slot)))
            down++;
    /* One may have failed after the survey had passed its shards. */
    FOR_EACH_BIT (slot, sets.up & (sets.unverified | sets.distrusted))
        if (survey->used_bytes[slot])
            down++;

    uint64_t tolerance = min_u64(survey->margin, sub_or_0(journal_copies, 1));
    return (unsigned)min_u64(tolerance, sub_or_0(of_code, down));
}

/* `unsettled` says that the survey may be out of date. A volume that is not healthy is called
 * repairing only if there is work that would help, and somebody is there to do it. */
static enum heal_state volume_state(struct heal *heal, const struct survey *survey,
                                    struct member_sets sets, uint64_t leaving, bool unsettled,
                                    const struct heal_status *status)
{
    uint64_t down = sets.all & ~sets.up;
    unsigned fewest;

    if (sets.needs_inventory || (sets.unverified & sets.up) || survey->unverified ||
        journal_short_files(heal->journal, &fewest) || checkpoint_is_wanted(heal->checkpointer))
        unsettled = true;
    if (status->lost_files.count)
        return HEAL_FAILED;
    if (status->trouble[0])
        return HEAL_DEGRADED;
    bool all_sound = !down && !sets.failing && !sets.distrusted && !sets.unwritable;
    for (unsigned i = 0; i < status->node_count; i++)
        if (status->nodes[i].cause == HEAL_CAUSE_DENIED)
            all_sound = false;
    if (all_sound && !survey->bad && !unsettled)
        return HEAL_HEALTHY;

    bool working = heal->commands || (heal->options.background && !heal->options.norepair &&
                                      store_writable(heal->store));
    bool has_work = unsettled || survey->rebuildable || engine_blank_members(heal) ||
                    ((down & leaving) && survey->away);
    FOR_EACH_BIT (slot, sets.failing & leaving)
        if (survey->used_bytes[slot] > 0)
            has_work = true;
    return working && has_work ? HEAL_REPAIRING : HEAL_DEGRADED;
}

/* With too many members in doubt, only reading their shards tells which files are lost. */
static int survey_with_lost_files(struct heal *heal, struct survey *survey, struct id_set *lost)
{
    uint64_t until_ms = clock_ms() + VERIFY_MS;

    for (unsigned turn = 0;; turn++) {
        uint64_t finds = members_counts(heal->members).damage_finds;

        id_set_clear(lost);
        int err = survey_take(heal, SURVEY_QUICK, survey, lost);
        struct member_sets sets = members_sets(heal->members);
        bool in_doubt = survey->uncertain && (sets.unverified & sets.up);
        /* Trying to read a file can show that another member fails, which the survey had trusted.
         */
        if (err || (!in_doubt && members_counts(heal->members).damage_finds == finds))
            return err;
        if (clock_ms() >= until_ms || turn == SURVEYS_MAX) {
            /* The list of lost files may be incomplete, which `uncertain` has to show. */
            if (survey->doubtful && survey->uncertain == 0)
                survey->uncertain = 1;
            return 0;
        }
        err = verify_briefly(heal, sub_or_0(until_ms, clock_ms()));
        if (err)
            return err;
    }
}

/* Look at the nodes now, and survey what is known then. *attaches gets the members' count of those
 * from between the two. */
static int probe_and_survey(struct heal *heal, struct survey *survey, struct id_set *lost,
                            uint64_t *attaches)
{
    uint64_t changes = members_counts(heal->members).changes;

    engine_probe_briefly(heal);
    *attaches = members_sets(heal->members).attaches;
    int err = rows_check(heal->rows);
    if (!err)
        err = inventory_take_briefly(heal);
    if (members_counts(heal->members).changes != changes)
        rest_interrupt(heal);
    return err ? err : survey_with_lost_files(heal, survey, lost);
}

int heal_list_lost(struct heal *heal, struct heal_path_sink sink)
{
    struct id_set lost = {0};
    struct survey survey;
    uint64_t attaches;

    int err = probe_and_survey(heal, &survey, &lost, &attaches);
    if (!err)
        err = lost_send_files(heal, &lost, sink);
    id_set_clear(&lost);
    return err;
}

static int describe_contents(struct heal *heal, struct heal_status *out)
{
    struct meta_snapshot_counts counts = {0};
    struct meta_receiving receiving = {0};
    struct meta *meta = store_lock_to_read(heal->store);

    int err = meta_snapshot_counts(meta, &counts);
    if (!err)
        err = meta_receiving_get(meta, &receiving);
    if (receiving.undo_view)
        token_write(&receiving.place, out->resume_token);
    err = rows_result(heal->rows, err);
    store_unlock(heal->store);
    out->snapshots = counts.present;
    out->has_usage = true;
    if (!err)
        err = store_data_usage(heal->store, &out->usage);
    return err ? err : store_get_settings(heal->store, &out->settings);
}

int heal_status(struct heal *heal, struct heal_status *out)
{
    struct to_move moves = {.heal = heal};
    struct id_set lost = {0};
    struct survey survey;
    uint64_t attaches;
    pb_code *code;

    *out = (struct heal_status){.writable = store_writable(heal->store)};
    int err = probe_and_survey(heal, &survey, &lost, &attaches);
    if (!err)
        err = lost_name_files(heal, &lost, HEAL_STATUS_PATHS, &out->lost_files);
    id_set_clear(&lost);
    uint64_t leaving = plan_leaving(heal);
    if (!err)
        err = plan_outlook(heal, GOAL_RESHAPE, leaving, &moves.outlook);
    if (!err)
        err = count_moves(&moves);
    if (!err)
        err = store_space(heal->store, &out->space);
    if (!err)
        err = describe_contents(heal, out);
    if (!err)
        err = codes_get(heal->codes, &moves.outlook.shape, &code);
    if (err) {
        heal_status_free(out);
        return err;
    }

    struct member_sets sets = describe_nodes(heal, &survey, out);
    out->format = members_format(heal->members);
    out->keys = members_key_slots(heal->members);
    out->code_tolerance = pb_code_tolerance(code);
    out->tolerance = count_tolerance(heal, &survey, sets, leaving, out->code_tolerance);
    out->journal_on_data_nodes = journal_copies_on_data_members(heal->journal);
    out->unverified_shards = survey.unverified;
    out->uncertain_segments = survey.uncertain;
    out->trouble = store_trouble(heal->store);
    out->segments = survey.segments;
    out->segments_to_move = moves.count;
    out->segments_stuck = moves.stuck;
    out->repair = (struct heal_repair_counts){
        .pending_shards = survey.away + survey.bad,
        .rebuilt_bytes = heal->rebuilt_bytes,
        .read_bytes = heal->read_bytes,
        .rs_read_bytes = heal->rs_read_bytes,
    };
    /* A member that came up during the survey may lack shards that the survey took for granted. */
    out->state = volume_state(heal, &survey, sets, leaving, sets.attaches != attaches, out);
    return 0;
}

void heal_status_free(struct heal_status *status)
{
    for (unsigned i = 0; i < status->node_count; i++) {
        free(status->nodes[i].path);
        free(status->nodes[i].why);
    }
    status->node_count = 0;
    free(status->trouble);
    status->trouble = NULL;
    heal_paths_free(&status->lost_files);
}
