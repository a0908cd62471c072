#include "fs/store/space.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/store/ballast.h"
#include "fs/store/shape.h"

#define CODEWORD_BYTES_MAX (96 * MIB) /* Bounds memory when shards are long or many. */
#define PROBE_AGE_MS 50
#define PROBE_CLAIM_BYTES (4 * MIB)

/* Kept free on each member: for journal files, a new root, a directory of shards, a checkpoint,
 * compaction, and the segments that are still in memory. */
#define RESERVED_INODES 12

/* The most bytes of shard that fit side by side, `width` at a time, on different nodes. */
static uint64_t stripe_depth(const uint64_t room[STORE_MAX_NODES], unsigned width)
{
    uint64_t depth = UINT64_MAX;

    /* A node with more than the depth can give only the depth: set those aside until none is. */
    for (;;) {
        uint64_t rest = 0;
        unsigned roomy = 0;
        for (unsigned id = 0; id < STORE_MAX_NODES; id++) {
            roomy += room[id] > depth;
            rest += room[id] > depth ? 0 : room[id];
        }
        if (roomy >= width || rest / (width - roomy) >= depth)
            return depth;
        depth = rest / (width - roomy);
    }
}

uint64_t space_capacity(const uint64_t room[STORE_MAX_NODES], unsigned k, unsigned r)
{
    uint64_t left[STORE_MAX_NODES], capacity = 0;

    for (unsigned id = 0; id < STORE_MAX_NODES; id++)
        left[id] = room[id];
    for (; k > 0; k--) {
        uint64_t depth = stripe_depth(left, k + r);
        capacity += k * depth;
        for (unsigned id = 0; id < STORE_MAX_NODES; id++)
            left[id] = sub_or_0(left[id], depth);
    }
    return capacity;
}

/* Members on one disk each count an equal part of it. */
static uint64_t share_locked(const struct store *store, unsigned id, uint64_t bytes)
{
    unsigned sharing = 1;

    FOR_EACH_BIT (other, store->up & ~BIT(id))
        sharing += store->members[other].disk == store->members[id].disk;
    return min_u64(bytes / sharing, UINT64_C(1) << 56);
}

static uint64_t smallest_disk_locked(const struct store *store)
{
    uint64_t smallest = UINT64_MAX;

    FOR_EACH_BIT (id, store->up)
        smallest = min_u64(smallest, share_locked(store, id, store->members[id].total_bytes));
    return smallest;
}

uint64_t space_shard_bytes_locked(const struct store *store)
{
    const struct store_shape *shape = &store->root.shape;
    uint64_t bytes = min_u64(store->root.shard_bytes, CODEWORD_BYTES_MAX / (shape->k + shape->r));

    return min_u64(bytes, max_u64(smallest_disk_locked(store) / 48, SHARD_BYTES_MIN));
}

/* The bytes of shard that a member has inodes for, beyond `reserved` of them. */
static int64_t inode_room_locked(const struct store *store, unsigned id, uint64_t reserved,
                                 uint64_t shard_bytes)
{
    const struct member *member = &store->members[id];

    if (!member->limits_inodes)
        return INT64_MAX;
    uint64_t inodes = min_u64(share_locked(store, id, member->free_inodes), UINT32_MAX);
    return ((int64_t)inodes - (int64_t)reserved) * (int64_t)shard_bytes;
}

static int64_t least(int64_t a, int64_t b)
{
    return a < b ? a : b;
}

static int64_t free_bytes_locked(const struct store *store, unsigned id)
{
    return (int64_t)share_locked(store, id, store->members[id].free_bytes);
}

int64_t space_free_locked(const struct store *store, unsigned id)
{
    const struct ballast *ballast = &store->members[id].ballast;
    uint64_t shard = space_shard_bytes_locked(store);
    int64_t bytes = least(free_bytes_locked(store, id), inode_room_locked(store, id, 0, shard));

    /* Nobody knows what such a member has left. Compaction is let try for what was kept for it. */
    if (ballast->full && ballast->may_refuse)
        bytes = least(bytes, (int64_t)(ballast->left_bytes + shard / 2 * 3));
    return bytes;
}

static uint64_t reserved_inodes_locked(const struct store *store, uint64_t shard_bytes)
{
    return RESERVED_INODES + store->database_bytes / store->root.shape.k / shard_bytes;
}

/* The reserve is for the journal, a second checkpoint, and two shards for compaction. */
static void spare_locked(const struct store *store, int64_t spare[STORE_MAX_NODES])
{
    uint64_t shard = space_shard_bytes_locked(store);
    uint64_t fixed = store->database_bytes / store->root.shape.k + 2 * shard;
    uint64_t inodes = reserved_inodes_locked(store, shard);

    for (unsigned id = 0; id < STORE_MAX_NODES; id++)
        spare[id] = 0;
    FOR_EACH_BIT (id, store->up) {
        const struct member *member = &store->members[id];
        uint64_t journal = sub_or_0(store->journal_limit, member->journal_bytes);

        spare[id] = free_bytes_locked(store, id) - (int64_t)(fixed + journal);
        spare[id] = least(spare[id], inode_room_locked(store, id, inodes, shard));
        if (member->ballast.full)
            spare[id] = least(spare[id], (int64_t)member->ballast.left_bytes);
    }
}

bool space_short_of_inodes(struct store *store)
{
    bool any = false;

    mutex_lock(&store->state);
    uint64_t shard = space_shard_bytes_locked(store);
    uint64_t inodes = reserved_inodes_locked(store, shard);
    FOR_EACH_BIT (id, members_sets_locked(store).usable)
        if (inode_room_locked(store, id, inodes, shard) <= 0 &&
            free_bytes_locked(store, id) > (int64_t)(2 * shard))
            any = true;
    mutex_unlock(&store->state);
    return any;
}

/* With r members or fewer, each gets a whole copy. */
static unsigned parity_now(const struct store *store, uint64_t usable)
{
    return (unsigned)min_u64(store->root.shape.r, sub_or_0(bit_count(usable), 1));
}

static uint64_t capacity_locked(const struct store *store, const int64_t bytes[STORE_MAX_NODES])
{
    uint64_t usable = members_sets_locked(store).usable, room[STORE_MAX_NODES] = {0};

    FOR_EACH_BIT (id, usable)
        room[id] = bytes[id] > 0 ? (uint64_t)bytes[id] : 0;
    return space_capacity(room, store->root.shape.k, parity_now(store, usable));
}

static uint64_t whole_units(uint64_t bytes, uint64_t unit)
{
    return bytes >= unit ? bytes / unit * unit : bytes;
}

void space_update_locked(struct store *store)
{
    const struct store_shape *shape = &store->root.shape;
    uint64_t floor = min_u64(max_u64(smallest_disk_locked(store) / 32, 256 * KIB), 64 * MIB);
    uint64_t shard = space_shard_bytes_locked(store), unit = shape->alpha * BLOCK_BYTES;
    int64_t spare[STORE_MAX_NODES];
    unsigned roomy = 0;

    store->journal_limit = max_u64(floor, store->database_bytes / 2);
    ballast_notice_refusals_locked(store);
    spare_locked(store, spare);
    /* What a full member has left is for the writes that were admitted before. */
    FOR_EACH_BIT (id, store->up)
        if (store->members[id].ballast.full)
            spare[id] = 0;
    store->room = capacity_locked(store, spare);

    FOR_EACH_BIT (id, members_sets_locked(store).usable)
        roomy += spare[id] > 0;
    uint64_t k = min_u64(shape->k, max_u64(sub_or_0(roomy, shape->r), 1));
    struct ballast_cover cover = ballast_cover_locked(store, shard);
    store->segment_bytes = k * whole_units(cover.shard_bytes, unit);
    store->full_segment_bytes = shape->k * whole_units(shard, unit);
    store->sealing_limit = cover.sealing_bytes == UINT64_MAX ? UINT64_MAX : k * cover.sealing_bytes;
}

void space_note_probe(struct store *store, unsigned id, const struct node_probe *probe)
{
    struct member *member = &store->members[id];

    mutex_lock(&store->state);
    member->disk = probe->disk;
    member->drive = probe->drive;
    member->in_memory = probe->in_memory;
    member->free_bytes = probe->free_bytes;
    member->total_bytes = probe->total_bytes;
    member->limits_inodes = probe->limits_inodes;
    member->free_inodes = probe->free_inodes;
    if (probe->may_refuse || node_traits(member->node).remote)
        member->ballast.may_refuse = true;
    space_update_locked(store);
    mutex_unlock(&store->state);
}

/* A bucket is not probed for its room, since a request is slow and costs money. */
static void note_known_free(struct store *store, struct member_ref ref)
{
    uint64_t bytes;

    if (!ref.node || !node_known_free(ref.node, &bytes))
        return;
    mutex_lock(&store->state);
    store->members[ref.id].free_bytes = bytes;
    space_update_locked(store);
    mutex_unlock(&store->state);
}

void space_refresh(struct store *store)
{
    struct member_ref refs[STORE_MAX_NODES];
    struct node_io *ios[STORE_MAX_NODES];
    uint64_t asked = 0;

    store->probed_ms = clock_ms();
    store->claimed_bytes = 0;
    FOR_EACH_BIT (id, members_sets(store).up) {
        refs[id] = member_get(store, id);
        note_known_free(store, refs[id]);
        if (refs[id].node && !node_traits(refs[id].node).remote) {
            ios[id] = node_probe(refs[id].node);
            asked |= BIT(id);
        }
    }
    FOR_EACH_BIT (id, asked) {
        if (!member_wait(store, refs[id], ios[id], MEMBER_READ) && node_io_probe(ios[id])->attached)
            space_note_probe(store, id, node_io_probe(ios[id]));
        node_io_free(ios[id]);
    }
}

void space_refresh_for(struct store *store, size_t bytes)
{
    uint64_t claimed = atomic_fetch_add(&store->claimed_bytes, bytes) + bytes;

    if (store->probed_ms + PROBE_AGE_MS < clock_ms() ||
        (claimed > PROBE_CLAIM_BYTES && store->room < TIGHT_BYTES))
        space_refresh(store);
}

void space_spare(struct store *store, int64_t spare[STORE_MAX_NODES])
{
    mutex_lock(&store->state);
    spare_locked(store, spare);
    FOR_EACH_BIT (id, store->up)
        spare[id] -= (int64_t)store->members[id].writing_bytes;

    /* Whoever only looks must not plan moves that a writer would find no room for. That one first
     * grows the ballast, and its journal and its count of the database take a little more. */
    FOR_EACH_BIT (id, store->options.mode == STORE_WRITE ? 0 : store->up) {
        uint64_t growth = ballast_growth_locked(store, id);

        if (growth || store->members[id].free_bytes < TIGHT_BYTES)
            spare[id] -= (int64_t)(growth + space_shard_bytes_locked(store));
    }
    mutex_unlock(&store->state);
}

uint64_t space_last_resort(struct store *store)
{
    int64_t bytes[STORE_MAX_NODES];

    mutex_lock(&store->state);
    FOR_EACH_BIT (id, store->up)
        bytes[id] =
            (space_free_locked(store, id) - (int64_t)store->members[id].writing_bytes) / 4 * 3;
    uint64_t capacity = capacity_locked(store, bytes);
    mutex_unlock(&store->state);
    return capacity;
}

void space_begin_write(struct store *store, uint64_t members, uint64_t bytes)
{
    mutex_lock(&store->state);
    FOR_EACH_BIT (id, members) {
        store->members[id].writing_bytes += bytes;
        store->members[id].placed_bytes += bytes;
    }
    mutex_unlock(&store->state);
}

/* Until the next probe, we keep count ourselves. */
static void count_shard_locked(struct store *store, unsigned id, uint64_t bytes)
{
    struct ballast *ballast = &store->members[id].ballast;

    ballast->left_bytes = sub_or_0(ballast->left_bytes, bytes);
    FOR_EACH_BIT (other, store->up) {
        struct member *sharer = &store->members[other];

        if (sharer->disk == store->members[id].disk) {
            sharer->free_bytes = sub_or_0(sharer->free_bytes, bytes);
            sharer->free_inodes = sub_or_0(sharer->free_inodes, 1);
        }
    }
}

void space_end_write(struct store *store, uint64_t members, uint64_t written, uint64_t bytes)
{
    mutex_lock(&store->state);
    FOR_EACH_BIT (id, members)
        store->members[id].writing_bytes -= bytes;
    ballast_notice_refusals_locked(store);
    FOR_EACH_BIT (id, written)
        count_shard_locked(store, id, bytes);
    space_update_locked(store);
    mutex_unlock(&store->state);
}

static int count_space(struct store *store, uint64_t *dead, uint64_t *used, uint64_t *unsealed)
{
    uint64_t live, members = members_sets(store).all;
    struct meta *meta = store_lock(store);

    int err = meta_dead_bytes(meta, dead, &live);
    FOR_EACH_BIT (id, members) {
        uint64_t bytes = 0;
        if (!err)
            err = meta_node_used(meta, id, &bytes);
        *used += bytes;
    }
    *unsealed = store->unsealed_bytes;
    err = volume_meta_result(store, err);
    store_unlock(store);
    return err;
}

int store_space(struct store *store, struct store_space *out)
{
    struct store_shape shape = shape_of_volume(store);
    uint64_t dead = 0, used = 0, unsealed = 0;
    int64_t sizes[STORE_MAX_NODES];

    space_refresh_for(store, 0);
    int err = count_space(store, &dead, &used, &unsealed);
    if (err)
        return err;

    mutex_lock(&store->state);
    FOR_EACH_BIT (id, store->up)
        sizes[id] = (int64_t)share_locked(store, id, store->members[id].total_bytes);
    uint64_t whole = capacity_locked(store, sizes);
    mutex_unlock(&store->state);

    /* With fewer than k + r members, what is stored is narrower than the shape says. */
    uint64_t nodes_for_data = sub_or_0(bit_count(members_sets(store).all), shape.r);
    shape.k = (unsigned)min_u64(shape.k, max_u64(nodes_for_data, 1));

    /* What other programs keep on the disks is not part of the volume's size. */
    out->available = sub_or_0(store->room + dead, unsealed);
    out->total = store->room + used / (shape.k + shape.r) * shape.k;
    out->total = max_u64(min_u64(out->total, whole), out->available);
    return 0;
}
