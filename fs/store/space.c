#include "fs/store/space.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/store/shape.h"

#define CODEWORD_BYTES_MAX (96 * MIB) /* Bounds memory when shards are long or many. */
#define PROBE_AGE_MS 50
#define PROBE_CLAIM_BYTES (4 * MIB)
#define RESTING_BALLAST_BYTES (1 * MIB)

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
            left[id] = less_u64(left[id], depth);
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

static uint64_t shard_bytes_locked(const struct store *store)
{
    const struct store_shape *shape = &store->root.shape;
    uint64_t bytes = min_u64(store->root.shard_bytes, CODEWORD_BYTES_MAX / (shape->k + shape->r));

    return min_u64(bytes, max_u64(smallest_disk_locked(store) / 48, SHARD_BYTES_MIN));
}

int64_t space_free_locked(const struct store *store, unsigned id)
{
    return (int64_t)share_locked(store, id, store->members[id].free_bytes);
}

/* The reserve is for the journal, a second checkpoint, and two shards for compaction. */
static void spare_locked(const struct store *store, int64_t spare[STORE_MAX_NODES])
{
    uint64_t fixed = store->database_bytes / store->root.shape.k + 2 * shard_bytes_locked(store);

    for (unsigned id = 0; id < STORE_MAX_NODES; id++)
        spare[id] = 0;
    FOR_EACH_BIT (id, store->up) {
        uint64_t journal = less_u64(store->journal_limit, store->members[id].journal_bytes);
        spare[id] = space_free_locked(store, id) - (int64_t)(fixed + journal);
    }
}

/* With r members or fewer, each gets a whole copy. */
static unsigned parity_now(const struct store *store, uint64_t usable)
{
    return (unsigned)min_u64(store->root.shape.r, less_u64(bit_count(usable), 1));
}

static uint64_t capacity_locked(const struct store *store, const int64_t bytes[STORE_MAX_NODES])
{
    uint64_t usable = members_sets_locked(store).usable, room[STORE_MAX_NODES] = {0};

    FOR_EACH_BIT (id, usable)
        room[id] = bytes[id] > 0 ? (uint64_t)bytes[id] : 0;
    return space_capacity(room, store->root.shape.k, parity_now(store, usable));
}

void space_update_locked(struct store *store)
{
    const struct store_shape *shape = &store->root.shape;
    uint64_t floor = min_u64(max_u64(smallest_disk_locked(store) / 32, 256 * KIB), 64 * MIB);
    uint64_t shard = shard_bytes_locked(store), unit = shape->alpha * BLOCK_BYTES;
    int64_t spare[STORE_MAX_NODES];
    unsigned roomy = 0;

    store->journal_limit = max_u64(floor, store->database_bytes / 2);
    spare_locked(store, spare);
    store->room = capacity_locked(store, spare);

    FOR_EACH_BIT (id, members_sets_locked(store).usable)
        roomy += spare[id] > 0;
    uint64_t k = min_u64(shape->k, max_u64(less_u64(roomy, shape->r), 1));
    shard = shard >= unit ? shard / unit * unit : shard;
    store->segment_bytes = k * shard;
    store->full_segment_bytes = shape->k * shard;
}

void space_note_probe(struct store *store, unsigned id, const struct node_probe *probe)
{
    struct member *member = &store->members[id];

    mutex_lock(&store->state);
    member->disk = probe->disk;
    member->free_bytes = probe->free_bytes;
    member->total_bytes = probe->total_bytes;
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

void space_end_write(struct store *store, uint64_t members, uint64_t written, uint64_t bytes)
{
    mutex_lock(&store->state);
    FOR_EACH_BIT (id, members)
        store->members[id].writing_bytes -= bytes;
    FOR_EACH_BIT (id, written)
        FOR_EACH_BIT (other, store->up)
            if (store->members[other].disk == store->members[id].disk)
                store->members[other].free_bytes =
                    less_u64(store->members[other].free_bytes, bytes);
    space_update_locked(store);
    mutex_unlock(&store->state);
}

static void set_ballast(struct store *store, unsigned id, uint64_t bytes)
{
    struct member_ref ref = member_get(store, id);

    /* Without it we only cope worse with a full disk, so a failure is counted and no more. */
    if (ref.node)
        (void)member_finish(store, ref, node_reserve(ref.node, bytes), MEMBER_READ);
}

void space_keep_ballast(struct store *store, bool again)
{
    uint64_t due = 0;

    mutex_lock(&store->state);
    uint64_t bytes = shard_bytes_locked(store) / 2 * 5 + 64 * KIB; /* See backlog in admit.c. */
    FOR_EACH_BIT (id, store->up & ~store->faulty) {
        struct member *member = &store->members[id];
        if (member->free_bytes < TIGHT_BYTES && (again || !member->ballast_bytes)) {
            member->ballast_bytes = bytes;
            due |= BIT(id);
        }
    }
    mutex_unlock(&store->state);
    FOR_EACH_BIT (id, due)
        set_ballast(store, id, bytes);
}

void space_shrink_ballast(struct store *store)
{
    FOR_EACH_BIT (id, members_sets(store).up) {
        mutex_lock(&store->state);
        uint64_t bytes = store->members[id].ballast_bytes;
        mutex_unlock(&store->state);
        if (bytes > RESTING_BALLAST_BYTES)
            set_ballast(store, id, RESTING_BALLAST_BYTES);
    }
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

    /* What other programs keep on the disks is not part of the volume's size. */
    out->available = less_u64(store->room + dead, unsealed);
    out->total = store->room + used / (shape.k + shape.r) * shape.k;
    out->total = max_u64(min_u64(out->total, whole), out->available);
    return 0;
}
