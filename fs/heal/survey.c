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

#define TRY_BYTES (1 * MIB)

struct walk {
    struct heal *heal;
    struct survey *survey;
    struct map *lost_inodes; /* NULL if they are not wanted. */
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

/* The row may have been sealed, moved or deleted since the walk read it. */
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

static bool row_is_unreadable(struct heal *heal, uint64_t id)
{
    struct meta_segment row;
    struct segment segment;

    bool unreadable = !meta_segment_get(store_lock(heal->store), id, &row) && row.live &&
                      (row.kind == META_SEGMENT_UNSEALED ? !store_holds_unsealed(heal->store, id)
                                                         : segment_from_row(&row, &segment) != 0);
    store_unlock(heal->store);
    return unreadable;
}

static int count_segment(void *arg, const struct meta_segment *row, const struct segment *segment)
{
    struct walk *walk = arg;
    struct survey *survey = walk->survey;
    struct heal *heal = walk->heal;

    survey->live_bytes += row->live;
    if (!segment) {
        bool unreadable = row_is_unreadable(heal, row->id);
        survey->unreadable_rows += unreadable;
        survey->bad_layouts += row->kind != META_SEGMENT_UNSEALED;
        return unreadable && walk->lost_inodes ? find_lost_inodes(walk, row->id) : 0;
    }
    survey->segments++;
    FOR_EACH_BIT (id, segment_slots(segment))
        survey->used_bytes[id] += shard_file_bytes(segment);
    if (!row->live)
        return 0;

    struct damage damage = damage_of(heal->members, segment);
    uint64_t bad = damage.missing | damage.damaged;
    int margin = survey_margin(heal, segment, damage);
    survey->away += bit_count(damage.away);
    survey->bad += bit_count(bad);
    survey->mendable +=
        bad && !delay_is_running(walk->heal, CHORE_REPAIR, row->id) ? bit_count(bad) : 0;
    FOR_EACH_BIT (i, bad)
        survey->bad_members |= BIT(segment->slot[i]);
    survey->unverified += bit_count(damage.unverified);
    survey->on_faulty += bit_count(damage.on_faulty);
    int verified_margin = margin - (int)bit_count(damage.unverified);
    int known_margin = verified_margin - (int)bit_count(damage.on_faulty);
    if (margin >= 0 && verified_margin < 0)
        survey->uncertain++;
    if (known_margin < (int)survey->margin)
        survey->margin = known_margin < 0 ? 0 : (unsigned)known_margin;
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
    int err = engine_walk(heal, 0, count_segment,
                          &(struct walk){heal, out, .lost_inodes = lost ? &inodes : NULL});
    for (size_t cursor = 0; !err && map_next(&inodes, &cursor, &entry);) {
        err = rows_result(heal->rows,
                          meta_inode_paths(store_lock(heal->store), entry.key, add_path, lost));
        store_unlock(heal->store);
    }
    if (lost && lost->count)
        qsort(lost->paths, lost->count, sizeof *lost->paths, by_text);
    map_clear(&inodes);
    return err;
}

/* Members that share a disk share all that it would hold, whichever of them stay. */
static void room_after_moving(struct heal *heal, const struct survey *survey, uint64_t slots,
                              uint64_t room[STORE_MAX_NODES])
{
    int64_t spare[STORE_MAX_NODES];

    space_spare(heal->members, spare);
    struct members_view *view = members_describe(heal->members);
    FOR_EACH_BIT (id, slots & view->sets.up) {
        int64_t total = 0, staying = 1;
        FOR_EACH_BIT (other, view->sets.up) {
            if (view->in_slot[other].disk != view->in_slot[id].disk)
                continue;
            total += spare[other] + (int64_t)survey->used_bytes[other];
            staying += other != id && (slots & BIT(other));
        }
        room[id] = total > 0 ? (uint64_t)(total / staying) : 0;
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
    if (~slots)
        room[lowest_bit(~slots)] = extra_bytes;
    *fits = space_capacity(room, shape->k, shape->r) >= survey.live_bytes;
    return err;
}
