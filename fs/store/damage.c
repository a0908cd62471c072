#include "fs/store/damage.h"

#include "fs/base/log.h"
#include "fs/store/members.h"

#include <errno.h>

/* A bucket has no disk that wears out, and reading all of it costs money. */
#define REMOTE_BAD_SHARDS_TO_SUSPECT 3

enum {
    MISSING = 1,
    DAMAGED = 2,
    DENIED = 4, /* It counts as damaged, but only its permissions are known to be wrong. */
};

/* A reader may still hold a layout that has been replaced, and what it finds must not count against
 * the new one. So the key is all that names the shard. Two keys that met would cost a rebuild. */
static uint64_t key_of(struct shard_id shard)
{
    uint64_t place = (uint64_t)shard.salt << 16 | (uint64_t)shard.index << 8 | shard.node;

    return max_u64(mix_u64(mix_u64(shard.segment) ^ place), 1);
}

struct damage damage_of(struct store *store, const struct segment *segment)
{
    struct damage damage = {0};

    mutex_lock(&store->state);
    FOR_EACH_BIT (index, low_bits(segment_width(segment))) {
        uint64_t marks =
            store->damage.count ? map_get(&store->damage, key_of(shard_id_of(segment, index))) : 0;
        unsigned id = segment->node[index];

        if (!(store->up & BIT(id)))
            damage.away |= BIT(index);
        else if (marks & MISSING)
            damage.missing |= BIT(index);
        else if (marks || member_is_unlistable_locked(store, id, segment->id))
            damage.damaged |= BIT(index);
        else if ((store->unverified | store->unscanned | store->being_scanned) & BIT(id))
            damage.unverified |= BIT(index);
        else if ((store->faulty & BIT(id)) || member_keeps_failing(&store->members[id]))
            damage.on_faulty |= BIT(index);
    }
    mutex_unlock(&store->state);
    return damage;
}

/* Returns whether that is news. */
static bool mark_locked(struct store *store, struct shard_id shard, uint64_t mark)
{
    uint64_t key = key_of(shard), known = map_get(&store->damage, key);

    if (known & mark)
        return false;
    map_set(&store->damage, key, known | mark);
    store->changes++;
    return true;
}

void damage_note_absent(struct store *store, const struct segment *segment, unsigned index)
{
    mutex_lock(&store->state);
    mark_locked(store, shard_id_of(segment, index), MISSING);
    mutex_unlock(&store->state);
}

/* Whoever deleted this shard may have deleted others, so its member is listed again. */
static void note_missing(struct store *store, struct shard_id shard)
{
    mutex_lock(&store->state);
    if (mark_locked(store, shard, MISSING))
        store->unscanned |= BIT(shard.node);
    mutex_unlock(&store->state);
}

/* Whatever damaged this shard may have damaged others, so its member is verified. */
static void note_damaged(struct store *store, struct shard_id shard, int err, bool verifying)
{
    struct member *member = &store->members[shard.node];
    char name[NODE_NAME_BYTES];

    mutex_lock(&store->state);
    const struct node *node = member->node;
    if (!node || !mark_locked(store, shard, node_error_is_denial(err) ? DENIED : DAMAGED)) {
        mutex_unlock(&store->state);
        return;
    }
    store->damage_finds++;
    if (err == -EBADMSG)
        member->checksum_errors++;
    uint64_t bad_shards = ++member->bad_shards;
    if (!node_traits(node).remote || bad_shards >= REMOTE_BAD_SHARDS_TO_SUSPECT) {
        uint64_t failures = member->failures;
        member_suspect_locked(store, shard.node);
        if (verifying && (err == -EBADMSG || node_error_is_denial(err)))
            member->failures = failures;
    }
    mutex_unlock(&store->state);

    /* Other errors have been logged with their cause. The verification ends with the count. */
    if (bad_shards == 1 && err == -EBADMSG) {
        shard_name(shard, name);
        log_warn("%s on node %s is damaged", name, node_location(node));
    }
}

static void note(struct store *store, struct shard_id shard, int err, bool verifying)
{
    if (err == -ENODEV || node_error_is_shortage(err))
        return; /* That says nothing about the shard. */
    if (err == -ENOENT)
        note_missing(store, shard);
    else
        note_damaged(store, shard, err, verifying);
}

void damage_note(struct store *store, const struct segment *segment, unsigned index, int err)
{
    note(store, shard_id_of(segment, index), err, false);
}

void damage_note_verified(struct store *store, const struct segment *segment, unsigned index,
                          int err)
{
    note(store, shard_id_of(segment, index), err, true);
}

void damage_note_unreadable(struct store *store, struct shard_id shard)
{
    note_damaged(store, shard, -EIO, false);
}

bool damage_is_denial(struct store *store, struct shard_id shard)
{
    mutex_lock(&store->state);
    uint64_t marks = map_get(&store->damage, key_of(shard));
    mutex_unlock(&store->state);
    return marks == DENIED;
}

static void unmark(struct store *store, struct shard_id shard, uint64_t marks)
{
    uint64_t key = key_of(shard);

    mutex_lock(&store->state);
    map_set(&store->damage, key, map_get(&store->damage, key) & ~marks);
    mutex_unlock(&store->state);
}

void damage_found_again(struct store *store, struct shard_id shard)
{
    unmark(store, shard, MISSING);
    store->changes++;
}

void damage_allowed_again(struct store *store, struct shard_id shard)
{
    unmark(store, shard, DENIED);
    store->changes++;
}

void damage_forget(struct store *store, struct shard_id shard)
{
    unmark(store, shard, MISSING | DAMAGED | DENIED);
}

void damage_clear(struct store *store, const struct segment *segment, uint64_t shards)
{
    FOR_EACH_BIT (index, shards & low_bits(segment_width(segment)))
        damage_forget(store, shard_id_of(segment, index));
}
