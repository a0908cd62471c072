#include "codec/piggyback.h"
#include "fs/base/clock.h"
#include "fs/base/util.h"
#include "fs/format/codes.h"
#include "fs/format/layout.h"
#include "fs/heal/delay.h"
#include "fs/heal/engine.h"
#include "fs/heal/heal.h"
#include "fs/heal/inventory.h"
#include "fs/heal/plan.h"
#include "fs/heal/private.h"
#include "fs/heal/survey.h"
#include "fs/heal/verify.h"
#include "fs/journal/journal.h"
#include "fs/members/table.h"
#include "fs/members/view.h"
#include "fs/node/node.h"
#include "fs/store/checkpoint.h"
#include "fs/store/rows.h"
#include "fs/store/store.h"
#include "meta/segment.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define CHEAP_SCAN_MS 50
#define VERIFY_MS 3000
#define SURVEYS_MAX 8

/* The members whose listing is cheap enough to repeat for every status. */
static uint64_t cheap_to_scan(struct heal *heal)
{
    uint64_t cheap = 0;

    FOR_EACH_BIT (id,
                  heal->inventory_cost_ms <= CHEAP_SCAN_MS ? members_sets(heal->members).up : 0) {
        const struct node *node = member_get(heal->members, id).node;
        cheap |= node && !node_traits(node).remote ? BIT(id) : 0;
    }
    return cheap;
}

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
                    plan_segment(&moves->outlook, row, segment, &target))) {
        moves->count++;
        if (delay_is_remembered(moves->heal, CHORE_MOVE, row->id))
            moves->stuck++;
    }
    return 0;
}

static enum heal_node_state node_state(struct member_sets sets, uint64_t rebuilding, unsigned id)
{
    if (!(sets.up & BIT(id)))
        return (sets.released & BIT(id)) && !(sets.blank & BIT(id)) && !(sets.offline & BIT(id))
                   ? HEAL_NODE_STATE_FAULTY
                   : HEAL_NODE_STATE_MISSING;
    if (sets.draining & BIT(id))
        return HEAL_NODE_STATE_DRAINING;
    if ((sets.failing | sets.distrusted) & BIT(id))
        return HEAL_NODE_STATE_FAULTY;
    return rebuilding & BIT(id) ? HEAL_NODE_STATE_REBUILDING : HEAL_NODE_STATE_OK;
}

static enum heal_node_cause node_cause(struct member_sets sets, const struct member_view *member,
                                       unsigned id)
{
    bool up = sets.up & BIT(id);

    if (sets.offline & BIT(id))
        return HEAL_CAUSE_OFFLINE;
    if (sets.silent & BIT(id))
        return HEAL_CAUSE_SILENT;
    if (!up && !(sets.released & BIT(id)))
        return member->disk_failed ? HEAL_CAUSE_DISK_ERRORS : HEAL_CAUSE_NONE;
    if (member->write_err == -EROFS)
        return HEAL_CAUSE_READ_ONLY;
    if (up && (member->write_err || member->write_denied))
        return HEAL_CAUSE_DENIED;
    return up && member->why_unlistable[0] ? HEAL_CAUSE_UNLISTABLE : HEAL_CAUSE_NONE;
}

static char *node_why(struct member_sets sets, const struct member_view *member, unsigned id)
{
    if (!(sets.up & BIT(id)))
        return mem_printf("%s", member->why_down);
    if (member->write_err)
        return mem_printf("it cannot be written: %s", strerror(-member->write_err));
    if (member->write_denied || (sets.distrusted & BIT(id)))
        return mem_printf("%s", member->last_error);
    if (member->why_unlistable[0])
        return mem_printf("%s", member->why_unlistable);
    if (sets.unverified & BIT(id))
        return mem_printf("it has failed, so its shards count only once they have all been read");
    return mem_printf("%s", "");
}

static struct member_sets describe_nodes(struct heal *heal, const struct survey *survey,
                                         struct heal_status *out)
{

    struct members_view *view = members_describe(heal->members);
    struct member_sets sets = view->sets;
    FOR_EACH_BIT (id, sets.all) {
        const struct member_view *member = &view->in_slot[id];
        struct node_counts counts =
            member->node ? node_counts(member->node) : (struct node_counts){0};
        uint64_t unsure = sets.needs_inventory | sets.unverified;

        sets.needs_inventory |= member->unlabelled ? BIT(id) & sets.up : 0;
        out->nodes[out->node_count++] = (struct heal_node_status){
            .path = mem_printf("%s", view->in_slot[id].location),
            .why = node_why(sets, member, id),
            .state = node_state(sets, survey->bad_members | sets.needs_inventory | unsure, id),
            .cause = node_cause(sets, member, id),
            .blank = sets.blank & BIT(id),
            .verified = sets.up & ~unsure & BIT(id),
            .used_bytes = survey->used_bytes[id],
            .free_bytes = sets.up & BIT(id) ? member->free_bytes : 0,
            .drive = sets.up & BIT(id) ? member->drive : 0,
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

/* A member that is down counts as a loss until the others have taken over all that it held. */
static unsigned count_tolerance(struct heal *heal, const struct survey *survey,
                                struct member_sets sets, uint64_t leaving, unsigned of_code)
{
    unsigned journal_copies, down = 0;

    journal_short_files(heal->journal, &journal_copies);
    FOR_EACH_BIT (id, sets.all & ~sets.up)
        down += survey->used_bytes[id] || !(leaving & BIT(id));
    /* One may have failed after the survey had passed its shards. */
    FOR_EACH_BIT (id, sets.up & (sets.unverified | sets.distrusted))
        if (survey->used_bytes[id])
            down++;
    return (unsigned)min_u64(min_u64(survey->margin, sub_or_0(journal_copies, 1)),
                             sub_or_0(of_code, down));
}

static enum heal_state judge(struct heal *heal, const struct survey *survey,
                             struct member_sets sets, uint64_t leaving, bool unsettled,
                             const struct heal_status *status)
{
    uint64_t down = sets.all & ~sets.up;
    unsigned fewest;

    unsettled |= sets.needs_inventory || (sets.unverified & sets.up) || survey->unverified ||
                 journal_short_files(heal->journal, &fewest) ||
                 checkpoint_is_wanted(heal->checkpointer);
    if (status->lost_files.count)
        return HEAL_FAILED;
    if (status->trouble[0])
        return HEAL_DEGRADED;
    bool all_sound = !down && !sets.failing && !sets.distrusted && !sets.unwritable;
    for (unsigned i = 0; i < status->node_count; i++)
        all_sound &= status->nodes[i].cause != HEAL_CAUSE_DENIED;
    if (all_sound && !survey->bad && !unsettled)
        return HEAL_HEALTHY;

    bool working = heal->commands || (heal->options.background && !heal->options.norepair &&
                                      store_writable(heal->store));
    bool has_work = unsettled || survey->mendable || engine_blank_members(heal) ||
                    ((down & leaving) && survey->away);
    FOR_EACH_BIT (id, sets.failing & leaving)
        has_work |= survey->used_bytes[id] > 0;
    return working && has_work ? HEAL_REPAIRING : HEAL_DEGRADED;
}

/* With too many members in doubt, only reading their shards tells which files are lost. */
static int survey_with_lost_files(struct heal *heal, struct survey *survey, struct heal_paths *lost)
{
    uint64_t until_ms = clock_ms() + VERIFY_MS;

    for (unsigned turn = 0;; turn++) {
        uint64_t finds = members_counts(heal->members).damage_finds;

        int err = survey_take(heal, survey, lost);
        struct member_sets sets = members_sets(heal->members);
        bool in_doubt = survey->uncertain && (sets.unverified & sets.up);
        /* Trying to read a file can show that another member fails, which the survey had trusted.
         */
        if (err || (!in_doubt && members_counts(heal->members).damage_finds == finds))
            return err;
        if (clock_ms() >= until_ms || turn == SURVEYS_MAX) {
            survey->uncertain = max_u64(survey->uncertain, survey->doubtful ? 1 : 0);
            return 0;
        }
        err = verify_briefly(heal, until_ms - min_u64(clock_ms(), until_ms));
        if (err)
            return err;
    }
}

int heal_status(struct heal *heal, struct heal_status *out)
{
    struct to_move moves = {.heal = heal};
    struct survey survey;
    uint64_t leaving;
    pb_code *code;

    *out = (struct heal_status){.writable = store_writable(heal->store)};
    engine_probe_briefly(heal);
    uint64_t attaches = members_sets(heal->members).attaches;
    int err = rows_check(heal->rows);
    if (!err)
        err = inventory_take_unless_busy(heal, cheap_to_scan(heal));
    if (!err)
        err = survey_with_lost_files(heal, &survey, &out->lost_files);
    if (!err)
        err = plan_leaving(heal, &leaving);
    if (!err)
        err = plan_outlook(heal, GOAL_RESHAPE, leaving, &moves.outlook);
    if (!err)
        err = engine_walk(heal, 0, count_to_move, &moves);
    if (!err)
        err = store_space(heal->store, &out->space);
    if (!err)
        err = codes_get(heal->codes, &moves.outlook.shape, &code);
    if (err) {
        heal_status_free(out);
        return err;
    }

    struct member_sets sets = describe_nodes(heal, &survey, out);
    out->code_tolerance = pb_code_tolerance(code);
    out->tolerance = count_tolerance(heal, &survey, sets, leaving, out->code_tolerance);
    out->unverified_shards = survey.unverified;
    out->uncertain_segments = survey.uncertain;
    out->trouble = store_trouble(heal->store);
    out->segments = survey.segments;
    out->segments_to_move = moves.count;
    out->segments_stuck = moves.stuck;
    out->repair = (struct heal_repair_counts){survey.away + survey.bad, heal->rebuilt_bytes,
                                              heal->read_bytes, heal->rs_read_bytes};
    /* A member that came up during the survey may lack shards that the survey took for granted. */
    out->state = judge(heal, &survey, sets, leaving, sets.attaches != attaches, out);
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
