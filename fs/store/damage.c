#include "fs/store/damage.h"

#include "fs/base/log.h"

#include <errno.h>

enum {
    MISSING = 1,
    DAMAGED = 2,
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
        if (!(store->up & BIT(segment->node[index])))
            damage.away |= BIT(index);
        else if (marks & MISSING)
            damage.missing |= BIT(index);
        else if (marks)
            damage.damaged |= BIT(index);
    }
    mutex_unlock(&store->state);
    return damage;
}

void damage_note(struct store *store, const struct segment *segment, unsigned index, int err)
{
    struct shard_id shard = shard_id_of(segment, index);
    struct member *member = &store->members[shard.node];
    uint64_t mark = err == -ENOENT ? MISSING : DAMAGED, key = key_of(shard);
    char name[NODE_NAME_BYTES];

    if (err == -ENODEV)
        return;
    mutex_lock(&store->state);
    uint64_t known = map_get(&store->damage, key);
    bool news = !(known & mark);
    map_set(&store->damage, key, known | mark);
    member->checksum_errors += news && err == -EBADMSG;
    const struct node *node = member->node;
    mutex_unlock(&store->state);

    store->changes += news;
    if (!news || err == -ENOENT || !node)
        return;
    store->damage_finds++;
    shard_name(shard, name);
    log_warn("%s on node %s is damaged", name, node_location(node));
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

void damage_forget(struct store *store, struct shard_id shard)
{
    unmark(store, shard, MISSING | DAMAGED);
}

void damage_clear(struct store *store, const struct segment *segment, uint64_t shards)
{
    FOR_EACH_BIT (index, shards & low_bits(segment_width(segment)))
        damage_forget(store, shard_id_of(segment, index));
}
