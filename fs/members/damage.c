/* The map `members->damage` has an entry for each shard that is known to be bad: its marks, under a
 * hash of its name. Reads, inventories and verifications set them, and repair clears them.
 * `damaged_segments` counts those entries for each segment, so that they can be found without a
 * walk over all rows.
 *
 * A new disk lacks millions of shards. So what an inventory misses is only a bit in its member's
 * `absent`, by segment. It stands for whichever shard the row puts there. */
#include "fs/members/damage.h"

#include "fs/base/log.h"
#include "fs/base/map.h"
#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/members/health.h"
#include "fs/members/private.h"
#include "fs/members/table.h"
#include "fs/node/node.h"

#include <errno.h>
#include <string.h>

/* A bucket has no disk that wears out, and reading all of it costs money. */
#define REMOTE_BAD_SHARDS_TO_SUSPECT 3

enum {
    MISSING = 1,
    DAMAGED = 2,
    DENIED = 4, /* It counts as damaged, but only its permissions are known to be wrong. */
};

enum found_by {
    BY_READ,
    BY_VERIFICATION,
};

/* A reader may still hold a layout that has been replaced, and what it finds must not count against
 * the new one. So the key is all that names the shard. Two keys that met would cost a rebuild. */
static uint64_t key_of(struct shard_id shard)
{
    uint64_t place = (uint64_t)shard.salt << 16 | (uint64_t)shard.index << 8 | shard.slot;

    return max_u64(mix_u64(mix_u64(shard.segment) ^ place), 1);
}

static uint64_t unverified_locked(const struct members *members)
{
    assert_held(&members->state);
    return members->unverified | members->needs_inventory | members->in_inventory;
}

static bool is_distrusted_locked(const struct members *members, unsigned slot)
{
    assert_held(&members->state);
    return (members->faulty & BIT(slot)) || member_keeps_failing_locked(members, slot);
}

struct damage damage_of(struct members *members, const struct segment *segment)
{
    struct damage damage = {0};

    mutex_lock(&members->state);
    FOR_EACH_BIT (index, low_bits(segment_width(segment))) {
        unsigned slot = segment->slot[index];
        uint64_t marks = 0;

        if (members->damage.count)
            marks = map_get(&members->damage, key_of(shard_id_of(segment, index)));
        if (id_set_has(&members->in_slot[slot].absent, segment->id))
            marks |= MISSING;
        if (!(members->up & BIT(slot)))
            damage.away |= BIT(index);
        else if (marks & MISSING)
            damage.missing |= BIT(index);
        else if (marks || member_is_unlistable_locked(members, slot, segment->id))
            damage.damaged |= BIT(index);
        else if (unverified_locked(members) & BIT(slot))
            damage.unverified |= BIT(index);
        else if (is_distrusted_locked(members, slot))
            damage.on_faulty |= BIT(index);
    }
    mutex_unlock(&members->state);
    return damage;
}

struct damage_outline damage_outline(struct members *members)
{
    struct damage_outline outline = {0};

    mutex_lock(&members->state);
    outline.slots.away = ~members->up;
    outline.slots.unverified = members->up & unverified_locked(members);
    FOR_EACH_BIT (slot, members->up) {
        const struct member *member = &members->in_slot[slot];

        if (!(outline.slots.unverified & BIT(slot)) && is_distrusted_locked(members, slot))
            outline.slots.on_faulty |= BIT(slot);
        for (size_t i = 0; i < COUNT_OF(member->unlistable.directories); i++)
            if (member->unlistable.directories[i])
                outline.unlistable |= BIT(slot);
        if (member->absent.count || member->marked)
            outline.with_bad_shards |= BIT(slot);
        outline.bad_shards += member->absent.count + member->marked;
    }
    mutex_unlock(&members->state);
    return outline;
}

void damage_find_segments(struct members *members, struct id_ranges *out)
{
    struct map_entry entry;

    mutex_lock(&members->state);
    FOR_EACH_BIT (slot, members->up)
        id_ranges_add_set(out, &members->in_slot[slot].absent);
    for (size_t cursor = 0; map_next(&members->damaged_segments, &cursor, &entry);)
        id_ranges_add(out, entry.key, entry.key);
    mutex_unlock(&members->state);
}

void damage_find_directories(struct members *members, unsigned slot, bool out[SHARD_DIRECTORIES])
{
    struct id_ranges absent = {0};
    struct map_entry entry;
    size_t cursor = 0;

    mutex_lock(&members->state);
    id_ranges_add_set(&absent, &members->in_slot[slot].absent);
    while (members->in_slot[slot].marked && map_next(&members->damaged_segments, &cursor, &entry))
        out[shard_directory(entry.key)] = true;
    mutex_unlock(&members->state);

    /* Until they are sorted, none of these is long enough to leave its directory. */
    for (size_t i = 0; i < absent.count; i++)
        out[shard_directory(absent.at[i].first)] = true;
    id_ranges_clear(&absent);
}

void damage_take_missed(struct members *members, unsigned slot, bool out[SHARD_DIRECTORIES])
{
    struct member *member = &members->in_slot[slot];

    mutex_lock(&members->state);
    memcpy(out, member->missed, sizeof member->missed);
    memset(member->missed, 0, sizeof member->missed);
    mutex_unlock(&members->state);
}

static void set_marks_locked(struct members *members, struct shard_id shard, uint64_t marks)
{
    assert_held(&members->state);

    bool had = map_get(&members->damage, key_of(shard)) != 0;
    uint64_t in_segment = map_get(&members->damaged_segments, shard.segment);
    uint64_t *on_member = &members->in_slot[shard.slot].marked;

    map_set(&members->damage, key_of(shard), marks);
    if (marks && !had) {
        map_set(&members->damaged_segments, shard.segment, in_segment + 1);
        *on_member += 1;
    } else if (!marks && had) {
        map_set(&members->damaged_segments, shard.segment, sub_or_0(in_segment, 1));
        *on_member = sub_or_0(*on_member, 1);
    }
}

/* Returns whether that is news. */
static bool mark_locked(struct members *members, struct shard_id shard, uint64_t mark)
{
    assert_held(&members->state);

    uint64_t known = map_get(&members->damage, key_of(shard));

    if (known & mark)
        return false;
    set_marks_locked(members, shard, known | mark);
    members->changes++;
    return true;
}

void damage_note_unlisted(struct members *members, struct shard_id shard)
{
    mutex_lock(&members->state);
    if (id_set_add(&members->in_slot[shard.slot].absent, shard.segment))
        members->changes++;
    mutex_unlock(&members->state);
}

void damage_note_absent(struct members *members, const struct segment *segment, unsigned index)
{
    mutex_lock(&members->state);
    mark_locked(members, shard_id_of(segment, index), MISSING);
    mutex_unlock(&members->state);
}

/* Whoever deleted this shard may have deleted others, so its member is listed again. */
static void note_missing(struct members *members, struct shard_id shard)
{
    mutex_lock(&members->state);
    if (!id_set_has(&members->in_slot[shard.slot].absent, shard.segment) &&
        mark_locked(members, shard, MISSING)) {
        members->needs_inventory |= BIT(shard.slot);
        members->in_slot[shard.slot].missed[shard_directory(shard.segment)] = true;
    }
    mutex_unlock(&members->state);
}

/* Whatever damaged this shard may have damaged others, so its member is verified. */
static void note_damaged(struct members *members, struct shard_id shard, int err, enum found_by by)
{
    struct member *member = &members->in_slot[shard.slot];
    char name[NODE_NAME_BYTES];

    mutex_lock(&members->state);
    const struct node *node = member->node;
    if (!node || !mark_locked(members, shard, node_error_is_denial(err) ? DENIED : DAMAGED)) {
        mutex_unlock(&members->state);
        return;
    }
    members->damage_finds++;
    if (err == -EBADMSG)
        member->checksum_errors++;
    member->bad_shards++;
    uint64_t bad_shards = member->bad_shards;
    if (!node_traits(node).remote || bad_shards >= REMOTE_BAD_SHARDS_TO_SUSPECT) {
        uint64_t failures = member->failures;
        member_suspect_locked(members, shard.slot);

        /* A rise in `failures` makes the verification start again. What it finds itself was there
         * before it began, unless the disk is giving errors now. */
        if (by == BY_VERIFICATION && (err == -EBADMSG || node_error_is_denial(err)))
            member->failures = failures;
    }
    mutex_unlock(&members->state);

    /* Other errors have been logged with their cause. The verification ends with the count. */
    if (bad_shards == 1 && err == -EBADMSG) {
        shard_name(shard, name);
        log_warn("%s on node %s is damaged", name, node_location(node));
    }
}

static void note_failed_read(struct members *members, struct shard_id shard, int err,
                             enum found_by by)
{
    if (err == -ENODEV || node_error_is_shortage(err))
        return; /* That says nothing about the shard. */
    if (err == -ENOENT)
        note_missing(members, shard);
    else
        note_damaged(members, shard, err, by);
}

void damage_note(struct members *members, const struct segment *segment, unsigned index, int err)
{
    note_failed_read(members, shard_id_of(segment, index), err, BY_READ);
}

void damage_note_verified(struct members *members, const struct segment *segment, unsigned index,
                          int err)
{
    note_failed_read(members, shard_id_of(segment, index), err, BY_VERIFICATION);
}

void damage_note_unreadable(struct members *members, struct shard_id shard)
{
    note_damaged(members, shard, -EIO, BY_READ);
}

bool damage_is_denial(struct members *members, struct shard_id shard)
{
    mutex_lock(&members->state);
    uint64_t marks = map_get(&members->damage, key_of(shard));
    mutex_unlock(&members->state);
    return marks == DENIED;
}

static void unmark(struct members *members, struct shard_id shard, uint64_t marks)
{
    mutex_lock(&members->state);
    set_marks_locked(members, shard, map_get(&members->damage, key_of(shard)) & ~marks);
    if (marks & MISSING)
        id_set_remove(&members->in_slot[shard.slot].absent, shard.segment);
    mutex_unlock(&members->state);
}

void damage_found_again(struct members *members, struct shard_id shard)
{
    mutex_lock(&members->state);
    member_doubt_returned_shards_locked(members, shard.slot);
    mutex_unlock(&members->state);
    unmark(members, shard, MISSING);
    members->changes++;
}

void damage_allowed_again(struct members *members, struct shard_id shard)
{
    /* A verification had to pass the shard over, so nothing is known of its bytes. */
    mutex_lock(&members->state);
    member_suspect_locked(members, shard.slot);
    mutex_unlock(&members->state);
    unmark(members, shard, DENIED);
    members->changes++;
}

void damage_forget(struct members *members, struct shard_id shard)
{
    unmark(members, shard, MISSING | DAMAGED | DENIED);
}

void damage_forget_garbage(struct members *members, struct shard_id shard)
{
    mutex_lock(&members->state);
    set_marks_locked(members, shard, 0);
    mutex_unlock(&members->state);
}

void damage_clear(struct members *members, const struct segment *segment, uint64_t shards)
{
    FOR_EACH_BIT (index, shards & low_bits(segment_width(segment)))
        damage_forget(members, shard_id_of(segment, index));
}
