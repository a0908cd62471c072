/* Deciding what a segment needs, and which member each shard goes to. A pass asks before it acts,
 * and status and the commands ask in order to count what is left. Nothing is changed here but the
 * outlook. */
#include "fs/heal/plan.h"

#include "fs/base/util.h"
#include "fs/format/codes.h"
#include "fs/format/layout.h"
#include "fs/format/shape.h"
#include "fs/heal/heal.h"
#include "fs/heal/private.h"
#include "fs/heal/survey.h"
#include "fs/heal/walk.h"
#include "fs/members/damage.h"
#include "fs/members/place.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/members/view.h"
#include "fs/segment/plain.h"
#include "fs/store/rows.h"
#include "fs/store/store.h"
#include "meta/meta.h"
#include "meta/segment.h"

uint64_t plan_overdue(struct heal *heal)
{
    uint64_t after_ms = heal->options.spare_after_s * UINT64_C(1000);

    return after_ms ? members_down_for(heal->members, after_ms) : 0;
}

uint64_t plan_leaving(struct heal *heal)
{
    struct member_sets sets = members_sets(heal->members);
    struct store_shape shape = members_shape(heal->members);
    uint64_t overdue = plan_overdue(heal) | (sets.failing & ~sets.usable);

    if (overdue && survey_fits(heal, sets.usable, &shape, 0))
        return sets.draining | overdue;
    return sets.draining;
}

int plan_outlook(struct heal *heal, unsigned goals, uint64_t leaving, struct outlook *out)
{
    int err = 0;

    *out = (struct outlook){.heal = heal, .goals = goals, .leaving = leaving};
    out->sets = members_sets(heal->members);
    out->shape = members_shape(heal->members);
    out->unlistable = damage_outline(heal->members).unlistable;
    space_spare(heal->members, out->spare);
    struct members_view *view = members_describe(heal->members);
    for (unsigned slot = 0; slot < STORE_MAX_NODES; slot++)
        out->successor[slot] = view->sets.all & BIT(slot) ? view->in_slot[slot].successor : -1;
    members_view_free(view);

    struct meta *meta = store_lock_to_read(heal->store);
    FOR_EACH_BIT (slot, out->sets.all) {
        uint64_t used = 0;
        if (!err)
            err = rows_result(heal->rows, meta_node_used(meta, slot, &used));
        out->used[slot] = (int64_t)used;
    }
    store_unlock(heal->store);
    return err;
}

/* How full a member would be with `bytes` more, where 1 is full. */
static double fullness(const struct outlook *outlook, unsigned slot, int64_t bytes)
{
    double size = (double)(outlook->used[slot] + outlook->spare[slot]);
    return size > 0 ? (double)(outlook->used[slot] + bytes) / size : 1;
}

/* The emptiest of the candidates that can take a shard of the segment and has none, or -1. */
static int emptiest_member(const struct outlook *outlook, uint64_t candidates,
                           const struct segment *target)
{
    int64_t bytes = (int64_t)shard_file_bytes(target);
    int best = -1;

    candidates &= ~members_unlistable(outlook->heal->members, target->id);
    FOR_EACH_BIT (slot, candidates & outlook->sets.usable & ~segment_slots(target))
        if (outlook->spare[slot] >= bytes &&
            (best < 0 || fullness(outlook, slot, bytes) < fullness(outlook, (unsigned)best, bytes)))
            best = (int)slot;
    return best;
}

/* Give shard `index` to member `to`, and count its bytes there, so that the next shards of the
 * batch are not all sent to the same member. */
static void plan_move(struct outlook *outlook, struct segment *target, unsigned index, int to)
{
    int64_t bytes = (int64_t)shard_file_bytes(target);

    outlook->used[target->slot[index]] -= bytes;
    outlook->spare[target->slot[index]] += bytes;
    outlook->used[to] += bytes;
    outlook->spare[to] -= bytes;
    target->slot[index] = (uint8_t)to;
}

/* Where a shard that cannot stay in `slot` goes: to that member's replacement if possible, or else
 * to the emptiest member. -1 if none can take it. */
static int choose_destination(const struct outlook *outlook, const struct segment *segment,
                              const struct segment *target, unsigned slot)
{
    /* Never onto a member that another shard is leaving: that move may fail. */
    uint64_t outside = ~segment_slots(segment);
    int successor = outlook->successor[slot];

    if (successor >= 0 && emptiest_member(outlook, outside & BIT(successor), target) >= 0)
        return successor;
    return emptiest_member(outlook, outside, target);
}

/* A bad shard is rebuilt where it is, unless its member cannot take it. The shards of leaving
 * members move, bad or not. */
static enum action plan_repair(struct outlook *outlook, const struct segment *segment,
                               struct segment *target)
{
    struct damage damage = damage_of(outlook->heal->members, segment);
    uint64_t bad = damage.missing | damage.damaged;
    uint64_t unlistable = members_unlistable(outlook->heal->members, segment->id);
    bool moves = false;
    bool stranded = false; /* A shard has to leave, and has nowhere to go. */

    FOR_EACH_BIT (i, low_bits(segment_width(segment))) {
        unsigned slot = segment->slot[i];
        bool leaves = (outlook->leaving | unlistable | ~outlook->sets.all) & BIT(slot);
        bool lacks_room = outlook->spare[slot] < 0 && (damage.missing & BIT(i));
        bool works = outlook->sets.working & BIT(slot);
        bool rebuild_elsewhere = (bad & BIT(i)) && (!works || lacks_room);
        if (!leaves && !rebuild_elsewhere)
            continue;

        int to = choose_destination(outlook, segment, target, slot);
        if (to >= 0) {
            plan_move(outlook, target, i, to);
            moves = true;
            continue;
        }
        if (leaves)
            stranded = true;
        if ((unlistable | outlook->sets.unwritable) & BIT(slot))
            bad &= ~BIT(i); /* It cannot be rebuilt where it is either. */
    }

    /* A narrower segment keeps all r parities, so it needs more than r members. */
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

    /* A segment in the right code is rewritten only to widen it, and another at any width. */
    if (plan_has_code(outlook->heal, &outlook->shape, segment))
        return widest > segment->shape.k;
    return widest > 0;
}

bool plan_needs_recompressing(const struct meta_segment *row, const struct segment *segment,
                              unsigned level)
{
    const struct framing *framing = &segment->framing;

    if (row->kind != META_SEGMENT_DATA || !row->live)
        return false;
    if (framing->has_table)
        return framing->level != level;

    /* Level 1 decides which frames are compressed, so where one level gained nothing, none does. */
    return level > 0 && framing->method == COMPRESSION_NONE;
}

/* Move shards from the segment's fullest members to the emptiest others, and return whether any
 * moves. A move must leave the giver no emptier than the taker, or the two would trade it for ever.
 */
static bool plan_balance(struct outlook *outlook, const struct segment *segment,
                         struct segment *target)
{
    int64_t bytes = (int64_t)shard_file_bytes(segment);
    uint64_t unmoved = low_bits(segment_width(segment));

    while (unmoved) {
        int to = emptiest_member(outlook, ~segment_slots(segment), target);
        if (to < 0)
            break;
        unsigned from = lowest_bit(unmoved);
        FOR_EACH_BIT (i, unmoved)
            if (fullness(outlook, segment->slot[i], -bytes) >
                fullness(outlook, segment->slot[from], -bytes))
                from = i;
        if (fullness(outlook, segment->slot[from], -bytes) < fullness(outlook, (unsigned)to, bytes))
            break;
        plan_move(outlook, target, from, to);
        unmoved &= ~BIT(from);
    }
    return unmoved != low_bits(segment_width(segment));
}

/* The first of the goals that has work for the segment decides. */
static enum action plan_action(struct outlook *outlook, const struct segment *segment,
                               struct segment *target)
{
    enum action action = ACTION_NONE;

    if (outlook->goals & GOAL_REPAIR)
        action = plan_repair(outlook, segment, target);

    if (action == ACTION_NONE && (outlook->goals & GOAL_RESHAPE) &&
        needs_reshaping(outlook, segment))
        action = ACTION_RESHAPE;
    if (action == ACTION_NONE && (outlook->goals & GOAL_BALANCE) &&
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
        return ACTION_NONE; /* The next collection deletes it. */
    enum action action = plan_action(outlook, segment, target);
    if (action == ACTION_NONE && (outlook->goals & GOAL_RECOMPRESS) &&
        plan_needs_recompressing(row, segment, plain_level(outlook->heal->segments)))
        return ACTION_RECOMPRESS;
    if (row->kind != META_SEGMENT_CHECKPOINT)
        return action;

    /* The root holds a checkpoint's encoding, so a new one takes the place of a rewritten one. */
    bool lost =
        survey_margin(outlook->heal, segment, damage_of(outlook->heal->members, segment)) < 0;
    if (lost || action == ACTION_NARROW || action == ACTION_RESHAPE)
        return ACTION_CHECKPOINT;
    return action;
}

bool plan_concerns_class(const struct outlook *outlook, const struct census_view *census,
                         const struct census_class *class)
{
    uint64_t slots = census_view_slots(census, class);

    if (!class->in_use || !class->shape.k)
        return false;
    if ((outlook->goals & GOAL_REPAIR) &&
        (slots & (outlook->leaving | outlook->unlistable | ~outlook->sets.all)))
        return true;
    if ((outlook->goals & GOAL_RECOMPRESS) && class->kind == META_SEGMENT_DATA)
        return true;
    if ((outlook->goals & GOAL_BALANCE) && (outlook->sets.usable & ~class->slots))
        return true;
    if (!(outlook->goals & GOAL_RESHAPE) || shape_equal(&class->shape, &outlook->shape))
        return false;

    /* If there is no room to reshape the shortest of segments, there is none for any. */
    struct segment shortest = {.id = class->ids.first, .length = 1, .shape = class->shape};
    return outlook->unlistable || needs_reshaping(outlook, &shortest);
}

int plan_find_segments(const struct outlook *outlook, struct id_ranges *out)
{
    struct heal *heal = outlook->heal;
    struct census_view census;

    if (outlook->goals & GOAL_REPAIR)
        damage_find_segments(heal->members, out);
    walk_copy_census(heal, &census);
    for (size_t i = 0; i < census.count; i++)
        if (plan_concerns_class(outlook, &census, &census.classes[i]))
            id_ranges_add(out, census.classes[i].ids.first, census.classes[i].ids.last);
    if (census.doubted)
        id_ranges_add(out, 0, UINT64_MAX);
    census_view_free(&census);

    /* A checkpoint that lacks too many shards needs a new one, whatever the goals. */
    return walk_add_kind(heal, META_SEGMENT_CHECKPOINT, out);
}
