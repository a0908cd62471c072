#include "fs/heal/inventory.h"

#include "fs/base/buf.h"
#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/heal/engine.h"
#include "fs/heal/heal.h"
#include "fs/heal/private.h"
#include "fs/members/damage.h"
#include "fs/members/health.h"
#include "fs/members/io.h"
#include "fs/members/table.h"
#include "fs/members/trust.h"
#include "fs/members/watch.h"
#include "fs/node/node.h"
#include "fs/store/catalog.h"
#include "fs/store/store.h"
#include "meta/segment.h"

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
    struct heal *heal;
    unsigned id;
    struct expected *shards; /* In order of segment. */
    size_t count;
    struct shard_id *strays;
    size_t stray_count;

    struct unlistable unlistable;
    bool disk_failed; /* It was not only permissions that kept some from being listed. */
};

static int expect(void *arg, const struct meta_segment *row, const struct segment *segment)
{
    struct scan *scan = arg;

    (void)row;
    for (unsigned i = 0; segment && i < segment_width(segment); i++) {
        if (segment->slot[i] != scan->id)
            continue;
        struct damage damage = damage_of(scan->heal->members, segment);
        if (members_unlistable(scan->heal->members, segment->id) & BIT(scan->id))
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
    scan->unlistable.directories[directory / 64] |= BIT(directory % 64);
    if (!node_error_is_denial(entry->err))
        scan->disk_failed = true;
    if (!scan->unlistable.why[0])
        snprintf(scan->unlistable.why, sizeof scan->unlistable.why, "cannot list %s: %s",
                 entry->name, strerror(-entry->err));
}

static bool hides_shards(const struct scan *scan)
{
    for (size_t i = 0; i < scan->count; i++)
        if (unlistable_covers(&scan->unlistable, scan->shards[i].shard.segment))
            return true;
    return false;
}

/* Once its shards have been moved, the same bad directory is no reason to read the whole disk at
 * every mount. */
static void keep_unlistable(const struct scan *scan, struct member_ref ref)
{
    member_set_unlistable(scan->heal->members, ref, &scan->unlistable,
                          scan->disk_failed && hides_shards(scan));
}

/* The volume that a shard's file names, or 0 if it names none. */
static int read_volume_of(struct heal *heal, struct shard_id shard, uint64_t *volume)
{
    struct member_ref ref = member_get(heal->members, shard.slot);
    struct slice block = {buf_new(BLOCK_BYTES), 0, BLOCK_BYTES};
    char name[NODE_NAME_BYTES];

    shard_name(shard, name);
    struct node_io *io = ref.node ? node_read(ref.node, name, 0, block) : NULL;
    int err = member_wait(heal->members, ref, io, MEMBER_READ);
    *volume = err ? 0 : shard_volume(slice_data(block), node_io_len(io));
    node_io_free(io);
    buf_unref(block.buf);
    return err;
}

/* A listing comes from directories alone. One read shows a disk on which no file can be read. */
static void try_one_shard(struct scan *scan)
{
    struct heal *heal = scan->heal;
    struct segment segment;
    uint64_t volume;

    const struct expected *last = scan->count ? &scan->shards[scan->count - 1] : NULL;
    if (!last || !last->whole || last->known_bad)
        return;
    int err = read_volume_of(heal, last->shard, &volume);
    if (!err || err == -ENOENT)
        return;
    store_lock(heal->store);
    if (!catalog_get(heal->catalog, last->shard.segment, &segment) &&
        segment_holds(&segment, last->shard))
        damage_note(heal->members, &segment, last->shard.index, err);
    store_unlock(heal->store);
}

static void match(struct scan *scan, const struct node_entry *entry,
                  struct inventory_counts *counts)
{
    struct shard_id shard = {.slot = (uint8_t)scan->id};

    if (entry->err) {
        note_unlistable(scan, entry);
        return;
    }
    if (!shard_parse_name(entry->name, &shard) ||
        shard.segment >> 32 > members_epoch(scan->heal->members).counter) {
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
    struct heal *heal = scan->heal;
    struct segment segment;

    for (const struct expected *e = scan->shards; e < scan->shards + scan->count; e++) {
        if (e->whole ? !e->known_missing
                     : e->known_bad || unlistable_covers(&scan->unlistable, e->shard.segment))
            continue;
        store_lock(heal->store);
        bool named = !catalog_get(heal->catalog, e->shard.segment, &segment) &&
                     segment_holds(&segment, e->shard);
        if (named && e->whole)
            damage_found_again(heal->members, e->shard);
        else if (named && e->found)
            damage_note(heal->members, &segment, e->shard.index, -EBADMSG);
        else if (named)
            damage_note_absent(heal->members, &segment, e->shard.index);
        store_unlock(heal->store);
    }
}

/* The owner may have put the permissions right since a read was denied. */
static void retry_denied(struct scan *scan)
{
    uint64_t volume;

    for (const struct expected *e = scan->shards; e < scan->shards + scan->count; e++)
        if (e->whole && e->known_bad && damage_is_denial(scan->heal->members, e->shard) &&
            read_volume_of(scan->heal, e->shard, &volume) == 0)
            damage_allowed_again(scan->heal->members, e->shard);
}

/* The rows are read first: whatever they name was on the member before it was listed. */
static int scan_member(struct heal *heal, struct scan *scan, bool is_first,
                       struct inventory_counts *counts)
{
    size_t count;

    scan->count = 0;
    int err = engine_walk(heal, 0, expect, scan);
    struct member_ref ref = member_get(heal->members, scan->id);
    if (err || !ref.node)
        return err;

    scan->unlistable = (struct unlistable){0};
    scan->disk_failed = false;

    /* A large disk takes minutes to list, and unmounting must not. */
    struct node_io *io = node_list(ref.node, SHARD_PREFIX);
    err = node_wait_unless(io, &heal->cancelled, UINT64_MAX);
    if (err && err != -ECANCELED)
        err = member_wait(heal->members, ref, io, MEMBER_READ);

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
        memset(scan->unlistable.directories, 0xff, sizeof scan->unlistable.directories);
        snprintf(scan->unlistable.why, sizeof scan->unlistable.why, "%s", node_io_why(io));
        scan->disk_failed = true;
        keep_unlistable(scan, ref);
        err = 0;
    } else if (err != -ECANCELED && !node_error_is_shortage(err)) {
        member_mark_down(heal->members, ref,
                         node_io_why(io)); /* It is scanned when it comes up again. */
        err = 0;
    }
    node_io_free(io);
    return err;
}

/* A misplaced shard of a segment that lacks some may yet be of use to a person. */
static bool is_stray(struct heal *heal, struct shard_id shard)
{
    struct segment segment;

    int err = catalog_get(heal->catalog, shard.segment, &segment);
    if (catalog_is_writing(heal->catalog, shard.segment) || (err && err != -ENOENT))
        return false;
    return err ||
           (!segment_holds(&segment, shard) && !damage_all(damage_of(heal->members, &segment)));
}

/* Somebody may be copying or moving another node's files here. A shard of another volume is not
 * ours to delete, and one that belongs on another member may be gone from there. */
static bool may_delete(struct heal *heal, struct shard_id stray)
{
    struct segment segment;
    uint64_t volume;

    int err = read_volume_of(heal, stray, &volume);
    if (err == -ENODEV || node_error_is_shortage(err) ||
        (volume && volume != members_volume(heal->members)))
        return false;

    store_lock(heal->store);
    bool in_use = !catalog_get(heal->catalog, stray.segment, &segment) &&
                  segment.salt == stray.salt && stray.index < segment_width(&segment);
    store_unlock(heal->store);
    return !in_use || (!read_volume_of(heal, shard_id_of(&segment, stray.index), &volume) &&
                       volume == members_volume(heal->members));
}

static int deal_with_strays(struct heal *heal, const struct scan *scan,
                            struct inventory_counts *counts)
{
    if (scan->stray_count)
        members_probe_those_up(
            heal->members); /* A member that has another's label by now goes down. */
    for (size_t i = 0; i < scan->stray_count; i++) {
        struct shard_id shard = scan->strays[i];

        if (heal->cancelled)
            return -ECANCELED;
        store_lock(heal->store);
        bool stray = is_stray(heal, shard);
        store_unlock(heal->store);
        if (!stray)
            continue;
        if (!may_delete(heal, shard)) {
            counts->unknown++;
            continue;
        }
        counts->strays++;
        store_lock(heal->store);
        if (store_writable(heal->store) && is_stray(heal, shard))
            catalog_add_garbage(heal->catalog, shard);
        store_unlock(heal->store);
    }
    return 0;
}

/* With `scanning` held, which it gives up. */
static int scan_and_unlock(struct heal *heal, uint64_t slots, struct inventory_counts *out)
{
    struct scan scan = {.heal = heal};
    struct inventory_counts counts = {0};
    int err = 0;

    uint64_t began = clock_ms(), first;
    bool asked = slots != 0;
    slots = members_begin_inventory(heal->members, slots, &first);
    FOR_EACH_BIT (id, slots) {
        scan.id = id;
        if (!err)
            err = scan_member(heal, &scan, first & BIT(id), &counts);
    }
    if (asked && node_error_is_shortage(err))
        log_errno(err, "cannot list the nodes");
    members_end_inventory(heal->members, err ? first : 0);
    if (!err)
        err = deal_with_strays(heal, &scan, &counts);
    if (slots)
        heal->inventory_cost_ms = (clock_ms() - began) / bit_count(slots);
    mutex_unlock(&heal->inventory_lock);

    free(scan.shards);
    free(scan.strays);
    if (out)
        *out = counts;
    return err;
}

int inventory_take(struct heal *heal, uint64_t slots, struct inventory_counts *out)
{
    mutex_lock(&heal->inventory_lock);
    return scan_and_unlock(heal, slots, out);
}

int inventory_take_unless_busy(struct heal *heal, uint64_t slots)
{
    for (uint64_t until = clock_ms() + BUSY_WAIT_MS; !mutex_try_lock(&heal->inventory_lock);
         clock_sleep_ms(1))
        if (clock_ms() >= until)
            return 0;
    return scan_and_unlock(heal, slots, NULL);
}
