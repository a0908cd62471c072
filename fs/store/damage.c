#include "fs/store/damage.h"

#include "fs/base/log.h"

#include <errno.h>

struct damage damage_of(struct store *store, const struct segment *segment)
{
    struct damage damage = {0};
    uint64_t all = low_bits(segment_width(segment));

    mutex_lock(&store->state);
    FOR_EACH_BIT (index, all)
        if (!(store->up & BIT(segment->node[index])))
            damage.away |= BIT(index);
    damage.missing = map_get(&store->missing, segment->id) & all & ~damage.away;
    damage.damaged = map_get(&store->damaged, segment->id) & all & ~damage.away & ~damage.missing;
    mutex_unlock(&store->state);
    return damage;
}

void damage_note(struct store *store, const struct segment *segment, unsigned index, int err)
{
    struct map *map = err == -ENOENT ? &store->missing : &store->damaged;
    struct member *member = &store->members[segment->node[index]];
    char name[NODE_NAME_BYTES];

    if (err == -ENODEV)
        return;
    mutex_lock(&store->state);
    uint64_t known = map_get(map, segment->id);
    bool news = !(known & BIT(index));
    map_set(map, segment->id, known | BIT(index));
    member->checksum_errors += news && err == -EBADMSG;
    const struct node *node = member->node;
    mutex_unlock(&store->state);

    store->changes += news;
    if (!news || err == -ENOENT || !node)
        return;
    store->damage_finds++;
    shard_name(shard_id_of(segment, index), name);
    log_warn("%s on node %s is damaged", name, node_location(node));
}

void damage_found_again(struct store *store, uint64_t segment, unsigned index)
{
    mutex_lock(&store->state);
    map_set(&store->missing, segment, map_get(&store->missing, segment) & ~BIT(index));
    mutex_unlock(&store->state);
    store->changes++;
}

void damage_clear(struct store *store, uint64_t segment, uint64_t shards)
{
    mutex_lock(&store->state);
    map_set(&store->missing, segment, map_get(&store->missing, segment) & ~shards);
    map_set(&store->damaged, segment, map_get(&store->damaged, segment) & ~shards);
    mutex_unlock(&store->state);
}
