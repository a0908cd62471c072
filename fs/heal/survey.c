#include "fs/heal/survey.h"

#include "fs/store/fetch.h"
#include "fs/store/segments.h"
#include "fs/store/shape.h"
#include "fs/store/space.h"
#include "fs/store/unsealed.h"
#include "meta/check.h"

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

int survey_margin(struct store *store, const struct segment *segment, struct damage damage)
{
    pb_code *code;

    if (shape_code(store, &segment->shape, &code))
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
            lost = fetch_bytes(walk->heal->store, segment, start, range.length, scratch) != 0;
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
    struct store *store = walk->heal->store;
    struct segment segment;

    store_lock(store);
    int err = segments_get(store, id, &segment);
    unsigned pin = segments_pin(store);
    store_unlock(store);
    walk->segment = err ? NULL : &segment;
    struct damage damage = err ? (struct damage){0} : damage_of(store, &segment);
    walk->bad_shards = damage_all(damage) | damage.unverified;
    err = engine_walk_extents(walk->heal, id, check_extent, walk);
    walk->segment = NULL;
    segments_unpin(store, pin);
    return err;
}

static bool row_is_unreadable(struct store *store, uint64_t id)
{
    struct meta_segment row;
    struct segment segment;

    bool unreadable = !meta_segment_get(store_lock(store), id, &row) && row.live &&
                      (row.kind == META_SEGMENT_UNSEALED ? !unsealed_find(store, id)
                                                         : segment_from_row(&row, &segment) != 0);
    store_unlock(store);
    return unreadable;
}

static int count_segment(void *arg, const struct meta_segment *row, const struct segment *segment)
{
    struct walk *walk = arg;
    struct survey *survey = walk->survey;
    struct store *store = walk->heal->store;

    survey->live_bytes += row->live;
    if (!segment) {
        bool unreadable = row_is_unreadable(store, row->id);
        survey->unreadable_rows += unreadable;
        survey->bad_layouts += row->kind != META_SEGMENT_UNSEALED;
        return unreadable && walk->lost_inodes ? find_lost_inodes(walk, row->id) : 0;
    }
    survey->segments++;
    FOR_EACH_BIT (id, segment_nodes(segment))
        survey->used_bytes[id] += shard_file_bytes(segment);
    if (!row->live)
        return 0;

    struct damage damage = damage_of(store, segment);
    uint64_t bad = damage.missing | damage.damaged;
    int margin = survey_margin(store, segment, damage);
    survey->away += bit_count(damage.away);
    survey->bad += bit_count(bad);
    survey->mendable +=
        bad && !delay_is_running(walk->heal, CHORE_REPAIR, row->id) ? bit_count(bad) : 0;
    FOR_EACH_BIT (i, bad)
        survey->bad_members |= BIT(segment->node[i]);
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
    struct store *store = heal->store;
    struct map inodes = {0};
    struct map_entry entry;

    *out = (struct survey){.margin = STORE_MAX_NODES};
    if (lost)
        heal_paths_free(lost);
    int err = engine_walk(heal, 0, count_segment,
                          &(struct walk){heal, out, .lost_inodes = lost ? &inodes : NULL});
    for (size_t cursor = 0; !err && map_next(&inodes, &cursor, &entry);) {
        err = volume_meta_result(store,
                                 meta_inode_paths(store_lock(store), entry.key, add_path, lost));
        store_unlock(store);
    }
    if (lost && lost->count)
        qsort(lost->paths, lost->count, sizeof *lost->paths, by_text);
    map_clear(&inodes);
    return err;
}

/* Members that share a disk share all that it would hold, whichever of them stay. */
static void room_after_moving(struct store *store, const struct survey *survey, uint64_t members,
                              uint64_t room[STORE_MAX_NODES])
{
    int64_t spare[STORE_MAX_NODES];

    space_spare(store, spare);
    mutex_lock(&store->state);
    FOR_EACH_BIT (id, members & store->up) {
        int64_t total = 0, staying = 1;
        FOR_EACH_BIT (other, store->up) {
            if (store->members[other].disk != store->members[id].disk)
                continue;
            total += spare[other] + (int64_t)survey->used_bytes[other];
            staying += other != id && (members & BIT(other));
        }
        room[id] = total > 0 ? (uint64_t)(total / staying) : 0;
    }
    mutex_unlock(&store->state);
}

int survey_fits(struct heal *heal, uint64_t members, const struct store_shape *shape,
                uint64_t extra_bytes, bool *fits)
{
    uint64_t room[STORE_MAX_NODES] = {0};
    struct survey survey;

    int err = survey_take(heal, &survey, NULL);
    room_after_moving(heal->store, &survey, members, room);
    if (~members)
        room[__builtin_ctzll(~members)] = extra_bytes;
    *fits = space_capacity(room, shape->k, shape->r) >= survey.live_bytes;
    return err;
}
