#include "fs/store/members.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/store/space.h"

#include <errno.h>
#include <stdio.h>

/* A member becomes faulty after this many failed writes in a row, or failed requests in all. */
#define FAULTY_WRITES 3
#define FAULTY_ERRORS 32
#define SHUN_MS UINT64_C(10000)
#define HANGS_FORGOTTEN_MS (UINT64_C(6) * 3600 * 1000)

struct member_ref member_get(struct store *store, unsigned id)
{
    const struct member *member = &store->members[id];

    mutex_lock(&store->state);
    struct member_ref ref = {id, member->attached, store->up & BIT(id) ? member->node : NULL};
    mutex_unlock(&store->state);
    return ref;
}

static uint64_t working_locked(const struct store *store)
{
    uint64_t writing = 0;

    if (store->up & ~store->faulty)
        return store->up & ~store->faulty;
    FOR_EACH_BIT (id, store->up)
        if (store->members[id].failed_writes < FAULTY_WRITES)
            writing |= BIT(id);
    return writing ? writing : store->up;
}

struct member_sets members_sets_locked(const struct store *store)
{
    struct member_sets sets = {
        .all = root_members(&store->root),
        .up = store->up,
        .faulty = store->faulty,
        .draining = root_members_with(&store->root, MEMBER_DRAINING),
        .unscanned = store->unscanned & store->up,
        .working = working_locked(store),
        .attaches = store->attaches,
    };

    sets.usable = sets.working & ~sets.draining;
    return sets;
}

struct member_sets members_sets(struct store *store)
{
    mutex_lock(&store->state);
    struct member_sets sets = members_sets_locked(store);
    mutex_unlock(&store->state);
    return sets;
}

uint64_t members_steady_locked(const struct store *store, uint64_t since)
{
    uint64_t steady = 0;

    FOR_EACH_BIT (id, store->up)
        if (store->members[id].attached <= since)
            steady |= BIT(id);
    return steady;
}

void member_mark_down(struct store *store, struct member_ref ref, const char *why)
{
    struct member *member = &store->members[ref.id];

    mutex_lock(&store->state);
    bool news = (store->up & BIT(ref.id)) && member->attached == ref.attached;
    if (news) {
        store->up &= ~BIT(ref.id);
        member->down_since_ms = clock_ms();
        snprintf(member->why, sizeof member->why, "%s", why);
        space_update_locked(store);
        store->changes++;
    }
    mutex_unlock(&store->state);
    if (news)
        log_warn("lost node %s: %s", node_location(ref.node), why);
}

void member_mark_up(struct store *store, unsigned id)
{
    struct member *member = &store->members[id];

    mutex_lock(&store->state);
    store->up |= BIT(id);
    store->unscanned |= BIT(id);
    member->attached = ++store->attaches;
    member->blank = false;
    member->why[0] = '\0';
    member->ballast_bytes = 0;
    space_update_locked(store);
    store->changes++;
    mutex_unlock(&store->state);
}

/* With more than r faulty members the cause is unlikely to be the disks, and setting them all aside
 * would only cost redundancy. */
static bool count_error_locked(struct store *store, unsigned id, enum member_op op)
{
    struct member *member = &store->members[id];

    member->io_errors++;
    member->failed_writes += op == MEMBER_WRITE;
    if ((member->failed_writes < FAULTY_WRITES && member->io_errors < FAULTY_ERRORS) ||
        (store->faulty & BIT(id)) || bit_count(store->faulty) >= store->root.shape.r ||
        !(store->up & ~store->faulty & ~BIT(id)))
        return false;
    store->faulty |= BIT(id);
    return true;
}

bool member_hung_lately_locked(const struct store *store, unsigned id)
{
    const struct member *member = &store->members[id];

    return member->hangs && clock_ms() <= member->hung_ms + HANGS_FORGOTTEN_MS;
}

void member_note_hang(struct store *store, struct member_ref ref)
{
    struct member *member = &store->members[ref.id];

    mutex_lock(&store->state);
    if (member->attached == ref.attached && !member->slow) {
        member->hangs = member_hung_lately_locked(store, ref.id) ? member->hangs + 1 : 1;
        member->hung_ms = clock_ms();
        member->io_errors++;
    }
    member->slow |= member->attached == ref.attached;
    mutex_unlock(&store->state);
}

/* A disk that answers probes but hangs on real work would otherwise stall its users again and
 * again. From the third hang it waits, twice as long each time, up to about twenty minutes. */
bool member_is_shunned_locked(const struct store *store, unsigned id)
{
    const struct member *member = &store->members[id];

    return member->hangs > 2 &&
           clock_ms() < member->hung_ms + (SHUN_MS << min_u64(member->hangs - 3, 7));
}

int member_wait(struct store *store, struct member_ref ref, struct node_io *io, enum member_op op)
{
    struct member *member = &store->members[ref.id];
    int err = io ? node_wait(io) : -ENODEV;
    bool faulty = false;

    if (!io || (op == MEMBER_READ && (!err || err == -ENOENT)))
        return err;
    if (err == -ETIMEDOUT)
        member_note_hang(store, ref);
    if (err == -ENODEV || err == -ETIMEDOUT) {
        member_mark_down(store, ref, node_io_why(io));
        return -ENODEV;
    }
    if (err == -EDQUOT)
        err = -ENOSPC;

    mutex_lock(&store->state);
    uint64_t working = working_locked(store);
    if (member->attached != ref.attached || !(store->up & BIT(ref.id))) {
        err = -ENODEV; /* It may have gone to another disk, or met the node being examined. */
    } else if (!err) {
        member->failed_writes = 0;
    } else if (err == -ENOSPC) {
        member->free_bytes = 0;
        space_update_locked(store);
    } else if (op == MEMBER_WRITE || !node_traits(ref.node).remote) {
        /* A bucket that refuses some reads has no disk that is wearing out. */
        faulty = count_error_locked(store, ref.id, op);
    }
    if (working_locked(store) != working) {
        space_update_locked(store);
        store->changes++;
    }
    mutex_unlock(&store->state);

    if (err && err != -ENODEV)
        log_warn("cannot %s node %s: %s", op == MEMBER_READ ? "read from" : "write to",
                 node_location(ref.node), node_io_why(io));
    if (faulty)
        log_warn("node %s keeps failing and gets no new shards: replace it, or run piggyfs node "
                 "clear once it is mended",
                 node_location(ref.node));
    return err;
}

int member_finish(struct store *store, struct member_ref ref, struct node_io *io, enum member_op op)
{
    int err = member_wait(store, ref, io, op);

    node_io_free(io);
    return err;
}

void member_discard(struct store *store, struct member_ref ref, const char *name)
{
    struct node_io *io = ref.node ? node_remove(ref.node, name) : NULL;

    if (io && !node_traits(ref.node).remote)
        (void)member_wait(store, ref, io, MEMBER_READ);
    node_io_free(io);
}

uint64_t members_put(struct store *store, uint64_t targets, const char *name, struct slice data,
                     int *err)
{
    struct member_ref refs[STORE_MAX_NODES];
    struct node_io *ios[STORE_MAX_NODES];
    uint64_t done = 0;

    FOR_EACH_BIT (id, targets) {
        refs[id] = member_get(store, id);
        ios[id] = refs[id].node ? node_put(refs[id].node, name, &data, 1) : NULL;
    }
    FOR_EACH_BIT (id, targets) {
        int result = member_finish(store, refs[id], ios[id], MEMBER_WRITE);
        if (result)
            *err = result;
        else
            done |= BIT(id);
    }
    return done;
}

int object_load(struct node *node, const char *name, size_t limit, struct slice *out)
{
    for (size_t size = min_u64(limit, 64 * KIB);; size = min_u64(limit, 16 * size)) {
        struct slice into = {buf_new(size), 0, size};
        struct node_io *io = node_read(node, name, 0, into);
        int err = node_wait(io);
        size_t len = err ? 0 : node_io_len(io);

        node_io_free(io);
        if (!err && (len < size || size == limit)) {
            *out = (struct slice){into.buf, 0, len};
            return 0;
        }
        buf_unref(into.buf);
        if (err)
            return err;
    }
}
