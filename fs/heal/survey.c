/* Adding up the damage that is known, in one walk over the segments. Status, repair, scrub and the
 * commands all judge the volume by this. It lists no node, and reads data only to tell which files
 * are lost. */
#include "fs/heal/survey.h"

#include "codec/piggyback.h"
#include "fs/base/map.h"
#include "fs/base/util.h"
#include "fs/format/codes.h"
#include "fs/format/layout.h"
#include "fs/format/shape.h"
#include "fs/heal/delay.h"
#include "fs/heal/engine.h"
#include "fs/heal/heal.h"
#include "fs/heal/private.h"
#include "fs/members/damage.h"
#include "fs/members/space.h"
#include "fs/members/view.h"
#include "fs/segment/fetch.h"
#include "fs/store/catalog.h"
#include "fs/store/parts.h"
#include "fs/store/rows.h"
#include "fs/store/store.h"
#include "meta/check.h"
#include "meta/segment.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define TRY_BYTES (1 * MIB) /* The longest read with which an extent is tried. */

struct walk {
    struct heal *heal;
    struct survey *survey;
    struct map *lost_inodes; /* NULL if they are not wanted. */

    /* The segment whose extents are being tried, or NULL if it has no layout, and those of its
     * shards that are bad or unverified. */
    const struct segment *segment;
    uint64_t bad_shards;
};

int survey_margin(struct heal *heal, const struct segment *segment, struct damage damage)
{
    pb_code *code;

    if (codes_get(heal->codes, &segment->shape, &code))
        return -1;
    return (int)pb_code_tolerance(code) - (int)bit_count(damage_all(damage));
}

/* A segment that lacks too many shards still has the bytes that lie on good ones, and those that
 * can be decoded around the damage. So the parts of the extent on bad shards are tried. */
static bool extent_is_lost(const struct walk *walk, const struct meta_extent *extent)
{
    const struct segment *segment = walk->segment;
    uint8_t *scratch = NULL;
    bool lost = !segment || extent->segment_start > segment->length ||
                extent->length > segment->length - extent->segment_start;

    for (uint64_t done = 0; done < extent->length && !lost;) {
        uint64_t start = extent->segment_start + done;
        struct pb_range range =
            fetch_first_range(segment, start, min_u64(extent->length - done, TRY_BYTES));
        if (walk->bad_shards & BIT(range.shard)) {
            scratch = mem_resize(scratch, range.length, 1);
            lost = fetch_bytes(walk->heal->segments, segment, start, range.length, scratch) != 0;
        }
        done += range.length;
    }
    free(scratch);
    return lost;
}

static int check_extent(void *arg, const struct meta_extent *extent)
{
    const struct walk *walk = arg;

    if (extent->ino && !map_get(walk->lost_inodes, extent->ino) && extent_is_lost(walk, extent))
        map_set(walk->lost_inodes, extent->ino, 1);
    return 0;
}

/* Note the files that have unreadable bytes in segment `id`. Its row may have been sealed, moved or
 * deleted since the walk read it, so it is read again. The pin keeps its shards from being deleted
 * while they are tried. */
static int find_lost_inodes(struct walk *walk, uint64_t id)
{
    struct heal *heal = walk->heal;
    struct segment segment;

    store_lock(heal->store);
    int err = catalog_get(heal->catalog, id, &segment);
    unsigned pin = catalog_pin(heal->catalog);
    store_unlock(heal->store);
    walk->segment = err ? NULL : &segment;
    struct damage damage = err ? (struct damage){0} : damage_of(heal->members, &segment);
    walk->bad_shards = damage_all(damage) | damage.unverified;
    err = engine_walk_extents(walk->heal, id, check_extent, walk);
    walk->segment = NULL;
    catalog_unpin(heal->catalog, pin);
    return err;
}

/* The walk saw no layout in this row. That is as it should be while the segment's bytes are in
 * memory, and it may have been sealed since. */
static bool row_is_unreadable(struct heal *heal, uint64_t id)
{
    struct meta_segment row;
    struct segment segment;
    bool unreadable = false;

    struct meta *meta = store_lock(heal->store);
    if (meta_segment_get(meta, id, &row) == 0 && row.live) {
        if (row.kind == META_SEGMENT_UNSEALED)
            unreadable = !store_holds_unsealed(heal->store, id);
        else
            unreadable = segment_from_row(&row, &segment) != 0;
    }
    store_unlock(heal->store);
    return unreadable;
}

static int count_row_without_layout(struct walk *walk, const struct meta_segment *row)
{
    if (row->kind != META_SEGMENT_UNSEALED)
        walk->survey->bad_layouts++;
    if (!row_is_unreadable(walk->heal, row->id))
        return 0;
    walk->survey->unreadable_rows++;
    return walk->lost_inodes ? find_lost_inodes(walk, row->id) : 0;
}

static int count_segment(void *arg, const struct meta_segment *row, const struct segment *segment)
{
    struct walk *walk = arg;
    struct survey *survey = walk->survey;
    struct heal *heal = walk->heal;

    survey->live_bytes += row->live;
    if (!segment)
        return count_row_without_layout(walk, row);
    survey->segments++;
    FOR_EACH_BIT (slot, segment_slots(segment))
        survey->used_bytes[slot] += shard_file_bytes(segment);
    if (!row->live)
        return 0;

    struct damage damage = damage_of(heal->members, segment);
    uint64_t bad = damage.missing | damage.damaged;
    int margin = survey_margin(heal, segment, damage);
    survey->away += bit_count(damage.away);
    survey->bad += bit_count(bad);
    if (bad && !delay_is_running(heal, CHORE_REPAIR, row->id))
        survey->rebuildable += bit_count(bad);
    FOR_EACH_BIT (i, bad)
        survey->bad_members |= BIT(segment->slot[i]);
    survey->unverified += bit_count(damage.unverified);
    survey->on_faulty += bit_count(damage.on_faulty);

    /* The tolerance that status shows must not rest on shards that are unverified or on faulty
     * members, though neither makes a segment lost. */
    int verified_margin = margin - (int)bit_count(damage.unverified);
    int known_margin = verified_margin - (int)bit_count(damage.on_faulty);
    if (margin >= 0 && verified_margin < 0)
        survey->uncertain++;
    if (known_margin < (int)survey->margin)
        survey->margin = known_margin < 0 ? 0 : (unsigned)known_margin;

    /* A checkpoint holds no file's bytes, and a new one can be taken. */
    if (margin >= 0 || row->kind == META_SEGMENT_CHECKPOINT)
        return 0;
    survey->doubtful++;
    return walk->lost_inodes ? find_lost_inodes(walk, row->id) : 0;
}

static int add_path(void *arg, const char *path)
{
    struct heal_paths *list = arg;

    list->paths = mem_grow(list->paths, list->count, sizeof *list->paths);
    list->paths[list->count++] = mem_printf("%s", path);
    return 0;
}

static int by_text(const void *a, const void *b)
{
    return strcmp(*(char *const *)a, *(char *const *)b);
}

void heal_paths_free(struct heal_paths *list)
{
    for (size_t i = 0; i < list->count; i++)
        free(list->paths[i]);
    free(list->paths);
    *list = (struct heal_paths){0};
}

int survey_take(struct heal *heal, struct survey *out, struct heal_paths *lost)
{
    struct map inodes = {0};
    struct map_entry entry;

    *out = (struct survey){.margin = STORE_MAX_NODES};
    if (lost)
        heal_paths_free(lost);
    struct walk walk = {.heal = heal, .survey = out, .lost_inodes = lost ? &inodes : NULL};
    int err = engine_walk(heal, 0, count_segment, &walk);

    size_t cursor = 0;
    while (!err && map_next(&inodes, &cursor, &entry)) {
        struct meta *meta = store_lock(heal->store);
        err = rows_result(heal->rows, meta_inode_paths(meta, entry.key, add_path, lost));
        store_unlock(heal->store);
    }
    if (lost && lost->count)
        qsort(lost->paths, lost->count, sizeof *lost->paths, by_text);
    map_clear(&inodes);
    return err;
}

/* The bytes of shards that each member in `slots` could hold, counting those that it has. Members
 * that share a disk share all that it would hold, whichever of them stay. */
static void room_after_moving(struct heal *heal, const struct survey *survey, uint64_t slots,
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
            total += spare[other] + (int64_t)survey->used_bytes[other];
            if (other != slot && (slots & BIT(other)))
                staying++;
        }
        room[slot] = total > 0 ? (uint64_t)(total / staying) : 0;
    }
    members_view_free(view);
}

int survey_fits(struct heal *heal, uint64_t slots, const struct store_shape *shape,
                uint64_t extra_bytes, bool *fits)
{
    uint64_t room[STORE_MAX_NODES] = {0};
    struct survey survey;

    int err = survey_take(heal, &survey, NULL);
    room_after_moving(heal, &survey, slots, room);
    /* The new node has no slot yet, and any that is not counted will do. */
    if (~slots)
        room[lowest_bit(~slots)] = extra_bytes;
    *fits = space_capacity(room, shape->k, shape->r) >= survey.live_bytes;
    return err;
}
