/* Answering questions about the members from memory. Nothing here does I/O or waits for `admin`, so
 * it may be asked on the path of any read or write. */
#include "fs/members/table.h"

#include "fs/base/buf.h"
#include "fs/base/clock.h"
#include "fs/base/map.h"
#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/format/root.h"
#include "fs/format/shape.h"
#include "fs/members/private.h"
#include "fs/node/node.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

/* A member becomes faulty after this many failed writes in a row, or failed requests in all. */
#define FAULTY_WRITES 3
#define FAULTY_ERRORS 32

struct members *members_new(const struct members_options *options, enum node_hold hold)
{
    struct members *members = mem_zalloc(1, sizeof *members);

    members->options = *options;
    members->hold = hold;
    members->opening = true;
    mutex_init(&members->admin, LOCK_MEMBERS_ADMIN);
    mutex_init(&members->state, LOCK_MEMBERS_STATE);
    return members;
}

void members_free(struct members *members)
{
    for (unsigned slot = 0; slot < STORE_MAX_NODES; slot++) {
        node_io_free(members->in_slot[slot].pending_probe);
        node_close(members->in_slot[slot].node);
        id_set_clear(&members->in_slot[slot].absent);
    }
    for (size_t i = 0; i < members->retired_count; i++)
        node_close(members->retired[i]);
    root_free(&members->root);
    map_clear(&members->damage);
    map_clear(&members->damaged_segments);
    free(members->retired);
    free(members);
}

const struct root *members_root(const struct members *members)
{
    assert(members->opening);
    return &members->root;
}

void members_set_hold(struct members *members, enum node_hold hold)
{
    assert(members->opening && !members->up);
    members->hold = hold;
}

void members_set_out_of_reach(struct members *members, uint64_t slots)
{
    assert(members->opening);
    members->out_of_reach = slots;
}

uint64_t members_out_of_reach(const struct members *members)
{
    return members->out_of_reach;
}

void members_end_opening(struct members *members)
{
    members->opening = false;
}

uint64_t members_volume(const struct members *members)
{
    return members->volume;
}

struct epoch members_epoch(const struct members *members)
{
    return members->epoch;
}

bool members_writable(const struct members *members)
{
    return members->writable;
}

struct member_counts members_counts(const struct members *members)
{
    return (struct member_counts){.changes = members->changes,
                                  .damage_finds = members->damage_finds,
                                  .deleted_shards = members->deleted_shards};
}

void members_note_change(struct members *members)
{
    members->changes++;
}

void members_set_watched(struct members *members, bool watched)
{
    members->watched = watched;
}

void members_set_stopping(struct members *members, bool stopping)
{
    members->stopping = stopping;
}

void members_begin_closing(struct members *members)
{
    members->closing = true;
}

struct store_shape members_shape(struct members *members)
{
    mutex_lock(&members->state);
    struct store_shape shape = members->root.shape;
    mutex_unlock(&members->state);
    return shape;
}

/* A record has to survive the loss of r members, as a segment does. */
uint64_t members_shard_bytes(struct members *members)
{
    mutex_lock(&members->state);
    uint64_t bytes = members->root.shard_bytes;
    mutex_unlock(&members->state);
    return bytes;
}

unsigned members_journal_copies(struct members *members)
{
    return members_shape(members).r + 1;
}

struct slice members_encode_root(struct members *members)
{
    mutex_lock(&members->state);
    struct slice encoded = root_encode(&members->root);
    mutex_unlock(&members->state);
    return encoded;
}

bool members_need_record(struct members *members, uint64_t epoch_id, uint64_t seq)
{
    mutex_lock(&members->state);
    bool needed = seq >= members->root.checkpoint_seq && root_covers(&members->root, epoch_id, seq);
    mutex_unlock(&members->state);
    return needed;
}

uint64_t members_checkpoint_seq(struct members *members)
{
    mutex_lock(&members->state);
    uint64_t seq = members->root.checkpoint_seq;
    mutex_unlock(&members->state);
    return seq;
}

bool members_get_checkpoint(struct members *members, struct map *ids, uint64_t *seq)
{
    mutex_lock(&members->state);
    bool confirmed = members->root_confirmed;
    *seq = members->root.checkpoint_seq;
    for (size_t i = 0; i < members->root.checkpoint_count; i++)
        map_set(ids, members->root.checkpoint[i].id, 1);
    mutex_unlock(&members->state);
    return confirmed;
}

int members_find_location(struct members *members, const char *location)
{
    mutex_lock(&members->state);
    int slot = root_find_location(&members->root, location);
    mutex_unlock(&members->state);
    return slot;
}

int members_find_uuid(struct members *members, uint64_t uuid)
{
    mutex_lock(&members->state);
    int slot = root_find_uuid(&members->root, uuid);
    mutex_unlock(&members->state);
    return slot;
}

uint64_t members_uuid(struct members *members, unsigned slot)
{
    mutex_lock(&members->state);
    uint64_t uuid = members->root.members[slot].uuid;
    mutex_unlock(&members->state);
    return uuid;
}

struct member_ref member_get(struct members *members, unsigned slot)
{
    const struct member *member = &members->in_slot[slot];
    struct member_ref ref = {.slot = slot};

    mutex_lock(&members->state);
    ref.attached = member->attached;
    if (members->up & BIT(slot))
        ref.node = member->node;
    mutex_unlock(&members->state);
    return ref;
}

bool member_keeps_failing_locked(const struct members *members, unsigned slot)
{
    assert_held(&members->state);

    const struct member *member = &members->in_slot[slot];

    return member->failed_writes >= FAULTY_WRITES || member->disk_errors >= FAULTY_ERRORS;
}

/* Those of the `writable` data members that are given writes. */
static uint64_t working_data_locked(const struct members *members, uint64_t writable)
{
    assert_held(&members->state);

    uint64_t writing = 0;

    if (writable & ~members->faulty)
        return writable & ~members->faulty;

    /* Only faulty members are left, and data has to go somewhere. Prefer those whose writes still
     * succeed. */
    FOR_EACH_BIT (slot, writable)
        if (members->in_slot[slot].failed_writes < FAULTY_WRITES)
            writing |= BIT(slot);
    return writing ? writing : writable;
}

/* A faulty journal member is never needed, since data members take records too. */
uint64_t members_working_locked(const struct members *members)
{
    assert_held(&members->state);

    uint64_t writable = members->up & ~members->unwritable;
    uint64_t journal_only = root_journal_members(&members->root);

    return working_data_locked(members, writable & ~journal_only) |
           (writable & journal_only & ~members->faulty);
}

struct member_sets members_sets_locked(const struct members *members)
{
    assert_held(&members->state);

    struct member_sets sets = {
        .all = root_members(&members->root),
        .up = members->up,
        .draining = root_members_with(&members->root, MEMBER_DRAINING),
        .journal_only = root_journal_members(&members->root),
        .joining =
            root_members_with(&members->root, MEMBER_JOINING) | (members->entering & ~members->up),
        .offline = members->offline,
        .silent = members->silent & ~members->up,
        .faulty = members->faulty,
        .unwritable = members->unwritable,
        .failing = members->faulty,
        .needs_inventory = (members->needs_inventory | members->in_inventory) & members->up,
        .unverified = members->unverified,
        .suspect = members->suspect,
        .working = members_working_locked(members),
        .attaches = members->attaches,
    };

    /* A disk that has turned read-only is likely to be dying. Wrong permissions say nothing about
     * the disk, so such a member is not emptied. */
    FOR_EACH_BIT (slot, members->unwritable)
        if (members->in_slot[slot].write_err == -EROFS)
            sets.failing |= BIT(slot);
    FOR_EACH_BIT (slot, sets.all & ~sets.up) {
        if (members->in_slot[slot].released)
            sets.released |= BIT(slot);
        if (members->in_slot[slot].blank)
            sets.blank |= BIT(slot);
    }
    sets.distrusted = members->faulty;
    FOR_EACH_BIT (slot, members->up) {
        if (member_keeps_failing_locked(members, slot))
            sets.distrusted |= BIT(slot);
        if (members->in_slot[slot].rotating)
            sets.rotating |= BIT(slot);
    }
    sets.data = sets.all & ~sets.journal_only;
    sets.usable = sets.working & sets.data & ~sets.draining;

    /* While a change of the flag is not confirmed, an opening may find the root from before it or
     * the one from after, so both have to be true. */
    uint64_t flagged = sets.journal_only ? root_bypassed(&members->root) : 0;
    sets.bypassed = flagged & members->bypassed_by_all;
    sets.takes_records = sets.working & ~flagged & ~members->bypassed_by_any;
    sets.away = sets.all & ~sets.up & ~sets.bypassed;
    return sets;
}

struct member_sets members_sets(struct members *members)
{
    mutex_lock(&members->state);
    struct member_sets sets = members_sets_locked(members);
    mutex_unlock(&members->state);
    return sets;
}

static bool too_many_silent_among(struct member_sets sets, uint64_t slots, unsigned r)
{
    return (sets.silent & slots) && bit_count(slots & sets.working) <= r &&
           bit_count(slots & ~sets.working) > r;
}

/* A segment needs data members, and a record members of either kind. */
bool members_too_many_silent(struct members *members)
{
    mutex_lock(&members->state);
    struct member_sets sets = members_sets_locked(members);
    unsigned r = members->root.shape.r;
    mutex_unlock(&members->state);
    return too_many_silent_among(sets, sets.data, r) ||
           too_many_silent_among(sets, sets.all & ~sets.bypassed, r);
}

bool unlistable_covers(const struct unlistable *unlistable, uint64_t segment)
{
    unsigned directory = shard_directory(segment);

    return unlistable->directories[directory / 64] & BIT(directory % 64);
}

bool member_is_unlistable_locked(const struct members *members, unsigned slot, uint64_t segment)
{
    assert_held(&members->state);
    return unlistable_covers(&members->in_slot[slot].unlistable, segment);
}

uint64_t members_unlistable(struct members *members, uint64_t segment)
{
    uint64_t unlistable = 0;

    mutex_lock(&members->state);
    FOR_EACH_BIT (slot, members->up)
        if (member_is_unlistable_locked(members, slot, segment))
            unlistable |= BIT(slot);
    mutex_unlock(&members->state);
    return unlistable;
}

uint64_t members_steady_locked(const struct members *members, uint64_t since)
{
    assert_held(&members->state);

    uint64_t steady = 0;

    FOR_EACH_BIT (slot, members->up)
        if (members->in_slot[slot].attached <= since)
            steady |= BIT(slot);
    return steady;
}

uint64_t members_steady(struct members *members, uint64_t since)
{
    mutex_lock(&members->state);
    uint64_t steady = members_steady_locked(members, since);
    mutex_unlock(&members->state);
    return steady;
}

uint64_t members_down_for(struct members *members, uint64_t ms)
{
    uint64_t down = 0;

    mutex_lock(&members->state);
    FOR_EACH_BIT (slot, root_members(&members->root) & ~members->up)
        if (clock_ms() >= members->in_slot[slot].down_since_ms + ms)
            down |= BIT(slot);
    mutex_unlock(&members->state);
    return down;
}
