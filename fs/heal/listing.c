/* The rows of a part are read before its listing starts, so whatever they name was on the member by
 * then. Users go on writing meanwhile. So what the comparison finds is checked against the rows
 * again, under the lock, before it is noted as damage. */
#include "fs/heal/listing.h"

#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/heal/private.h"
#include "fs/heal/walk.h"
#include "fs/members/damage.h"
#include "fs/members/health.h"
#include "fs/members/io.h"
#include "fs/members/trust.h"
#include "fs/node/node.h"
#include "fs/store/catalog.h"
#include "fs/store/census.h"
#include "fs/store/store.h"
#include "meta/segment.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define NOTED_AT_ONCE 1024 /* In one hold of the lock. */

/* A shard that the rows place on the member. */
struct expected {
    struct shard_id shard;
    uint32_t bytes;
    bool found;                    /* The listing has it. */
    bool whole;                    /* It has it with the right length. */
    bool known_bad, known_missing; /* Before the listing. */
};

struct listing {
    struct heal *heal;
    struct member_ref ref;
    bool is_first;
    struct strays *strays;
    struct inventory_counts *counts;

    enum {
        LISTING_GOES_ON,
        LISTING_UNLISTABLE, /* None of its directories can be. */
        LISTING_DOWN,
    } state;
    struct unlistable unlistable;
    bool disk_failed;  /* It was not only permissions that kept some from being listed. */
    bool hides_shards; /* The rows put some in those. */
    struct expected newest;

    /* Of the part that is being compared. */
    unsigned part;
    uint64_t digest;         /* The rows', before they were read; for a single directory. */
    struct expected *shards; /* In order of segment. */
    size_t count;
    struct node_io *io;
};

struct listing *listing_new(struct heal *heal, struct member_ref ref, bool is_first,
                            struct strays *strays, struct inventory_counts *counts)
{
    struct listing *listing = mem_zalloc(1, sizeof *listing);

    *listing = (struct listing){.heal = heal,
                                .ref = ref,
                                .is_first = is_first,
                                .strays = strays,
                                .counts = counts,
                                .state = ref.node ? LISTING_GOES_ON : LISTING_DOWN};
    return listing;
}

void listing_free(struct listing *listing)
{
    free(listing);
}

struct part {
    struct heal *heal;
    struct listing *const *listings;
    uint64_t slots;
    uint64_t unlistable; /* The members that have had directories which could not be listed. */
};

static int expect_shards(void *arg, const struct meta_segment *row, const struct segment *segment)
{
    const struct part *part = arg;

    if (!segment || !(segment_slots(segment) & part->slots))
        return 0;
    struct damage damage = damage_of(part->heal->members, segment);
    uint64_t hidden = part->unlistable ? members_unlistable(part->heal->members, row->id) : 0;

    for (unsigned i = 0; i < segment_width(segment); i++) {
        unsigned slot = segment->slot[i];
        if (!(part->slots & BIT(slot)))
            continue;

        /* A directory that could not be listed may be this time. */
        uint64_t bad = hidden & BIT(slot) ? damage.away | damage.missing : damage_all(damage);
        struct listing *listing = part->listings[slot];
        listing->shards = mem_grow(listing->shards, listing->count, sizeof *listing->shards);
        listing->shards[listing->count++] = (struct expected){
            .shard = shard_id_of(segment, i),
            .bytes = (uint32_t)shard_file_bytes(segment),
            .known_bad = bad & BIT(i),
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
static void note_unlistable(struct listing *listing, const struct node_entry *entry)
{
    int directory = shard_parse_directory(entry->name);

    if (directory < 0)
        return;
    listing->unlistable.directories[directory / 64] |= BIT(directory % 64);
    if (!node_error_is_denial(entry->err))
        listing->disk_failed = true;
    if (!listing->unlistable.why[0])
        snprintf(listing->unlistable.why, sizeof listing->unlistable.why, "cannot list %s: %s",
                 entry->name, strerror(-entry->err));
}

/* Sort one entry of the listing: an expected shard, a stray, or a file that is not ours. */
static void match_entry(struct listing *listing, const struct node_entry *entry)
{
    struct shard_id shard = {.slot = (uint8_t)listing->ref.slot};

    if (entry->err) {
        note_unlistable(listing, entry);
        return;
    }
    /* The upper half of a segment's id is the epoch that made it. None of ours has a later one. */
    if (!shard_parse_name(entry->name, &shard) ||
        shard.segment >> 32 > members_epoch(listing->heal->members).counter) {
        listing->counts->unknown++;
        return;
    }
    struct expected *expected = NULL;
    if (listing->count > 0)
        expected =
            bsearch(&shard.segment, listing->shards, listing->count, sizeof *expected, by_segment);
    if (expected && expected->shard.salt == shard.salt && expected->shard.index == shard.index) {
        expected->found = true;
        expected->whole = entry->bytes == expected->bytes;
        return;
    }
    struct strays *strays = listing->strays;
    strays->at = mem_grow(strays->at, strays->count, sizeof shard);
    strays->at[strays->count++] = shard;
}

/* Whether the listing says something new about the shard. One that was missing may be back. One
 * that was known to be bad may have been rebuilt since it was listed, so it is not noted again. */
static bool has_changed(const struct listing *listing, const struct expected *expected)
{
    if (expected->whole)
        return expected->known_missing;
    return !expected->known_bad &&
           !unlistable_covers(&listing->unlistable, expected->shard.segment);
}

/* Whether the rows still put just the same shards in the directory. */
static bool rows_are_unchanged(const struct listing *listing)
{
    store_assert_locked(listing->heal->store);
    return listing->part != LISTING_ALL_DIRECTORIES &&
           census_digest(listing->heal->census, listing->ref.slot, listing->part) ==
               listing->digest;
}

static void note_change(struct listing *listing, const struct expected *expected)
{
    struct heal *heal = listing->heal;
    struct segment segment;

    /* On a new disk this is every shard, and reading each row again would take most of the time. */
    if (!expected->found && rows_are_unchanged(listing)) {
        damage_note_unlisted(heal->members, expected->shard);
        return;
    }
    if (catalog_get(heal->catalog, expected->shard.segment, &segment) ||
        !segment_holds(&segment, expected->shard))
        return;
    if (expected->whole)
        damage_found_again(heal->members, expected->shard);
    else if (expected->found)
        damage_note(heal->members, &segment, expected->shard.index, -EBADMSG);
    else
        damage_note_unlisted(heal->members, expected->shard);
}

/* Bring the known damage up to date with the listing. */
static void note_changes(struct listing *listing)
{
    size_t at = 0;

    for (;;) {
        while (at < listing->count && !has_changed(listing, &listing->shards[at]))
            at++;
        if (at == listing->count)
            return;
        size_t end = min_u64(at + NOTED_AT_ONCE, listing->count);
        store_lock(listing->heal->store);
        for (; at < end; at++)
            if (has_changed(listing, &listing->shards[at]))
                note_change(listing, &listing->shards[at]);
        store_unlock(listing->heal->store);
    }
}

/* The owner may have put the permissions right since a read was denied. */
static void retry_denied(struct listing *listing)
{
    uint64_t volume;

    for (size_t i = 0; i < listing->count; i++) {
        const struct expected *e = &listing->shards[i];

        if (e->whole && e->known_bad && damage_is_denial(listing->heal->members, e->shard) &&
            strays_read_volume(listing->heal, e->shard, &volume) == 0)
            damage_allowed_again(listing->heal->members, e->shard);
    }
}

/* Wait for the member's listing of the part, and compare it with the rows. */
static int compare_entries(struct listing *listing)
{
    struct heal *heal = listing->heal;
    struct node_io *io = listing->io;
    size_t count;

    /* A spinning disk takes seconds for a directory, and unmounting must not. */
    int err = node_wait_unless(io, &heal->cancelled, UINT64_MAX);
    if (err && err != -ECANCELED)
        err = member_wait(heal->members, listing->ref, io, MEMBER_READ);

    if (!err) {
        const struct node_entry *entries = node_io_entries(io, &count);
        for (size_t i = 0; i < count; i++)
            match_entry(listing, &entries[i]);
        note_changes(listing);
        retry_denied(listing);
    } else if (err != -ENODEV && node_io_disk_failed(io) &&
               !node_traits(listing->ref.node).remote) {
        /* Its label can be read, so it would only come up again if it were marked down. */
        memset(listing->unlistable.directories, 0xff, sizeof listing->unlistable.directories);
        snprintf(listing->unlistable.why, sizeof listing->unlistable.why, "%s", node_io_why(io));
        listing->disk_failed = true;
        listing->state = LISTING_UNLISTABLE;
        err = 0;
    } else if (err != -ECANCELED && !node_error_is_shortage(err)) {
        /* It is listed when it comes up again. */
        member_mark_down(heal->members, listing->ref, node_io_why(io));
        listing->state = LISTING_DOWN;
        err = 0;
    }
    return err;
}

static void end_part(struct listing *listing)
{
    for (size_t i = 0; i < listing->count; i++) {
        const struct expected *expected = &listing->shards[i];

        if (unlistable_covers(&listing->unlistable, expected->shard.segment))
            listing->hides_shards = true;
        if (expected->shard.segment > listing->newest.shard.segment)
            listing->newest = *expected;
    }
    /* A listing that has not been waited for is told to end. */
    if (listing->io)
        (void)node_wait_unless(listing->io, &listing->heal->cancelled, 0);
    node_io_free(listing->io);
    free(listing->shards);
    listing->io = NULL;
    listing->shards = NULL;
    listing->count = 0;
}

int listing_compare(struct heal *heal, struct listing *const listings[STORE_MAX_NODES],
                    uint64_t slots, unsigned part)
{
    bool all = part == LISTING_ALL_DIRECTORIES;
    char prefix[NODE_NAME_BYTES] = SHARD_PREFIX;

    assert_held(&heal->inventory_lock);
    FOR_EACH_BIT (slot, slots)
        if (listings[slot]->state != LISTING_GOES_ON)
            slots &= ~BIT(slot);
    if (!slots)
        return 0;

    store_lock_to_read(heal->store);
    FOR_EACH_BIT (slot, slots) {
        listings[slot]->part = part;
        listings[slot]->digest = all ? 0 : census_digest(heal->census, slot, part);
    }
    store_unlock(heal->store);
    struct part rows = {heal, listings, slots, damage_outline(heal->members).unlistable};
    int err = all ? walk_segments(heal, 0, expect_shards, &rows)
                  : walk_directory(heal, part, expect_shards, &rows);

    if (!all)
        shard_directory_name(part, prefix);
    FOR_EACH_BIT (slot, err ? 0 : slots)
        listings[slot]->io = node_list(listings[slot]->ref.node, prefix);
    FOR_EACH_BIT (slot, slots) {
        if (!err)
            err = compare_entries(listings[slot]);
        end_part(listings[slot]);
    }
    return err;
}

/* Take the member's first shard that a walk meets for its newest, and return 1. */
static int take_any_shard(void *arg, const struct meta_segment *row, const struct segment *segment)
{
    struct listing *listing = arg;

    (void)row;
    for (unsigned i = 0; segment && i < segment_width(segment); i++) {
        if (segment->slot[i] != listing->ref.slot)
            continue;
        bool bad = damage_all(damage_of(listing->heal->members, segment)) & BIT(i);
        listing->newest =
            (struct expected){.shard = shard_id_of(segment, i), .whole = true, .known_bad = bad};
        return 1;
    }
    return 0;
}

/* No directory with shards has had to be listed. */
static int find_any_shard(struct listing *listing)
{
    struct heal *heal = listing->heal;
    struct census_view census;
    int err = 0;

    walk_copy_census(heal, &census);
    for (size_t i = 0; i < census.count && !err; i++) {
        const struct census_class *class = &census.classes[i];

        if (class->slots & BIT(listing->ref.slot))
            err = walk_segments(heal, class->ids.first - 1, take_any_shard, listing);
    }
    census_view_free(&census);
    return err < 0 ? err : 0;
}

/* A listing comes from directories alone. One read shows a disk on which no file can be read. */
static int try_one_shard(struct listing *listing)
{
    const struct expected *newest = &listing->newest;
    struct heal *heal = listing->heal;
    struct segment segment;
    uint64_t volume;

    int err = newest->shard.segment ? 0 : find_any_shard(listing);
    if (err || !newest->whole || newest->known_bad)
        return err;
    err = strays_read_volume(heal, newest->shard, &volume);
    if (!err)
        return 0;
    store_lock(heal->store);
    if (!catalog_get(heal->catalog, newest->shard.segment, &segment) &&
        segment_holds(&segment, newest->shard))
        damage_note(heal->members, &segment, newest->shard.index, err);
    store_unlock(heal->store);
    return 0;
}

int listing_finish(struct listing *listing)
{
    struct heal *heal = listing->heal;

    if (listing->state == LISTING_DOWN)
        return 0;
    if (listing->state == LISTING_UNLISTABLE) {
        store_lock_to_read(heal->store);
        listing->hides_shards = census_totals(heal->census)->used_bytes[listing->ref.slot] > 0;
        store_unlock(heal->store);
    }

    /* That counts as a failure of the disk only if the directories hide shards: once those have
     * been moved, the same bad directory is no reason to read the whole disk at every mount. */
    member_set_unlistable(heal->members, listing->ref, &listing->unlistable,
                          listing->disk_failed && listing->hides_shards);
    bool local = !node_traits(listing->ref.node).remote;
    return listing->state == LISTING_GOES_ON && listing->is_first && local ? try_one_shard(listing)
                                                                           : 0;
}
