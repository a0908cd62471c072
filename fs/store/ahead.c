/* Finding the segments of what readers are expected to want. A guess needs no pin: if its shards
 * are deleted meanwhile, its requests fail, and nobody is waiting for them. */
#include "fs/store/ahead.h"

#include "fs/base/util.h"
#include "fs/store/catalog.h"
#include "fs/store/private.h"

#include <stdlib.h>

#define NEIGHBOUR_SEGMENTS_MAX 4

/* Neighbours are only a guess, so they get this many times less than a stream's window. */
#define NEIGHBOUR_WINDOW_FRACTION 4

_Static_assert(STORE_STREAMS == CACHE_STREAMS, "the store passes a stream's number on");
_Static_assert(STORE_STREAM_IDLE_MS == CACHE_STREAM_IDLE_MS, "it is the cache that ends a stream");

static void add_run(struct lookahead *lookahead, struct prefetch_run run)
{
    lookahead->runs = mem_grow(lookahead->runs, lookahead->count, sizeof *lookahead->runs);
    lookahead->runs[lookahead->count++] = run;
}

/* Returns whether it is sealed. If so, the caller frees out->table. */
static bool copy_segment(struct store *store, uint64_t id, struct ahead_segment *out)
{
    struct frame_table table;

    if (catalog_get_with_table(store->catalog, id, &out->segment, &table) != 0)
        return false;
    out->table = NULL;
    if (out->segment.framing.has_table) {
        out->table = mem_resize(NULL, 1, sizeof table);
        *out->table = table;
    }
    return true;
}

/* NULL if it is not sealed, or if it is new to `lookahead` and the run is optional. */
static const struct ahead_segment *
find_segment(struct store *store, const struct store_ahead_run *run, struct lookahead *lookahead)
{
    uint64_t id = run->run.segment;
    struct ahead_segment *found =
        (struct ahead_segment *)(uintptr_t)map_get(&lookahead->segments, id);

    if (found || run->optional)
        return found;
    found = mem_zalloc(1, sizeof *found);
    if (!copy_segment(store, id, found)) {
        free(found);
        return NULL;
    }
    map_set(&lookahead->segments, id, (uintptr_t)found);
    return found;
}

/* What was written next lies in the segments with the next ids. */
static void resolve_neighbours(struct store *store, struct store_run run, struct lookahead *out)
{
    out->neighbourhood = mem_zalloc(NEIGHBOUR_SEGMENTS_MAX, sizeof *out->neighbourhood);
    for (uint64_t left = run.start + run.length;
         left > 0 && out->neighbourhood_count < NEIGHBOUR_SEGMENTS_MAX; run.segment++) {
        struct ahead_segment *next = &out->neighbourhood[out->neighbourhood_count];

        if (!copy_segment(store, run.segment, next))
            break;
        out->neighbourhood_count++;
        left = sub_or_0(left, segment_plain_length(&next->segment));
    }
}

void lookahead_resolve(struct store *store, const struct store_ahead *ahead, struct lookahead *out)
{
    store_assert_locked(store);
    for (size_t i = 0; i < ahead->count; i++) {
        const struct store_ahead_run *wanted = &ahead->runs[i];
        const struct ahead_segment *found = find_segment(store, wanted, out);
        uint64_t length = found ? segment_plain_length(&found->segment) : 0;

        if (found && wanted->run.start <= length &&
            wanted->run.length <= length - wanted->run.start)
            add_run(out, (struct prefetch_run){&found->segment, found->table, wanted->run.start,
                                               wanted->run.length, wanted->stream, wanted->position,
                                               wanted->optional});
    }
    if (ahead->neighbours.length > 0)
        resolve_neighbours(store, ahead->neighbours, out);
}

static void start_neighbours(struct store *store, struct store_run run,
                             const struct lookahead *lookahead)
{
    uint64_t window =
        prefetch_advise(store->segments, &lookahead->neighbourhood->segment).window_bytes;
    uint64_t length = min_u64(run.length, window / NEIGHBOUR_WINDOW_FRACTION);
    struct prefetch_run runs[NEIGHBOUR_SEGMENTS_MAX];
    size_t count = 0;

    /* Ending on a round figure keeps the next guess from making a short request. */
    uint64_t start = run.start, end = round_up(run.start + length, MIB);
    for (uint64_t position = 0; count < lookahead->neighbourhood_count; count++) {
        const struct segment *segment = &lookahead->neighbourhood[count].segment;

        runs[count] = (struct prefetch_run){
            .segment = segment,
            .table = lookahead->neighbourhood[count].table,
            .start = start,
            .length = sub_or_0(min_u64(end, segment_plain_length(segment)), start),
            .stream = CACHE_NO_STREAM,
            .position = position,
        };
        position += runs[count].length;
        start = 0;
        end = sub_or_0(end, segment_plain_length(segment));
    }
    (void)prefetch_start(store->segments, runs, count);
}

static void add_advice(struct store *store, const struct segment *segment,
                       struct store_advice *total)
{
    struct prefetch_advice advice = prefetch_advise(store->segments, segment);

    total->window_bytes = max_u64(total->window_bytes, advice.window_bytes);
    total->decoder_bytes = max_u64(total->decoder_bytes, advice.decoder_bytes);
    if (advice.slow_to_start)
        total->slow_to_start = true;
}

void lookahead_start(struct store *store, struct store_ahead *ahead, struct lookahead *lookahead)
{
    struct map_entry entry;

    if (lookahead->neighbourhood_count > 0)
        start_neighbours(store, ahead->neighbours, lookahead);
    ahead->no_room_at = prefetch_start(store->segments, lookahead->runs, lookahead->count);
    for (size_t cursor = 0; map_next(&lookahead->segments, &cursor, &entry);) {
        struct ahead_segment *found = (struct ahead_segment *)(uintptr_t)entry.value;

        add_advice(store, &found->segment, &ahead->advice);
        free(found->table);
        free(found);
    }
    for (size_t i = 0; i < lookahead->neighbourhood_count; i++)
        free(lookahead->neighbourhood[i].table);
    map_clear(&lookahead->segments);
    free(lookahead->runs);
    free(lookahead->neighbourhood);
}

uint64_t store_ahead_limit(struct store *store)
{
    return prefetch_limit(store->segments);
}

void store_stream_advance(struct store *store, unsigned stream, uint64_t position)
{
    prefetch_advance(store->segments, stream, position);
}
