#include "fs/heal/scan.h"

#include "fs/base/clock.h"
#include "fs/store/damage.h"
#include "fs/store/segments.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define BUSY_WAIT_MS 1500

struct expected {
    struct shard_id shard;
    uint32_t bytes;
    bool found, whole, known_bad, known_missing;
};

struct scan {
    struct store *store;
    unsigned id;
    struct expected *shards; /* In order of segment. */
    size_t count;
    struct shard_id *strays;
    size_t stray_count;
};

static int expect(void *arg, const struct meta_segment *row, const struct segment *segment)
{
    struct scan *scan = arg;

    (void)row;
    for (unsigned i = 0; segment && i < segment_width(segment); i++) {
        if (segment->node[i] != scan->id)
            continue;
        struct damage damage = damage_of(scan->store, segment);
        scan->shards = mem_grow(scan->shards, scan->count, sizeof *scan->shards);
        scan->shards[scan->count++] = (struct expected){
            .shard = shard_id_of(segment, i),
            .bytes = (uint32_t)shard_file_bytes(segment),
            .known_bad = damage_all(damage) & BIT(i),
            .known_missing = damage.missing & BIT(i),
        };
    }
    return 0;
}

static int by_segment(const void *key, const void *element)
{
    uint64_t a = *(const uint64_t *)key, b = ((const struct expected *)element)->shard.segment;
    return (a > b) - (a < b);
}

static void match(struct scan *scan, const struct node_entry *entry, struct scan_counts *counts)
{
    struct shard_id shard = {.node = (uint8_t)scan->id};

    if (!shard_parse_name(entry->name, &shard) ||
        shard.segment >> 32 > scan->store->epoch.counter) {
        counts->unknown++;
        return;
    }
    struct expected *expected = scan->count ? bsearch(&shard.segment, scan->shards, scan->count,
                                                      sizeof *expected, by_segment)
                                            : NULL;
    if (expected && expected->shard.salt == shard.salt && expected->shard.index == shard.index) {
        expected->found = true;
        expected->whole = entry->bytes == expected->bytes;
        return;
    }
    scan->strays = mem_grow(scan->strays, scan->stray_count, sizeof shard);
    scan->strays[scan->stray_count++] = shard;
}

/* One that was known to be bad may have been rebuilt since it was listed, so it is not noted again.
 * One that was missing may be back. */
static void note_absences(struct scan *scan)
{
    struct store *store = scan->store;
    struct segment segment;

    for (const struct expected *e = scan->shards; e < scan->shards + scan->count; e++) {
        if (e->whole ? !e->known_missing : e->known_bad)
            continue;
        store_lock(store);
        bool named =
            !segments_get(store, e->shard.segment, &segment) && segment_holds(&segment, e->shard);
        if (named && e->whole)
            damage_found_again(store, e->shard);
        else if (named)
            damage_note(store, &segment, e->shard.index, e->found ? -EBADMSG : -ENOENT);
        store_unlock(store);
    }
}

/* The rows are read first: whatever they name was on the member before it was listed. */
static int scan_member(struct heal *heal, struct scan *scan, struct scan_counts *counts)
{
    struct store *store = heal->store;
    size_t count;

    scan->count = 0;
    int err = engine_walk(heal, 0, expect, scan);
    struct member_ref ref = member_get(store, scan->id);
    if (err || !ref.node)
        return err;

    struct node_io *io = node_list(ref.node, SHARD_PREFIX);
    if (node_wait_unless(io, &heal->cancelled, UINT64_MAX) == -ECANCELED) {
        err = -ECANCELED; /* A large disk takes minutes to list, and unmounting must not. */
    } else if (member_wait(store, ref, io, MEMBER_READ)) {
        member_mark_down(store, ref, node_io_why(io)); /* It is scanned when it comes up again. */
    } else {
        const struct node_entry *entries = node_io_entries(io, &count);
        for (size_t i = 0; i < count; i++)
            match(scan, &entries[i], counts);
        note_absences(scan);
    }
    node_io_free(io);
    return err;
}

/* A misplaced shard of a segment that lacks some may yet be of use to a person. */
static bool is_stray(struct store *store, struct shard_id shard)
{
    struct segment segment;

    int err = segments_get(store, shard.segment, &segment);
    if (map_get(&store->writing, shard.segment) || (err && err != -ENOENT))
        return false;
    return err || (!segment_holds(&segment, shard) && !damage_all(damage_of(store, &segment)));
}

static uint64_t take_unscanned(struct heal *heal, uint64_t members)
{
    struct store *store = heal->store;

    mutex_lock(&store->state);
    members = (members | store->unscanned) & store->up;
    heal->being_scanned = members & store->unscanned;
    store->unscanned &= ~members;
    mutex_unlock(&store->state);
    return members;
}

/* With `scanning` held, which it gives up. */
static int scan_and_unlock(struct heal *heal, uint64_t members, struct scan_counts *out)
{
    struct store *store = heal->store;
    struct scan scan = {.store = store};
    struct scan_counts counts = {0};
    int err = 0;

    uint64_t began = clock_ms();
    members = take_unscanned(heal, members);
    FOR_EACH_BIT (id, members) {
        scan.id = id;
        if (!err)
            err = scan_member(heal, &scan, &counts);
    }
    for (size_t i = 0; i < scan.stray_count && !err; i++) {
        store_lock(store);
        bool stray = is_stray(store, scan.strays[i]);
        if (stray && store->writable)
            segments_bury(store, scan.strays[i]);
        store_unlock(store);
        counts.strays += stray;
    }
    mutex_lock(&store->state);
    store->unscanned |= err ? heal->being_scanned : 0;
    heal->being_scanned = 0;
    mutex_unlock(&store->state);
    if (members)
        heal->scan_cost_ms = (clock_ms() - began) / bit_count(members);
    mutex_unlock(&heal->scanning);

    free(scan.shards);
    free(scan.strays);
    if (out)
        *out = counts;
    return err;
}

int scan_members(struct heal *heal, uint64_t members, struct scan_counts *out)
{
    mutex_lock(&heal->scanning);
    return scan_and_unlock(heal, members, out);
}

int scan_unless_busy(struct heal *heal, uint64_t members)
{
    for (uint64_t until = clock_ms() + BUSY_WAIT_MS; pthread_mutex_trylock(&heal->scanning);
         clock_sleep_ms(1))
        if (clock_ms() >= until)
            return 0;
    return scan_and_unlock(heal, members, NULL);
}
