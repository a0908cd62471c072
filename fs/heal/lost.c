/* With too many nodes away, every file of a volume may be lost. So only their inode numbers are
 * gathered, and those are turned into paths a batch at a time. */
#include "fs/heal/lost.h"

#include "codec/piggyback.h"
#include "fs/base/util.h"
#include "fs/format/codes.h"
#include "fs/format/layout.h"
#include "fs/heal/private.h"
#include "fs/heal/walk.h"
#include "fs/members/damage.h"
#include "fs/segment/fetch.h"
#include "fs/segment/plain.h"
#include "fs/store/catalog.h"
#include "fs/store/rows.h"
#include "fs/store/store.h"
#include "meta/dirent.h"
#include "meta/extent.h"
#include "meta/snapshot.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define TRY_BYTES (1 * MIB) /* The longest read with which an extent is tried. */
#define INODES_AT_ONCE 128  /* In one hold of the lock. */

struct trial {
    struct heal *heal;
    struct id_set *inodes;
    const struct segment *segment; /* NULL if it has no layout. */
    struct frame_table table;
    bool has_bad_frame;       /* Sound shards are then no proof that bytes can be read. */
    uint64_t bad_shards;      /* Or unverified ones. */
    uint64_t hopeless_shards; /* No byte of these can be had, so they need no trying. */
};

/* The shards that it takes to read a run of plain bytes. */
static uint64_t shards_under(const struct trial *trial, struct byte_run plain)
{
    struct byte_run stored = framing_stored_run(&trial->segment->framing, &trial->table, plain);
    uint64_t payload = shard_payload_bytes(trial->segment);
    unsigned first = (unsigned)(stored.start / payload);
    unsigned last = (unsigned)((stored.start + stored.len - 1) / payload);

    return low_bits(last + 1) & ~low_bits(first);
}

/* A segment that lacks too many shards still has the bytes that lie on good ones, and those that
 * can be decoded around the damage. So the parts of the extent on bad shards are tried. */
static bool extent_is_lost(const struct trial *trial, const struct meta_extent *extent)
{
    const struct segment *segment = trial->segment;
    uint64_t length = segment ? segment_plain_length(segment) : 0;
    uint8_t *scratch = NULL;
    bool lost = !segment || extent->segment_start > length ||
                extent->length > length - extent->segment_start;

    for (uint64_t done = 0; done < extent->length && !lost;) {
        struct byte_run part = {extent->segment_start + done,
                                min_u64(extent->length - done, TRY_BYTES)};
        uint64_t shards = shards_under(trial, part);

        if (trial->hopeless_shards & shards) {
            lost = true;
        } else if ((trial->bad_shards & shards) || trial->has_bad_frame) {
            scratch = mem_resize(scratch, part.len, 1);
            struct plain_run run = {part.start, part.len, scratch};
            lost = plain_fetch(trial->heal->segments, segment, &trial->table, &run, 1,
                               fetch_bytes) != 0;
        }
        done += part.len;
    }
    free(scratch);
    return lost;
}

static int check_extent(void *arg, const struct meta_extent *extent)
{
    const struct trial *trial = arg;
    struct heal *heal = trial->heal;
    uint64_t holder;

    if (id_set_has(trial->inodes, extent->ino) || !extent_is_lost(trial, extent))
        return 0;
    int err = meta_extent_holder(store_lock_to_read(heal->store), extent, &holder);
    err = rows_result(heal->rows, err);
    store_unlock(heal->store);
    if (!err)
        id_set_add(trial->inodes, holder);
    return err == -ENOENT ? 0 : err;
}

/* Where any k shards give the data, fewer give nothing of the others. Other codes may. */
static uint64_t find_hopeless(struct heal *heal, const struct segment *segment, uint64_t away)
{
    pb_code *code;

    if (bit_count(away) <= segment->shape.r || codes_get(heal->codes, &segment->shape, &code))
        return 0;
    return pb_code_tolerance(code) == segment->shape.r ? away : 0;
}

/* The row may have been sealed, moved or deleted since the caller read it, so it is read again. The
 * pin keeps its shards from being deleted while they are tried. */
int lost_find_inodes(struct heal *heal, uint64_t id, struct id_set *inodes)
{
    struct trial trial = {.heal = heal, .inodes = inodes};
    struct segment segment;

    store_lock(heal->store);
    int err = catalog_get_with_table(heal->catalog, id, &segment, &trial.table);
    unsigned pin = catalog_pin(heal->catalog);
    store_unlock(heal->store);
    if (!err) {
        struct damage damage = damage_of(heal->members, &segment);
        trial.segment = &segment;
        trial.has_bad_frame = plain_has_bad_frame(heal->segments, id);
        trial.bad_shards = damage_all(damage) | damage.unverified;
        trial.hopeless_shards = find_hopeless(heal, &segment, damage.away);
    }
    err = walk_extents(heal, id, check_extent, &trial);
    catalog_unpin(heal->catalog, pin);
    return err;
}

int lost_to_bad_frame(struct heal *heal, uint64_t id)
{
    struct id_set inodes = {0};

    if (!plain_has_bad_frame(heal->segments, id))
        return 0;
    int err = lost_find_inodes(heal, id, &inodes);
    bool any = inodes.count > 0;
    id_set_clear(&inodes);
    if (err)
        return err;
    return any ? 1 : 0;
}

struct naming {
    struct heal_paths *list;
    const char *snapshot; /* NULL in the live tree. */
};

static int add_path(void *arg, const char *path)
{
    const struct naming *naming = arg;
    struct heal_paths *list = naming->list;

    list->paths = mem_grow(list->paths, list->count, sizeof *list->paths);
    if (naming->snapshot)
        list->paths[list->count++] =
            mem_printf("/" META_SNAPSHOTS_NAME "/%s%s", naming->snapshot, path);
    else
        list->paths[list->count++] = mem_printf("%s", path);
    return 0;
}

/* A file is named once: in the live tree if it is lost there, and otherwise in the newest snapshot
 * in which it is. Sets *out to the snapshot of `ino`, or returns -ENOENT if it is not that one. */
static int find_snapshot_to_name(struct meta *meta, const struct id_set *inodes, uint64_t ino,
                                 struct meta_snapshot *out)
{
    uint64_t view = meta_view_of(meta, ino), live_ino = meta_live_ino(ino), limit = UINT64_MAX;

    if (id_set_has(inodes, live_ino))
        return -ENOENT;
    for (;;) {
        int err = meta_snapshot_before(meta, limit, out);
        if (err || meta_snapshot_view(out) == view)
            return err;
        if (meta_snapshot_view(out) < view ||
            id_set_has(inodes, meta_ino_in(meta_snapshot_view(out), live_ino)))
            return -ENOENT;
        limit = out->number;
    }
}

static int name_inode(struct meta *meta, const struct id_set *inodes, uint64_t ino, size_t most,
                      struct heal_paths *list)
{
    struct naming naming = {.list = list};
    struct meta_snapshot snapshot;
    uint64_t names = 0;
    int err;

    if (meta_view_of(meta, ino) != META_LIVE_VIEW) {
        err = find_snapshot_to_name(meta, inodes, ino, &snapshot);
        if (err)
            return err == -ENOENT ? 0 : err;
        naming.snapshot = snapshot.name;
    }
    if (list->count < most)
        return meta_inode_paths(meta, ino, add_path, &naming);
    err = meta_inode_name_count(meta, ino, &names);
    list->unlisted += names;
    return err;
}

void heal_paths_free(struct heal_paths *list)
{
    for (size_t i = 0; i < list->count; i++)
        free(list->paths[i]);
    free(list->paths);
    *list = (struct heal_paths){0};
}

/* Add the next inodes to the list, or to its count of those that are not listed. Returns 1 if more
 * may follow. */
static int name_some(struct heal *heal, struct id_cursor *cursor, size_t most,
                     struct heal_paths *list)
{
    uint64_t inodes[INODES_AT_ONCE];
    size_t count = 0;
    int err = 0;

    while (count < INODES_AT_ONCE && id_cursor_next(cursor, &inodes[count]))
        count++;
    struct meta *meta = store_lock_to_read(heal->store);
    for (size_t i = 0; i < count && !err; i++)
        err = name_inode(meta, cursor->set, inodes[i], most, list);
    err = rows_result(heal->rows, err);
    store_unlock(heal->store);
    if (err || count < INODES_AT_ONCE)
        return err;
    return heal->cancelled ? -ECANCELED : 1;
}

static int by_text(const void *a, const void *b)
{
    return strcmp(*(char *const *)a, *(char *const *)b);
}

static void sort_paths(struct heal_paths *list)
{
    if (list->count)
        qsort(list->paths, list->count, sizeof *list->paths, by_text);
}

int lost_name_files(struct heal *heal, const struct id_set *inodes, size_t most,
                    struct heal_paths *out)
{
    struct id_cursor cursor = id_cursor_open(inodes);
    int more = inodes->count ? 1 : 0;

    heal_paths_free(out);
    while (more > 0)
        more = name_some(heal, &cursor, most, out);
    id_cursor_close(&cursor);
    sort_paths(out);
    return more;
}

int lost_send_files(struct heal *heal, const struct id_set *inodes, struct heal_path_sink sink)
{
    struct id_cursor cursor = id_cursor_open(inodes);
    int more = 1;

    while (more > 0) {
        struct heal_paths some = {0};

        more = name_some(heal, &cursor, SIZE_MAX, &some);
        sort_paths(&some);
        if (more >= 0 && some.count && !sink.take(sink.arg, &some))
            more = -ECANCELED;
        heal_paths_free(&some);
    }
    id_cursor_close(&cursor);
    return more;
}
