#include "fs/heal/scan.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/store/damage.h"
#include "fs/store/segments.h"
#include "fs/store/watch.h"

#include <errno.h>
#include <stdio.h>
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

    uint64_t unlistable[SHARD_DIRECTORIES / 64];
    char unlistable_why[256]; /* Of the first. */
    bool disk_failed;         /* It was not only permissions that kept some from being listed. */
};

static int expect(void *arg, const struct meta_segment *row, const struct segment *segment)
{
    struct scan *scan = arg;

    (void)row;
    for (unsigned i = 0; segment && i < segment_width(segment); i++) {
        if (segment->node[i] != scan->id)
            continue;
        struct damage damage = damage_of(scan->store, segment);
        if (members_unlistable(scan->store, segment->id) & BIT(scan->id))
            damage.damaged = 0; /* Its directory may be listed this time. */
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

static void note_unlistable(struct scan *scan, const struct node_entry *entry)
{
    int directory = shard_parse_directory(entry->name);

    if (directory < 0)
        return;
    scan->unlistable[directory / 64] |= BIT(directory % 64);
    if (!node_error_is_denial(entry->err))
        scan->disk_failed = true;
    if (!scan->unlistable_why[0])
        snprintf(scan->unlistable_why, sizeof scan->unlistable_why, "cannot list %s: %s",
                 entry->name, strerror(-entry->err));
}

static bool is_unlisted(const struct scan *scan, uint64_t segment)
{
    unsigned directory = shard_directory(segment);

    return scan->unlistable[directory / 64] & BIT(directory % 64);
}

static bool hides_shards(const struct scan *scan)
{
    for (size_t i = 0; i < scan->count; i++)
        if (is_unlisted(scan, scan->shards[i].shard.segment))
            return true;
    return false;
}

/* The shards in such a directory count as damaged, and go to other members. */
static void keep_unlistable(const struct scan *scan, struct member_ref ref)
{
    struct store *store = scan->store;
    struct member *member = &store->members[scan->id];

    mutex_lock(&store->state);
    bool news = member->attached == ref.attached &&
                memcmp(member->unlistable, scan->unlistable, sizeof scan->unlistable) != 0;
    if (news) {
        memcpy(member->unlistable, scan->unlistable, sizeof scan->unlistable);
        snprintf(member->unlistable_why, sizeof member->unlistable_why, "%s", scan->unlistable_why);
        store->changes++;
        /* A disk that has lost these may have lost others. Once they have been moved, the same bad
         * directory is no reason to read the whole disk at every mount. */
        if (scan->disk_failed && hides_shards(scan))
            member_suspect_locked(store, scan->id);
    }
    mutex_unlock(&store->state);
    if (news && scan->unlistable_why[0])
        log_warn("node %s: %s. What belongs there is kept on the other nodes",
                 node_location(ref.node), scan->unlistable_why);
}

/* The volume that a shard's file names, or 0 if it names none. */
static int read_volume_of(struct store *store, struct shard_id shard, uint64_t *volume)
{
    struct member_ref ref = member_get(store, shard.node);
    struct slice block = {buf_new(BLOCK_BYTES), 0, BLOCK_BYTES};
    char name[NODE_NAME_BYTES];

    shard_name(shard, name);
    struct node_io *io = ref.node ? node_read(ref.node, name, 0, block) : NULL;
    int err = member_wait(store, ref, io, MEMBER_READ);
    *volume = err ? 0 : shard_volume(slice_data(block), node_io_len(io));
    node_io_free(io);
    buf_unref(block.buf);
    return err;
}

/* A listing comes from directories alone. One read shows a disk on which no file can be read. */
static void try_one_shard(struct scan *scan)
{
    struct store *store = scan->store;
    struct segment segment;
    uint64_t volume;

    const struct expected *last = scan->count ? &scan->shards[scan->count - 1] : NULL;
    if (!last || !last->whole || last->known_bad)
        return;
    int err = read_volume_of(store, last->shard, &volume);
    if (!err || err == -ENOENT)
        return;
    store_lock(store);
    if (!segments_get(store, last->shard.segment, &segment) && segment_holds(&segment, last->shard))
        damage_note(store, &segment, last->shard.index, err);
    store_unlock(store);
}

static void match(struct scan *scan, const struct node_entry *entry, struct scan_counts *counts)
{
    struct shard_id shard = {.node = (uint8_t)scan->id};

    if (entry->err) {
        note_unlistable(scan, entry);
        return;
    }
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
        if (e->whole ? !e->known_missing : e->known_bad || is_unlisted(scan, e->shard.segment))
            continue;
        store_lock(store);
        bool named =
            !segments_get(store, e->shard.segment, &segment) && segment_holds(&segment, e->shard);
        if (named && e->whole)
            damage_found_again(store, e->shard);
        else if (named && e->found)
            damage_note(store, &segment, e->shard.index, -EBADMSG);
        else if (named)
            damage_note_absent(store, &segment, e->shard.index);
        store_unlock(store);
    }
}

/* The owner may have put the permissions right since a read was denied. */
static void retry_denied(struct scan *scan)
{
    uint64_t volume;

    for (const struct expected *e = scan->shards; e < scan->shards + scan->count; e++)
        if (e->whole && e->known_bad && damage_is_denial(scan->store, e->shard) &&
            read_volume_of(scan->store, e->shard, &volume) == 0)
            damage_allowed_again(scan->store, e->shard);
}

/* The rows are read first: whatever they name was on the member before it was listed. */
static int scan_member(struct heal *heal, struct scan *scan, bool is_first,
                       struct scan_counts *counts)
{
    struct store *store = heal->store;
    size_t count;

    scan->count = 0;
    int err = engine_walk(heal, 0, expect, scan);
    struct member_ref ref = member_get(store, scan->id);
    if (err || !ref.node)
        return err;

    memset(scan->unlistable, 0, sizeof scan->unlistable);
    scan->unlistable_why[0] = '\0';
    scan->disk_failed = false;

    /* A large disk takes minutes to list, and unmounting must not. */
    struct node_io *io = node_list(ref.node, SHARD_PREFIX);
    err = node_wait_unless(io, &heal->cancelled, UINT64_MAX);
    if (err && err != -ECANCELED)
        err = member_wait(store, ref, io, MEMBER_READ);

    if (!err) {
        const struct node_entry *entries = node_io_entries(io, &count);
        for (size_t i = 0; i < count; i++)
            match(scan, &entries[i], counts);
        note_absences(scan);
        retry_denied(scan);
        keep_unlistable(scan, ref);
        if (is_first && !node_traits(ref.node).remote)
            try_one_shard(scan);
    } else if (err != -ENODEV && node_io_disk_failed(io) && !node_traits(ref.node).remote) {
        /* Its label can be read, so it would only come up again if it were marked down. */
        memset(scan->unlistable, 0xff, sizeof scan->unlistable);
        snprintf(scan->unlistable_why, sizeof scan->unlistable_why, "%s", node_io_why(io));
        scan->disk_failed = true;
        keep_unlistable(scan, ref);
        err = 0;
    } else if (err != -ECANCELED && !node_error_is_shortage(err)) {
        member_mark_down(store, ref, node_io_why(io)); /* It is scanned when it comes up again. */
        err = 0;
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

/* Somebody may be copying or moving another node's files here. A shard of another volume is not
 * ours to delete, and one that belongs on another member may be gone from there. */
static bool may_delete(struct store *store, struct shard_id stray)
{
    struct segment segment;
    uint64_t volume;

    int err = read_volume_of(store, stray, &volume);
    if (err == -ENODEV || node_error_is_shortage(err) || (volume && volume != store->volume))
        return false;

    store_lock(store);
    bool in_use = !segments_get(store, stray.segment, &segment) && segment.salt == stray.salt &&
                  stray.index < segment_width(&segment);
    store_unlock(store);
    return !in_use || (!read_volume_of(store, shard_id_of(&segment, stray.index), &volume) &&
                       volume == store->volume);
}

static int deal_with_strays(struct heal *heal, const struct scan *scan, struct scan_counts *counts)
{
    struct store *store = heal->store;

    if (scan->stray_count)
        watch_those_up(store); /* A member that has another's label by now goes down. */
    for (size_t i = 0; i < scan->stray_count; i++) {
        struct shard_id shard = scan->strays[i];

        if (heal->cancelled)
            return -ECANCELED;
        store_lock(store);
        bool stray = is_stray(store, shard);
        store_unlock(store);
        if (!stray)
            continue;
        if (!may_delete(store, shard)) {
            counts->unknown++;
            continue;
        }
        counts->strays++;
        store_lock(store);
        if (store->writable && is_stray(store, shard))
            segments_bury(store, shard);
        store_unlock(store);
    }
    return 0;
}

/* *first gets those that have not been scanned since they came up, or since a shard was missed. */
static uint64_t take_unscanned(struct store *store, uint64_t members, uint64_t *first)
{
    mutex_lock(&store->state);
    members = (members | store->unscanned) & store->up;
    *first = store->being_scanned = members & store->unscanned;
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

    uint64_t began = clock_ms(), first;
    bool asked = members != 0;
    members = take_unscanned(store, members, &first);
    FOR_EACH_BIT (id, members) {
        scan.id = id;
        if (!err)
            err = scan_member(heal, &scan, first & BIT(id), &counts);
    }
    if (asked && node_error_is_shortage(err))
        log_errno(err, "cannot list the nodes");
    mutex_lock(&store->state);
    if (err)
        store->unscanned |= first;
    store->being_scanned = 0;
    mutex_unlock(&store->state);
    if (!err)
        err = deal_with_strays(heal, &scan, &counts);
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
    for (uint64_t until = clock_ms() + BUSY_WAIT_MS; !mutex_try_lock(&heal->scanning);
         clock_sleep_ms(1))
        if (clock_ms() >= until)
            return 0;
    return scan_and_unlock(heal, members, NULL);
}
