#include "fs/heal/plan.h"

#include "fs/base/util.h"
#include "fs/format/codes.h"
#include "fs/format/layout.h"
#include "fs/format/shape.h"
#include "fs/heal/heal.h"
#include "fs/heal/private.h"
#include "fs/heal/survey.h"
#include "fs/members/damage.h"
#include "fs/members/place.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/members/view.h"
#include "fs/store/rows.h"
#include "fs/store/store.h"
#include "meta/meta.h"
#include "meta/segment.h"

uint64_t plan_overdue(struct heal *heal)
{
    uint64_t after_ms = heal->options.spare_after_s * UINT64_C(1000);

    return after_ms ? members_down_for(heal->members, after_ms) : 0;
}

int plan_leaving(struct heal *heal, uint64_t *leaving)
{
    struct member_sets sets = members_sets(heal->members);
    struct store_shape shape = members_shape(heal->members);
    uint64_t overdue = plan_overdue(heal) | (sets.failing & ~sets.usable);
    bool fits = false;

    int err = overdue ? survey_fits(heal, sets.usable, &shape, 0, &fits) : 0;
    *leaving = sets.draining | (fits ? overdue : 0);
    return err;
}

int plan_outlook(struct heal *heal, unsigned goals, uint64_t leaving, struct outlook *out)
{
    int err = 0;

    *out = (struct outlook){heal, goals, members_sets(heal->members), members_shape(heal->members),
                            .leaving = leaving};
    space_spare(heal->members, out->spare);
    struct members_view *view = members_describe(heal->members);
    for (unsigned id = 0; id < STORE_MAX_NODES; id++)
        out->successor[id] = view->sets.all & BIT(id) ? view->in_slot[id].successor : -1;
    members_view_free(view);

    struct meta *meta = store_lock(heal->store);
    FOR_EACH_BIT (id, out->sets.all) {
        uint64_t used = 0;
        if (!err)
            err = rows_result(heal->rows, meta_node_used(meta, id, &used));
        out->used[id] = (int64_t)used;
    }
    store_unlock(heal->store);
    return err;
}

/* How full a member would be with `bytes` more. */
static double fill(const struct outlook *outlook, unsigned id, int64_t bytes)
{
    double size = (double)(outlook->used[id] + outlook->spare[id]);
    return size > 0 ? (double)(outlook->used[id] + bytes) / size : 1;
}

/* The emptiest member that can take a shard of the segment, or -1. */
static int emptiest(const struct outlook *outlook, uint64_t candidates,
                    const struct segment *target)
{
    int64_t bytes = (int64_t)shard_file_bytes(target);
    int best = -1;

    candidates &= ~members_unlistable(outlook->heal->members, target->id);
    FOR_EACH_BIT (id, candidates & outlook->sets.usable & ~segment_slots(target))
        if (outlook->spare[id] >= bytes &&
            (best < 0 || fill(outlook, id, bytes) < fill(outlook, (unsigned)best, bytes)))
            best = (int)id;
    return best;
}

static void move(struct outlook *outlook, struct segment *target, unsigned index, int to)
{
    int64_t bytes = (int64_t)shard_file_bytes(target);

    outlook->used[target->slot[index]] -= bytes;
    outlook->spare[target->slot[index]] += bytes;
    outlook->used[to] += bytes;
    outlook->spare[to] -= bytes;
    target->slot[index] = (uint8_t)to;
}

static enum action plan_repair(struct outlook *outlook, const struct segment *segment,
                               struct segment *target)
{
    struct damage damage = damage_of(outlook->heal->members, segment);
    uint64_t bad = damage.missing | damage.damaged;
    uint64_t unlistable = members_unlistable(outlook->heal->members, segment->id);
    bool moves = false, stranded = false;

    FOR_EACH_BIT (i, low_bits(segment_width(segment))) {
        unsigned id = segment->slot[i];
        bool leaves = (outlook->leaving | unlistable | ~outlook->sets.all) & BIT(id);
        bool cramped = outlook->spare[id] < 0 && (damage.missing & BIT(i));
        if (!leaves && !((bad & BIT(i)) && (!(outlook->sets.working & BIT(id)) || cramped)))
            continue;
        /* Never onto a member that another shard is leaving: that move may fail. */
        uint64_t outside = ~segment_slots(segment);
        int to = outlook->successor[id] < 0
                     ? -1
                     : emptiest(outlook, outside & BIT(outlook->successor[id]), target);
        if (to < 0)
            to = emptiest(outlook, outside, target);
        if (to >= 0)
            move(outlook, target, i, to);
        moves |= to >= 0;
        stranded |= to < 0 && leaves;
        if (to < 0 && ((unlistable | outlook->sets.unwritable) & BIT(id)))
            bad &= ~BIT(i); /* It cannot be rebuilt where it is either. */
    }
    if (stranded && bit_count(outlook->sets.usable & ~unlistable) > outlook->shape.r)
        return ACTION_NARROW;
    return moves || bad ? ACTION_SHARDS : ACTION_NONE;
}

bool plan_has_code(struct heal *heal, const struct store_shape *shape,
                   const struct segment *segment)
{
    if (segment->shape.k > shape->k)
        return false;
    struct store_shape due = codes_narrow(heal->codes, shape, segment->shape.k);
    return shape_equal(&segment->shape, &due);
}

static bool needs_reshaping(const struct outlook *outlook, const struct segment *segment)
{
    if (shape_equal(&segment->shape, &outlook->shape))
        return false;
    unsigned widest = place_widest(outlook->heal->members, segment);
    return widest > (plan_has_code(outlook->heal, &outlook->shape, segment) ? segment->shape.k : 0);
}

/* A move must leave the giver no emptier than the taker, or the two would trade it for ever. */
static bool plan_balance(struct outlook *outlook, const struct segment *segment,
                         struct segment *target)
{
    int64_t bytes = (int64_t)shard_file_bytes(segment);
    uint64_t unmoved = low_bits(segment_width(segment));

    for (int to; unmoved && (to = emptiest(outlook, ~segment_slots(segment), target)) >= 0;) {
        unsigned from = lowest_bit(unmoved);
        FOR_EACH_BIT (i, unmoved)
            if (fill(outlook, segment->slot[i], -bytes) >
                fill(outlook, segment->slot[from], -bytes))
                from = i;
        if (fill(outlook, segment->slot[from], -bytes) < fill(outlook, (unsigned)to, bytes))
            break;
        move(outlook, target, from, to);
        unmoved &= ~BIT(from);
    }
    return unmoved != low_bits(segment_width(segment));
}

static enum action plan_action(struct outlook *outlook, const struct segment *segment,
                               struct segment *target)
{
    enum action action =
        outlook->goals & GOAL_REPAIR ? plan_repair(outlook, segment, target) : ACTION_NONE;

    if (!action && (outlook->goals & GOAL_RESHAPE) && needs_reshaping(outlook, segment))
        action = ACTION_RESHAPE;
    if (!action && (outlook->goals & GOAL_BALANCE) &&
        !damage_all(damage_of(outlook->heal->members, segment)) &&
        plan_balance(outlook, segment, target))
        action = ACTION_SHARDS;
    return action;
}

enum action plan_segment(struct outlook *outlook, const struct meta_segment *row,
                         const struct segment *segment, struct segment *target)
{
    *target = *segment;
    if (!row->live)
        return ACTION_NONE; /* The next reaping deletes it. */
    enum action action = plan_action(outlook, segment, target);
    if (row->kind != META_SEGMENT_CHECKPOINT)
        return action;

    /* The root holds a checkpoint's encoding, so a new one takes the place of a rewritten one. */
    bool lost =
        survey_margin(outlook->heal, segment, damage_of(outlook->heal->members, segment)) < 0;
    return lost || action == ACTION_NARROW || action == ACTION_RESHAPE ? ACTION_CHECKPOINT : action;
}
