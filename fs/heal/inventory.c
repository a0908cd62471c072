/* Listing a member's shards and comparing them with the rows. Which shards are missing is not
 * stored, so this is done whenever a member comes up, and for repair, scrub and status.
 *
 * Users go on writing meanwhile. So whatever the comparison finds is checked against the row again,
 * under the lock, before it is noted as damage or as garbage. */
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

#define BUSY_WAIT_MS 1500 /* How long status waits for another thread's inventory. */

/* Members are listed side by side while their entries take no more than about 30 MiB together. */
#define LISTED_AT_ONCE_MAX 200000

/* A shard that the rows place on the member. */
struct expected {
    struct shard_id shard;
    uint32_t bytes;
    bool found;                    /* The listing has it. */
    bool whole;                    /* It has it with the right length. */
    bool known_bad, known_missing; /* Before the listing. */
};

/* Shards that were listed but not expected, on all members so far. */
struct strays {
    struct shard_id *at;
    size_t count;
};

/* That of one member. */
struct inventory {
    struct heal *heal;
    unsigned slot;           /* The member that is being listed. */
    struct expected *shards; /* In order of segment. */
    size_t count;
    struct strays *strays;
    bool is_first; /* It has had none since it came up. */

    struct member_ref ref;
    struct node_io *io; /* Its listing; NULL if it is not up. */

    struct unlistable unlistable;
    bool disk_failed; /* It was not only permissions that kept some from being listed. */
};

static int expect_shards(void *arg, const struct meta_segment *row, const struct segment *segment)
{
    struct inventory *inventory = arg;

    (void)row;
    if (!segment)
        return 0;
    for (unsigned i = 0; i < segment_width(segment); i++) {
        if (segment->slot[i] != inventory->slot)
            continue;
        struct damage damage = damage_of(inventory->heal->members, segment);
        if (members_unlistable(inventory->heal->members, segment->id) & BIT(inventory->slot))
            damage.damaged = 0; /* Its directory may be listed this time. */
        inventory->shards =
            mem_grow(inventory->shards, inventory->count, sizeof *inventory->shards);
        inventory->shards[inventory->count++] = (struct expected){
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

    if (a == b)
        return 0;
    return a < b ? -1 : 1;
}

/* The listing could not read one of the directories that shards are spread over. */
static void note_unlistable(struct inventory *inventory, const struct node_entry *entry)
{
    int directory = shard_parse_directory(entry->name);

    if (directory < 0)
        return;
    inventory->unlistable.directories[directory / 64] |= BIT(directory % 64);
    if (!node_error_is_denial(entry->err))
        inventory->disk_failed = true;
    if (!inventory->unlistable.why[0])
        snprintf(inventory->unlistable.why, sizeof inventory->unlistable.why, "cannot list %s: %s",
                 entry->name, strerror(-entry->err));
}

/* Whether any expected shard lies in a directory that could not be listed. */
static bool hides_shards(const struct inventory *inventory)
{
    for (size_t i = 0; i < inventory->count; i++)
        if (unlistable_covers(&inventory->unlistable, inventory->shards[i].shard.segment))
            return true;
    return false;
}

/* Tell the members which directories could not be listed. That counts as a failure of the disk only
 * if they hide shards: once those have been moved, the same bad directory is no reason to read the
 * whole disk at every mount. */
static void record_unlistable(const struct inventory *inventory, struct member_ref ref)
{
    member_set_unlistable(inventory->heal->members, ref, &inventory->unlistable,
                          inventory->disk_failed && hides_shards(inventory));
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
static void try_one_shard(struct inventory *inventory)
{
    struct heal *heal = inventory->heal;
    struct segment segment;
    uint64_t volume;

    const struct expected *last =
        inventory->count ? &inventory->shards[inventory->count - 1] : NULL;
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

/* Sort one entry of the listing: an expected shard, a stray, or a file that is not ours. */
static void match_entry(struct inventory *inventory, const struct node_entry *entry,
                        struct inventory_counts *counts)
{
    struct shard_id shard = {.slot = (uint8_t)inventory->slot};

    if (entry->err) {
        note_unlistable(inventory, entry);
        return;
    }
    /* The upper half of a segment's id is the epoch that made it. None of ours has a later one. */
    if (!shard_parse_name(entry->name, &shard) ||
        shard.segment >> 32 > members_epoch(inventory->heal->members).counter) {
        counts->unknown++;
        return;
    }
    struct expected *expected = NULL;
    if (inventory->count > 0)
        expected = bsearch(&shard.segment, inventory->shards, inventory->count, sizeof *expected,
                           by_segment);
    if (expected && expected->shard.salt == shard.salt && expected->shard.index == shard.index) {
        expected->found = true;
        expected->whole = entry->bytes == expected->bytes;
        return;
    }
    struct strays *strays = inventory->strays;
    strays->at = mem_grow(strays->at, strays->count, sizeof shard);
    strays->at[strays->count++] = shard;
}

/* Whether the listing says something new about the shard. One that was missing may be back. One
 * that was known to be bad may have been rebuilt since it was listed, so it is not noted again. */
static bool has_changed(const struct inventory *inventory, const struct expected *expected)
{
    if (expected->whole)
        return expected->known_missing;
    return !expected->known_bad &&
           !unlistable_covers(&inventory->unlistable, expected->shard.segment);
}

/* Bring the known damage up to date with the listing. */
static void note_absences(struct inventory *inventory)
{
    struct heal *heal = inventory->heal;
    struct segment segment;

    for (const struct expected *e = inventory->shards; e < inventory->shards + inventory->count;
         e++) {
        if (!has_changed(inventory, e))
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
static void retry_denied(struct inventory *inventory)
{
    uint64_t volume;

    for (const struct expected *e = inventory->shards; e < inventory->shards + inventory->count;
         e++)
        if (e->whole && e->known_bad && damage_is_denial(inventory->heal->members, e->shard) &&
            read_volume_of(inventory->heal, e->shard, &volume) == 0)
            damage_allowed_again(inventory->heal->members, e->shard);
}

/* Wait for the member's listing, and compare it with the rows. */
static int compare_listing(struct inventory *inventory, struct inventory_counts *counts)
{
    struct heal *heal = inventory->heal;
    struct member_ref ref = inventory->ref;
    struct node_io *io = inventory->io;
    size_t count;

    assert_held(&heal->inventory_lock);
    if (!io)
        return 0;

    /* A large disk takes minutes to list, and unmounting must not. */
    int err = node_wait_unless(io, &heal->cancelled, UINT64_MAX);
    if (err && err != -ECANCELED)
        err = member_wait(heal->members, ref, io, MEMBER_READ);

    if (!err) {
        const struct node_entry *entries = node_io_entries(io, &count);
        for (size_t i = 0; i < count; i++)
            match_entry(inventory, &entries[i], counts);
        note_absences(inventory);
        retry_denied(inventory);
        record_unlistable(inventory, ref);
        if (inventory->is_first && !node_traits(ref.node).remote)
            try_one_shard(inventory);
    } else if (err != -ENODEV && node_io_disk_failed(io) && !node_traits(ref.node).remote) {
        /* Its label can be read, so it would only come up again if it were marked down. */
        memset(inventory->unlistable.directories, 0xff, sizeof inventory->unlistable.directories);
        snprintf(inventory->unlistable.why, sizeof inventory->unlistable.why, "%s",
                 node_io_why(io));
        inventory->disk_failed = true;
        record_unlistable(inventory, ref);
        err = 0;
    } else if (err != -ECANCELED && !node_error_is_shortage(err)) {
        /* It is listed when it comes up again. */
        member_mark_down(heal->members, ref, node_io_why(io));
        err = 0;
    }
    return err;
}

static void release_inventory(struct inventory *inventory)
{
    /* A listing that has not been waited for is told to end. */
    if (inventory->io)
        (void)node_wait_unless(inventory->io, &inventory->heal->cancelled, 0);
    node_io_free(inventory->io);
    free(inventory->shards);
}

/* Take the inventories of `slots`. For those in `first` it is the first since they came up. The
 * rows are read before a listing starts: whatever they name was on the member by then. */
static int list_members(struct heal *heal, uint64_t slots, uint64_t first, struct strays *strays,
                        struct inventory_counts *counts)
{
    struct inventory *inventories = mem_zalloc(bit_count(slots), sizeof *inventories);
    struct inventory *oldest = inventories, *next = inventories;
    size_t being_listed = 0;
    int err = 0;

    for (; slots && !err; slots &= slots - 1) {
        struct inventory *inventory = next++;
        unsigned slot = lowest_bit(slots);

        *inventory = (struct inventory){
            .heal = heal, .slot = slot, .strays = strays, .is_first = first & BIT(slot)};
        err = engine_walk(heal, 0, expect_shards, inventory);
        being_listed += inventory->count;
        for (; !err && oldest < inventory && being_listed > LISTED_AT_ONCE_MAX; oldest++) {
            err = compare_listing(oldest, counts);
            being_listed -= oldest->count;
            release_inventory(oldest);
        }
        inventory->ref = member_get(heal->members, slot);
        if (!err && inventory->ref.node)
            inventory->io = node_list(inventory->ref.node, SHARD_PREFIX);
    }
    for (; oldest < next; oldest++) {
        if (!err)
            err = compare_listing(oldest, counts);
        release_inventory(oldest);
    }
    free(inventories);
    return err;
}

/* Whether no row needs the shard. A misplaced shard of a segment that lacks some may yet be of use
 * to a person, so it does not count. */
static bool is_stray(struct heal *heal, struct shard_id shard)
{
    struct segment segment;

    store_assert_locked(heal->store);
    int err = catalog_get(heal->catalog, shard.segment, &segment);
    if (catalog_is_writing(heal->catalog, shard.segment))
        return false;
    if (err)
        return err == -ENOENT;
    return !segment_holds(&segment, shard) && !damage_all(damage_of(heal->members, &segment));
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
    if (!in_use)
        return true;

    /* It is a second copy only if the first can be read where the row puts it. */
    err = read_volume_of(heal, shard_id_of(&segment, stray.index), &volume);
    return !err && volume == members_volume(heal->members);
}

/* Count the strays, and make them garbage if the volume is writable. */
static int discard_strays(struct heal *heal, const struct strays *strays,
                          struct inventory_counts *counts)
{
    assert_held(&heal->inventory_lock);

    /* If two disks have been swapped, all their shards look like strays. The probe takes a member
     * down that has another's label by now. */
    if (strays->count)
        members_probe_those_up(heal->members);
    for (size_t i = 0; i < strays->count; i++) {
        struct shard_id shard = strays->at[i];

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

        /* The lock was given up for the reads, so the row is checked once more. */
        counts->strays++;
        store_lock(heal->store);
        if (store_writable(heal->store) && is_stray(heal, shard))
            catalog_add_garbage(heal->catalog, shard);
        store_unlock(heal->store);
    }
    return 0;
}

/* Take the inventory, and give up `inventory_lock`. */
static int take_and_unlock(struct heal *heal, uint64_t slots, struct inventory_counts *out)
{
    struct inventory_counts counts = {0};
    struct strays strays = {0};

    assert_held(&heal->inventory_lock);
    uint64_t began = clock_ms(), first;
    bool asked = slots != 0;
    slots = members_begin_inventory(heal->members, slots, &first);
    int err = list_members(heal, slots, first, &strays, &counts);
    if (asked && node_error_is_shortage(err))
        log_errno(err, "cannot list the nodes");
    members_end_inventory(heal->members, err ? first : 0);
    if (!err)
        err = discard_strays(heal, &strays, &counts);
    if (slots)
        heal->inventory_cost_ms = (clock_ms() - began) / bit_count(slots);
    mutex_unlock(&heal->inventory_lock);

    free(strays.at);
    if (out)
        *out = counts;
    return err;
}

int inventory_take(struct heal *heal, uint64_t slots, struct inventory_counts *out)
{
    mutex_lock(&heal->inventory_lock);
    return take_and_unlock(heal, slots, out);
}

int inventory_take_unless_busy(struct heal *heal, uint64_t slots)
{
    uint64_t until = clock_ms() + BUSY_WAIT_MS;

    while (!mutex_try_lock(&heal->inventory_lock)) {
        if (clock_ms() >= until)
            return 0;
        clock_sleep_ms(1);
    }
    return take_and_unlock(heal, slots, NULL);
}
