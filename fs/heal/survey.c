/* Adding up the damage that is known. Status, repair, scrub and the commands all judge the volume
 * by this. It lists no node, and reads data only to tell which files are lost.
 *
 * The members' states are taken first, then the bad shards, and then the census. So a member counts
 * as listed only together with all that its listing has found. */
#include "fs/heal/survey.h"

#include "codec/piggyback.h"
#include "fs/base/util.h"
#include "fs/format/codes.h"
#include "fs/format/layout.h"
#include "fs/format/shape.h"
#include "fs/heal/delay.h"
#include "fs/heal/heal.h"
#include "fs/heal/lost.h"
#include "fs/heal/private.h"
#include "fs/heal/walk.h"
#include "fs/members/damage.h"
#include "fs/members/space.h"
#include "fs/members/view.h"
#include "fs/segment/plain.h"
#include "fs/store/census.h"
#include "fs/store/parts.h"
#include "fs/store/store.h"
#include "meta/segment.h"

#include <string.h>

#define FEW_BAD_SHARDS 2000 /* Their rows can be read in some milliseconds. */
#define FEW_IN_TESTS 3      /* With assume_large. */

struct count {
    struct heal *heal;
    struct survey *survey;
    struct id_set *lost; /* NULL if they are not wanted. */
    struct damage_outline outline;

    /* A class's count goes down for each of its rows that is read. */
    struct census_view census;
    uint64_t taken_as_bad; /* The members whose shards all lower the margin, in a quick survey. */
};

static int margin_of(struct heal *heal, const struct store_shape *shape, uint64_t bad_shards)
{
    pb_code *code;

    if (codes_get(heal->codes, shape, &code))
        return -1;
    return (int)pb_code_tolerance(code) - (int)bit_count(bad_shards);
}

int survey_margin(struct heal *heal, const struct segment *segment, struct damage damage)
{
    return margin_of(heal, &segment->shape, damage_all(damage));
}

/* The walk saw no layout in this row. That is as it should be while the segment's bytes are in
 * memory, and it may have been sealed since. */
static bool row_is_unreadable(struct heal *heal, uint64_t id)
{
    struct meta_segment row;
    struct segment segment;
    bool unreadable = false;

    struct meta *meta = store_lock_to_read(heal->store);
    if (meta_segment_get(meta, id, &row) == 0 && row.live) {
        if (row.kind == META_SEGMENT_UNSEALED)
            unreadable = !store_holds_unsealed(heal->store, id);
        else
            unreadable = segment_from_row(&row, &segment) != 0;
    }
    store_unlock(heal->store);
    return unreadable;
}

static int count_row_without_layout(struct count *count, const struct meta_segment *row)
{
    if (row->kind != META_SEGMENT_UNSEALED)
        count->survey->bad_layouts++;
    if (!row_is_unreadable(count->heal, row->id))
        return 0;
    count->survey->unreadable_rows++;
    return count->lost ? lost_find_inodes(count->heal, row->id, count->lost) : 0;
}

/* Count `segments` that are in use, and each have that damage and that margin. Returns whether they
 * are doubtful. */
static bool count_damage(struct survey *survey, enum meta_segment_kind kind, struct damage damage,
                         int margin, uint64_t segments)
{
    survey->away += segments * bit_count(damage.away);
    survey->unverified += segments * bit_count(damage.unverified);
    survey->on_faulty += segments * bit_count(damage.on_faulty);

    /* The tolerance that status shows must not rest on shards that are unverified or on faulty
     * members, though neither makes a segment lost. */
    int verified_margin = margin - (int)bit_count(damage.unverified);
    int known_margin = verified_margin - (int)bit_count(damage.on_faulty);
    if (margin >= 0 && verified_margin < 0)
        survey->uncertain += segments;
    if (known_margin < (int)survey->margin)
        survey->margin = known_margin < 0 ? 0 : (unsigned)known_margin;

    /* A checkpoint holds no file's bytes, and a new one can be taken. */
    if (margin >= 0 || kind == META_SEGMENT_CHECKPOINT)
        return false;
    survey->doubtful += segments;
    return true;
}

static int count_row(void *arg, const struct meta_segment *row, const struct segment *segment)
{
    struct count *count = arg;
    struct survey *survey = count->survey;
    struct heal *heal = count->heal;

    struct census_class *class = census_view_find(&count->census, row, segment);
    if (class && class->count)
        class->count--;
    if (!segment)
        return count_row_without_layout(count, row);
    if (!row->live)
        return 0;

    struct damage damage = damage_of(heal->members, segment);
    uint64_t bad = damage.missing | damage.damaged;
    survey->bad += bit_count(bad);
    if (bad && !delay_is_running(heal, CHORE_REPAIR, row->id))
        survey->rebuildable += bit_count(bad);
    FOR_EACH_BIT (i, bad)
        survey->bad_members |= BIT(segment->slot[i]);
    bool doubtful =
        count_damage(survey, row->kind, damage, survey_margin(heal, segment, damage), 1);
    int lost = framing_is_verbatim(&segment->framing) ? 0 : lost_to_bad_frame(heal, row->id);
    if (lost < 0)
        return lost;
    if (lost) {
        survey->with_bad_frames++;
        doubtful = true;
    }
    return doubtful && count->lost ? lost_find_inodes(heal, row->id, count->lost) : 0;
}

static int count_row_and_bytes(void *arg, const struct meta_segment *row,
                               const struct segment *segment)
{
    struct survey *survey = ((struct count *)arg)->survey;

    survey->stored_bytes += segment ? segment_live_stored_bytes(row, segment) : row->live;
    if (segment) {
        survey->segments++;
        FOR_EACH_BIT (slot, segment_slots(segment))
            survey->used_bytes[slot] += shard_file_bytes(segment);
    }
    return count_row(arg, row, segment);
}

/* What each segment of the class lacks, by member and not by shard. */
static struct damage damage_of_class(const struct count *count, const struct census_class *class)
{
    struct damage members = count->outline.slots;
    uint64_t sound = class->slots & ~count->taken_as_bad;

    return (struct damage){.away = class->slots & members.away,
                           .missing = class->slots & count->taken_as_bad,
                           .unverified = sound & members.unverified,
                           .on_faulty = sound & members.on_faulty};
}

static int margin_of_class(const struct count *count, const struct census_class *class)
{
    return margin_of(count->heal, &class->shape, damage_all(damage_of_class(count, class)));
}

/* Whether its segments differ in ways that only their rows can tell. */
static bool needs_its_rows(const struct count *count, const struct census_class *class)
{
    struct damage members = count->outline.slots;
    uint64_t slots = census_view_slots(&count->census, class);

    if (class->kind == META_SEGMENT_UNSEALED)
        return false; /* Those are found by their kind. */
    if (!class->shape.k)
        return true;
    if (!class->in_use)
        return false;
    if (slots & count->outline.unlistable)
        return true;
    if (!class->slots && (slots & (members.away | members.unverified | members.on_faulty)))
        return true;
    return count->lost && class->kind == META_SEGMENT_DATA && margin_of_class(count, class) < 0;
}

static void describe_census(struct count *count)
{
    census_view_free(&count->census);
    walk_copy_census(count->heal, &count->census);
}

/* Take every shard of a member that has bad ones as bad, if all segments survive even that. */
static bool judge_by_members(struct count *count)
{
    bool in_test = store_options(count->heal->store)->assume_large;

    if (count->outline.bad_shards <= (in_test ? FEW_IN_TESTS : FEW_BAD_SHARDS))
        return false;
    describe_census(count);
    count->taken_as_bad = count->outline.with_bad_shards;
    for (size_t i = 0; i < count->census.count && count->taken_as_bad; i++) {
        const struct census_class *class = &count->census.classes[i];

        if (class->kind == META_SEGMENT_UNSEALED || !class->in_use)
            continue;
        if (!class->slots || needs_its_rows(count, class) || margin_of_class(count, class) < 0)
            count->taken_as_bad = 0;
    }
    if (!count->taken_as_bad)
        return false;

    count->survey->bad = count->outline.bad_shards;
    count->survey->bad_members = count->taken_as_bad;
    count->survey->rebuildable =
        sub_or_0(count->survey->bad, delay_count(count->heal, CHORE_REPAIR));
    return true;
}

static int count_by_class(struct count *count, struct id_ranges *one_by_one)
{
    struct census_view *census = &count->census;
    struct survey *survey = count->survey;

    survey->segments = census->totals.sealed;
    survey->stored_bytes = census->totals.stored_bytes;
    memcpy(survey->used_bytes, census->totals.used_bytes, sizeof survey->used_bytes);

    for (size_t i = 0; i < census->count; i++) {
        struct census_class *class = &census->classes[i];

        if (needs_its_rows(count, class)) {
            id_ranges_add(one_by_one, class->ids.first, class->ids.last);
            class->count = 0;
        }
    }
    plain_find_bad_frames(count->heal->segments, one_by_one);
    int err = walk_add_kind(count->heal, META_SEGMENT_UNSEALED, one_by_one);
    if (!err)
        err = walk_ranges(count->heal, one_by_one, 0, count_row, count);

    for (size_t i = 0; i < census->count; i++) {
        const struct census_class *class = &census->classes[i];

        if (class->count && class->in_use && class->shape.k)
            count_damage(survey, class->kind, damage_of_class(count, class),
                         margin_of_class(count, class), class->count);
    }
    return err;
}

int survey_take(struct heal *heal, enum survey_way way, struct survey *out, struct id_set *lost)
{
    struct count count = {
        .heal = heal, .survey = out, .lost = lost, .outline = damage_outline(heal->members)};
    struct id_ranges one_by_one = {0};
    int err;

    *out = (struct survey){.margin = STORE_MAX_NODES};
    if (way == SURVEY_EXACT || (way == SURVEY_QUICK && !judge_by_members(&count))) {
        damage_find_segments(heal->members, &one_by_one);
        describe_census(&count);
    }
    if (way == SURVEY_EVERY_ROW || count.census.doubted) {
        *out = (struct survey){.margin = STORE_MAX_NODES};
        err = walk_segments(heal, 0, count_row_and_bytes, &count);
    } else {
        err = count_by_class(&count, &one_by_one);
    }
    id_ranges_clear(&one_by_one);
    census_view_free(&count.census);
    return err;
}

int survey_for_findings(struct heal *heal, struct survey *out, struct heal_paths *lost)
{
    struct id_set inodes = {0};

    int err = survey_take(heal, SURVEY_EVERY_ROW, out, lost ? &inodes : NULL);
    if (!err && lost)
        err = lost_name_files(heal, &inodes, SIZE_MAX, lost);
    id_set_clear(&inodes);
    return err;
}

/* The bytes of shards that each member in `slots` could hold, counting those that it has. Members
 * that share a disk share all that it would hold, whichever of them stay. */
static void room_after_moving(struct heal *heal, const struct census_totals *totals, uint64_t slots,
                              uint64_t room[STORE_MAX_NODES])
{
    int64_t spare[STORE_MAX_NODES];

    space_spare(heal->members, spare);
    struct members_view *view = members_describe(heal->members);
    FOR_EACH_BIT (slot, slots & view->sets.up) {
        int64_t total = 0, staying = 1;
        FOR_EACH_BIT (other, view->sets.up) {
            if (view->in_slot[other].disk != view->in_slot[slot].disk)
                continue;
            total += spare[other] + (int64_t)totals->used_bytes[other];
            if (other != slot && (slots & BIT(other)))
                staying++;
        }
        room[slot] = total > 0 ? (uint64_t)(total / staying) : 0;
    }
    members_view_free(view);
}

bool survey_fits(struct heal *heal, uint64_t slots, const struct store_shape *shape,
                 uint64_t extra_bytes)
{
    uint64_t room[STORE_MAX_NODES] = {0};

    store_lock_to_read(heal->store);
    struct census_totals totals = *census_totals(heal->census);
    store_unlock(heal->store);
    room_after_moving(heal, &totals, slots, room);
    /* The new node has no slot yet, and any that is not counted will do. */
    if (~slots)
        room[lowest_bit(~slots)] = extra_bytes;
    return space_capacity(room, shape->k, shape->r) >= totals.stored_bytes;
}
