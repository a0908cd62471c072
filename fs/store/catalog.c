/* Keeping the segments' rows, each member's count of used bytes, and the list of garbage in
 * step. catalog.h draws a segment's life. */
#include "fs/store/catalog.h"

#include "fs/base/buf.h"
#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/map.h"
#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/members/damage.h"
#include "fs/members/place.h"
#include "fs/members/table.h"
#include "fs/segment/encode.h"
#include "fs/segment/segment.h"
#include "fs/store/rows.h"
#include "meta/segment.h"
#include "meta/shared.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

/* Under the rows' lock, but for the counts of readers. */
struct catalog {
    struct rows *rows;
    struct members *members;
    struct segment_io *segments;

    uint32_t last_segment;    /* The lower half of the last id that was given out. */
    struct map writing;       /* Segments with shards that no row names yet. */
    struct shard_id *garbage; /* For the next collection to delete. */
    size_t garbage_count;

    /* New readers join one side, while a collection waits for those of the other to finish. */
    unsigned reader_side;
    atomic_uint readers[2];
};

struct catalog *catalog_new(struct rows *rows, struct members *members, struct segment_io *segments)
{
    struct catalog *catalog = mem_zalloc(1, sizeof *catalog);

    catalog->rows = rows;
    catalog->members = members;
    catalog->segments = segments;
    return catalog;
}

void catalog_free(struct catalog *catalog)
{
    map_clear(&catalog->writing);
    free(catalog->garbage);
    free(catalog);
}

uint64_t catalog_new_id(struct catalog *catalog)
{
    rows_assert_locked(catalog->rows);
    if (catalog->last_segment == UINT32_MAX)
        die("this mount has used up its segment ids");
    catalog->last_segment++;
    return (uint64_t)members_epoch(catalog->members).counter << 32 | catalog->last_segment;
}

int catalog_get_with_table(struct catalog *catalog, uint64_t id, struct segment *out,
                           struct frame_table *table)
{
    struct meta_segment row;

    rows_assert_locked(catalog->rows);
    int err = rows_result(catalog->rows, meta_segment_get(rows_meta(catalog->rows), id, &row));
    if (err)
        return err;
    if (row.kind == META_SEGMENT_UNSEALED)
        return -ENOENT;
    if (segment_and_table_from_row(&row, out, table))
        return log_fail(-EUCLEAN, "the layout of segment %" PRIx64 " is damaged: run piggyfs fsck",
                        id);
    return 0;
}

int catalog_get(struct catalog *catalog, uint64_t id, struct segment *out)
{
    return catalog_get_with_table(catalog, id, out, NULL);
}

/* Until a row names them, new shards look like strays. The mark keeps them from being collected. */
static void mark_writing(struct catalog *catalog, uint64_t id, bool writing)
{
    rows_lock(catalog->rows);
    map_set(&catalog->writing, id, writing ? 1 : 0);
    rows_unlock(catalog->rows);
}

int catalog_write(struct catalog *catalog, uint64_t id, const struct packed *packed,
                  enum placement how, struct written *out)
{
    mark_writing(catalog, id, true);
    int err = encode_segment(catalog->segments, id, packed, how, out);
    if (err)
        mark_writing(catalog, id, false);
    return err;
}

int catalog_stage(struct catalog *catalog, uint64_t id, const struct packed *packed,
                  struct staged **out)
{
    mark_writing(catalog, id, true);
    int err = encode_stage(catalog->segments, id, packed, out);
    if (err)
        mark_writing(catalog, id, false);
    return err;
}

int catalog_sync(struct catalog *catalog, uint64_t id, struct staged *staged, struct written *out)
{
    int err = encode_sync(catalog->segments, staged, out);
    if (err)
        mark_writing(catalog, id, false);
    return err;
}

bool catalog_is_writing(struct catalog *catalog, uint64_t id)
{
    rows_assert_locked(catalog->rows);
    return map_get(&catalog->writing, id) != 0;
}

void catalog_add_garbage(struct catalog *catalog, struct shard_id shard)
{
    rows_assert_locked(catalog->rows);
    catalog->garbage = mem_grow(catalog->garbage, catalog->garbage_count, sizeof shard);
    catalog->garbage[catalog->garbage_count++] = shard;
}

/* Add a layout's shards to their members' used bytes, but for those that `former` had already.
 * `former` may be NULL. */
static int count_new_shards(struct catalog *catalog, const struct segment *segment,
                            const struct segment *former)
{
    int err = 0;

    rows_assert_locked(catalog->rows);
    for (unsigned i = 0; i < segment_width(segment) && !err; i++) {
        struct shard_id shard = shard_id_of(segment, i);
        if (former && segment_holds(former, shard))
            continue;
        err = meta_node_add_used(rows_meta(catalog->rows), shard.slot,
                                 (int64_t)shard_file_bytes(segment));
    }
    return err;
}

/* Take a layout's shards off their members' used bytes and make garbage of them, but for those that
 * `successor` keeps. `successor` may be NULL. */
static int release_shards(struct catalog *catalog, const struct segment *segment,
                          const struct segment *successor)
{
    int err = 0;

    rows_assert_locked(catalog->rows);
    for (unsigned i = 0; i < segment_width(segment) && !err; i++) {
        struct shard_id shard = shard_id_of(segment, i);
        if (successor && segment_holds(successor, shard))
            continue;
        err = meta_node_add_used(rows_meta(catalog->rows), shard.slot,
                                 -(int64_t)shard_file_bytes(segment));
        catalog_add_garbage(catalog, shard);
        damage_forget(catalog->members, shard);
    }
    return err;
}

int catalog_install(struct catalog *catalog, const struct written *written,
                    enum meta_segment_kind kind)
{
    const struct segment *segment = &written->segment;
    struct meta_segment row = {0};
    struct segment old;

    rows_assert_locked(catalog->rows);
    map_set(&catalog->writing, segment->id, 0);
    int err = meta_segment_get(rows_meta(catalog->rows), segment->id, &row);
    bool fresh = err == -ENOENT;
    bool replaces = !err && row.kind != META_SEGMENT_UNSEALED && !segment_from_row(&row, &old);
    if (err && !fresh)
        return rows_result(catalog->rows, err);

    if (fresh || row.kind == META_SEGMENT_UNSEALED)
        row.kind = kind;
    /* No extent points into a checkpoint, so it would otherwise pass for empty. */
    if (row.kind == META_SEGMENT_CHECKPOINT)
        row.live = segment_plain_length(segment);
    segment_to_row(segment, &written->table, &row);
    err = fresh ? meta_segment_insert(rows_meta(catalog->rows), &row)
                : meta_segment_update(rows_meta(catalog->rows), &row);
    if (!err && replaces)
        err = release_shards(catalog, &old, segment);
    if (!err)
        err = count_new_shards(catalog, segment, replaces ? &old : NULL);
    encode_note_unwritten(catalog->segments, written);
    return rows_result(catalog->rows, err);
}

int catalog_delete(struct catalog *catalog, uint64_t id)
{
    struct segment segment;

    rows_assert_locked(catalog->rows);
    int err = catalog_get(catalog, id, &segment);
    if (!err)
        err = release_shards(catalog, &segment, NULL);
    /* A row that is unsealed or damaged names no shards that we could release, but goes too. */
    if (!err || err == -ENOENT || err == -EUCLEAN)
        err = meta_segment_delete(rows_meta(catalog->rows), id);
    if (!err)
        err = meta_shared_forget(rows_meta(catalog->rows), id);
    segment_io_forget(catalog->segments, id);
    return rows_result(catalog->rows, err);
}

unsigned catalog_pin(struct catalog *catalog)
{
    rows_assert_locked(catalog->rows);
    catalog->readers[catalog->reader_side]++;
    return catalog->reader_side;
}

void catalog_unpin(struct catalog *catalog, unsigned pin)
{
    catalog->readers[pin]--;
}

/* A shard may have come into use again since it was listed, as when it is moved back to a member.
 * Keep in the list only those that are known to be unused. A damaged row may name any. */
static int keep_unused_shards(struct catalog *catalog, struct shard_id *garbage, size_t *count)
{
    size_t kept = 0;

    rows_assert_locked(catalog->rows);
    for (size_t i = 0; i < *count; i++) {
        struct segment segment;
        int err = catalog_get(catalog, garbage[i].segment, &segment);
        if (err == -EUCLEAN)
            continue;
        if (err && err != -ENOENT)
            return err;
        bool named = !err && segment_holds(&segment, garbage[i]);
        if (!named && !catalog_is_writing(catalog, garbage[i].segment))
            garbage[kept++] = garbage[i];
    }
    *count = kept;
    return 0;
}

size_t catalog_garbage_count(struct catalog *catalog)
{
    rows_assert_locked(catalog->rows);
    return catalog->garbage_count;
}

int catalog_take_garbage(struct catalog *catalog, size_t most, struct garbage *out)
{
    rows_assert_locked(catalog->rows);
    *out = (struct garbage){.count = min_u64(catalog->garbage_count, most),
                            .reader_side = catalog->reader_side};
    if (out->count == 0)
        return 0;
    catalog->garbage_count -= out->count;
    out->shards = mem_resize(NULL, out->count, sizeof *out->shards);
    memcpy(out->shards, catalog->garbage + catalog->garbage_count,
           out->count * sizeof *out->shards);
    if (catalog->garbage_count == 0) {
        free(catalog->garbage);
        catalog->garbage = NULL;
    }

    int err = keep_unused_shards(catalog, out->shards, &out->count);
    if (!err && out->count > 0)
        catalog->reader_side = 1 - catalog->reader_side;
    return err;
}

void catalog_wait_for_readers(struct catalog *catalog, const struct garbage *garbage)
{
    while (catalog->readers[garbage->reader_side])
        clock_sleep_ms(1);
}
