/* The calls of store.h and parts.h that only lead to one part. */
#include "fs/store/parts.h"

#include "fs/base/clock.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/store/commit.h"
#include "fs/store/private.h"
#include "fs/store/regions.h"
#include "fs/store/reorder.h"
#include "fs/store/rows.h"
#include "fs/store/store.h"
#include "fs/store/unsealed.h"
#include "meta/meta.h"

#include <assert.h>

const char *store_path(const struct store *store)
{
    return store->path;
}

bool store_writable(const struct store *store)
{
    return members_writable(store->members);
}

uint64_t store_epoch(const struct store *store)
{
    return members_epoch(store->members).counter;
}

struct meta *store_lock(struct store *store)
{
    return rows_lock(store->rows);
}

struct meta *store_lock_to_read(struct store *store)
{
    return rows_lock_to_read(store->rows);
}

void store_unlock(struct store *store)
{
    /* A reader has closed no segment, and may not start the seal of another's. */
    if (rows_locked_to_read(store->rows))
        rows_unlock(store->rows);
    else
        unsealed_unlock(store->unsealed);
}

void store_assert_locked(struct store *store)
{
    rows_assert_locked(store->rows);
}

int store_append(struct store *store, const void *data, size_t len, struct store_run *out)
{
    store_assert_locked(store);

    uint64_t next_seq = commit_state(store->committer).cut_seq + 1;
    return unsealed_append(store->unsealed, next_seq, data, len, out);
}

void store_note_write(struct store *store, const struct meta_extent *extent, uint64_t had_bytes)
{
    store_assert_locked(store);
    reorder_note_write(unsealed_find(store->unsealed, extent->segment), extent);
    regions_note_write(&store->regions, space_limits(store->members).full_segment_bytes, extent,
                       had_bytes);
}

int store_commit(struct store *store)
{
    return commit_run(store->committer);
}

struct store_parts store_parts(const struct store *store)
{
    return (struct store_parts){
        .codes = store->codes,
        .members = store->members,
        .segments = store->segments,
        .journal = store->journal,
        .rows = store->rows,
        .census = store->census,
        .catalog = store->catalog,
        .saver = store->saver,
        .checkpointer = store->checkpointer,
    };
}

const struct store_options *store_options(const struct store *store)
{
    return &store->options;
}

struct store_findings store_findings(const struct store *store)
{
    return store->found;
}

unsigned store_take_labels_fixed(struct store *store)
{
    return atomic_exchange(&store->labels_fixed, 0);
}

void store_set_reclaim(struct store *store, int (*reclaim)(void *arg), void *arg)
{
    store->reclaim = reclaim;
    store->reclaim_arg = arg;
}

uint64_t store_foreground_ms(const struct store *store)
{
    return store->foreground_ms;
}

uint64_t store_last_write_ms(struct store *store)
{
    rows_lock(store->rows);
    uint64_t write_ms = store->regions.last_ms;
    rows_unlock(store->rows);
    return write_ms;
}

uint64_t store_take_written_regions(struct store *store, struct map *out)
{
    rows_lock(store->rows);
    uint64_t region_bytes = store->regions.region_bytes;
    *out = store->regions.written;
    store->regions.written = (struct map){0};
    rows_unlock(store->rows);
    return region_bytes;
}

uint64_t store_durable_seq(struct store *store)
{
    rows_lock(store->rows);
    uint64_t seq = commit_state(store->committer).durable_seq;
    rows_unlock(store->rows);
    return seq;
}

bool store_holds_unsealed(struct store *store, uint64_t id)
{
    store_assert_locked(store);
    return unsealed_find(store->unsealed, id) != NULL;
}

bool store_open_segment(struct store *store, uint64_t *id, uint64_t *len)
{
    const struct unsealed *open = unsealed_open_segment(store->unsealed);

    store_assert_locked(store);
    if (!open)
        return false;
    *id = open->id;
    *len = open->len;
    return true;
}

int store_seal(struct store *store, bool open_too)
{
    store_assert_locked(store);
    return unsealed_flush(store->unsealed, open_too);
}

void store_give_way(struct store *store)
{
    if (!store->options.inline_work)
        clock_sleep_ms(1);
}

void store_pin_segment(struct store *store, uint64_t id)
{
    struct unsealed *unsealed = unsealed_find(store->unsealed, id);

    if (unsealed)
        reorder_pin(unsealed);
}

void store_pin_all(struct store *store)
{
    for (struct unsealed *unsealed = unsealed_first(store->unsealed); unsealed;
         unsealed = unsealed_next(unsealed)) {
        reorder_loose_bytes(unsealed);
        reorder_pin(unsealed);
    }
}

void store_use_view(struct store *store, uint64_t view)
{
    store_assert_locked(store);
    map_set(&store->views_in_use, view, map_get(&store->views_in_use, view) + 1);
}

void store_leave_view(struct store *store, uint64_t view)
{
    assert(store_view_is_in_use(store, view));
    map_set(&store->views_in_use, view, map_get(&store->views_in_use, view) - 1);
    if (store->views_in_use.count == 0)
        map_clear(&store->views_in_use);
}

bool store_view_is_in_use(struct store *store, uint64_t view)
{
    store_assert_locked(store);
    return map_get(&store->views_in_use, view) > 0;
}
