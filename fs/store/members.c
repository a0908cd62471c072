#include "fs/store/members.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/store/ballast.h"
#include "fs/store/space.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* A member becomes faulty after this many failed writes in a row, or failed requests in all. */
#define FAULTY_WRITES 3
#define FAULTY_ERRORS 32
#define LOG_AGAIN_MS (UINT64_C(10) * 60 * 1000)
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
    uint64_t writable = store->up & ~store->unwritable, writing = 0;

    if (writable & ~store->faulty)
        return writable & ~store->faulty;
    FOR_EACH_BIT (id, writable)
        if (store->members[id].failed_writes < FAULTY_WRITES)
            writing |= BIT(id);
    return writing ? writing : writable;
}

struct member_sets members_sets_locked(const struct store *store)
{
    struct member_sets sets = {
        .all = root_members(&store->root),
        .up = store->up,
        .draining = root_members_with(&store->root, MEMBER_DRAINING),
        .offline = store->offline,
        .silent = store->silent & ~store->up,
        .faulty = store->faulty,
        .unwritable = store->unwritable,
        .failing = store->faulty,
        .unscanned = (store->unscanned | store->being_scanned) & store->up,
        .unverified = store->unverified,
        .working = working_locked(store),
        .attaches = store->attaches,
    };

    FOR_EACH_BIT (id, store->unwritable)
        if (store->members[id].write_err == -EROFS)
            sets.failing |= BIT(id);
    FOR_EACH_BIT (id, sets.all & ~sets.up)
        if (store->members[id].released)
            sets.released |= BIT(id);
    sets.distrusted = store->faulty;
    FOR_EACH_BIT (id, store->up)
        if (member_keeps_failing(&store->members[id]))
            sets.distrusted |= BIT(id);
    sets.usable = sets.working & ~sets.draining;
    return sets;
}

bool members_too_many_silent(struct store *store)
{
    mutex_lock(&store->state);
    struct member_sets sets = members_sets_locked(store);
    unsigned r = store->root.shape.r;
    mutex_unlock(&store->state);
    return sets.silent && bit_count(sets.working) <= r && bit_count(sets.all & ~sets.working) > r;
}

void members_load_flags_locked(struct store *store, uint64_t members)
{
    const struct root *root = &store->root;

    store->faulty = (store->faulty & ~members) | (root_members_with(root, MEMBER_FAULTY) & members);
    store->offline =
        (store->offline & ~members) | (root_members_with(root, MEMBER_OFFLINE) & members);
    store->offline &= ~store->up;

    /* Errors that were met before this root was read still count. */
    store->suspect |= root_members_with(root, MEMBER_SUSPECT) & members;
    store->unverified |= store->suspect & members;
}

void members_save_flags_locked(struct store *store)
{
    FOR_EACH_BIT (id, root_members(&store->root)) {
        unsigned *flags = &store->root.members[id].flags;

        *flags &= ~(unsigned)(MEMBER_FAULTY | MEMBER_SUSPECT | MEMBER_OFFLINE);
        if (store->faulty & BIT(id))
            *flags |= MEMBER_FAULTY;
        if (store->suspect & BIT(id))
            *flags |= MEMBER_SUSPECT;
        if (store->offline & BIT(id))
            *flags |= MEMBER_OFFLINE;
    }
}

bool members_flags_changed(struct store *store)
{
    const struct root *root = &store->root;

    mutex_lock(&store->state);
    uint64_t all = root_members(root);
    bool changed = (store->faulty & all) != root_members_with(root, MEMBER_FAULTY) ||
                   (store->suspect & all) != root_members_with(root, MEMBER_SUSPECT) ||
                   (store->offline & all) != root_members_with(root, MEMBER_OFFLINE);
    mutex_unlock(&store->state);
    return changed;
}

bool member_is_unlistable_locked(const struct store *store, unsigned id, uint64_t segment)
{
    unsigned directory = shard_directory(segment);

    return store->members[id].unlistable[directory / 64] & BIT(directory % 64);
}

uint64_t members_unlistable(struct store *store, uint64_t segment)
{
    uint64_t unlistable = 0;

    mutex_lock(&store->state);
    FOR_EACH_BIT (id, store->up)
        if (member_is_unlistable_locked(store, id, segment))
            unlistable |= BIT(id);
    mutex_unlock(&store->state);
    return unlistable;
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
    store->silent &= ~BIT(id);
    store->offline &= ~BIT(id);
    member->attached = ++store->attaches;
    member->blank = member->released = member->disk_failed = false;
    member->why[0] = '\0';
    ballast_forget_locked(store, id);
    space_update_locked(store);
    store->changes++;
    mutex_unlock(&store->state);
}

void member_suspect_locked(struct store *store, unsigned id)
{
    if (!(store->unverified & BIT(id)))
        store->changes++;
    store->members[id].failures++;
    store->suspect |= BIT(id);
    store->unverified |= BIT(id);
}

void member_forgive_locked(struct store *store, unsigned id)
{
    struct member *member = &store->members[id];

    store->faulty &= ~BIT(id);
    member->io_errors = member->disk_errors = member->failed_writes = 0;
    member->write_denied = member->released = false;
    member->last_error[0] = '\0';
    member->error_logged_ms = 0;
}

void member_lose(struct store *store, struct member_ref ref, struct node_io *io)
{
    if (node_wait(io) == -ETIMEDOUT)
        member_note_hang(store, ref);

    mutex_lock(&store->state);
    struct member *member = &store->members[ref.id];
    if (node_io_disk_failed(io) && member->attached == ref.attached && (store->up & BIT(ref.id))) {
        member->io_errors++;
        member->disk_failed = true;
        member_suspect_locked(store, ref.id);
    }
    mutex_unlock(&store->state);
    member_mark_down(store, ref, node_io_why(io));
}

void member_note_write_err(struct store *store, struct member_ref ref, int write_err)
{
    struct member *member = &store->members[ref.id];

    mutex_lock(&store->state);
    bool news = member->attached == ref.attached && member->write_err != write_err;
    if (news) {
        member->write_err = write_err;
        if (write_err) {
            store->unwritable |= BIT(ref.id);
        } else {
            store->unwritable &= ~BIT(ref.id);
            store->unscanned |= BIT(ref.id); /* What we could not delete is still there. */
        }
        /* The kernel makes a filesystem read-only when its disk gives errors. */
        if (write_err == -EROFS && store->writable && (store->up & BIT(ref.id)))
            member_suspect_locked(store, ref.id);
        space_update_locked(store);
        store->changes++;
    }
    mutex_unlock(&store->state);

    if (!news || store->options.mode != STORE_WRITE)
        return;
    if (write_err)
        log_warn("node %s cannot be written, and gets no new shards: %s", node_location(ref.node),
                 strerror(-write_err));
    else
        log_info("node %s can be written again", node_location(ref.node));
}

bool member_keeps_failing(const struct member *member)
{
    return member->failed_writes >= FAULTY_WRITES || member->disk_errors >= FAULTY_ERRORS;
}

/* Returns whether that has made it faulty. With more than r faulty members the cause is unlikely to
 * be the disks, and setting them all aside would only cost redundancy. */
static bool count_disk_error_locked(struct store *store, unsigned id, enum member_op op)
{
    struct member *member = &store->members[id];

    member->io_errors++;
    member->disk_errors++;
    if (op == MEMBER_WRITE)
        member->failed_writes++;

    /* A bad sector fails every time that it is read, which is no news to a verification that has
     * already begun. damage_note knows a new one from an old one. */
    if (op == MEMBER_WRITE || !(store->unverified & BIT(id)))
        member_suspect_locked(store, id);

    /* Those that have been emptied and let go cost no redundancy any more. */
    uint64_t set_aside = store->faulty & ~members_sets_locked(store).released;
    if (!member_keeps_failing(member) || (store->faulty & BIT(id)) ||
        bit_count(set_aside) >= store->root.shape.r || !(store->up & ~store->faulty & ~BIT(id)))
        return false;
    store->faulty |= BIT(id);
    return true;
}

static void tell_of_faulty(const struct node *node)
{
    log_warn("node %s keeps failing, and is emptied where the others have room: replace it, or "
             "run piggyfs node clear once it is mended",
             node_location(node));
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
    if (member->attached == ref.attached) {
        member->slow = true;
        store->silent |= BIT(ref.id);
    }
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

static void note_shortage(struct store *store, struct member_ref ref, struct node_io *io)
{
    store->shortages++;
    if (log_is_due(&store->shortage_logged_ms, LOG_AGAIN_MS))
        log_warn("this machine is short of open files or memory, which is no fault of node %s: %s",
                 node_location(ref.node), node_io_why(io));
}

/* A disk that fails does so on many requests, and only the first in a while is logged. */
static bool remember_error_locked(struct member *member, const char *why)
{
    snprintf(member->last_error, sizeof member->last_error, "%s", why);
    if (member->error_logged_ms && clock_ms() < member->error_logged_ms + LOG_AGAIN_MS)
        return false;
    member->error_logged_ms = clock_ms();
    return true;
}

void member_note_late_failure(struct store *store, unsigned id, const char *name)
{
    struct member *member = &store->members[id];
    char *why = mem_printf("reading %s took longer than the deadline, and then failed", name);

    mutex_lock(&store->state);
    bool became_faulty = count_disk_error_locked(store, id, MEMBER_READ);
    bool tell = remember_error_locked(member, why);
    mutex_unlock(&store->state);
    if (tell)
        log_warn("cannot read from node %s: %s", node_location(member->node), why);
    if (became_faulty)
        tell_of_faulty(member->node);
    free(why);
}

/* Count a request that reached its member. -ENODEV if that is no longer the one that is up. */
static int count_result(struct store *store, struct member_ref ref, struct node_io *io,
                        enum member_op op, int err)
{
    struct member *member = &store->members[ref.id];
    bool became_faulty = false;

    mutex_lock(&store->state);
    uint64_t working = working_locked(store);
    if (member->attached != ref.attached || !(store->up & BIT(ref.id))) {
        err = -ENODEV; /* It may have gone to another disk, or met the node being examined. */
    } else if (!err) {
        member->failed_writes = 0;
        member->write_denied = false;
    } else if (err == -ENOSPC) {
        ballast_note_exhausted_locked(store, ref.id);
        member->free_bytes = 0;
        space_update_locked(store);
    } else if (node_error_is_denial(err)) {
        member->write_denied |= op == MEMBER_WRITE;
    } else if (op == MEMBER_WRITE || !node_traits(ref.node).remote) {
        /* A bucket that refuses some reads has no disk that is wearing out. */
        became_faulty = count_disk_error_locked(store, ref.id, op);
    }
    bool tell = err && err != -ENODEV && remember_error_locked(member, node_io_why(io));
    if (working_locked(store) != working) {
        space_update_locked(store);
        store->changes++;
    }
    mutex_unlock(&store->state);

    if (tell)
        log_warn("cannot %s node %s: %s", op == MEMBER_READ ? "read from" : "write to",
                 node_location(ref.node), node_io_why(io));
    if (became_faulty)
        tell_of_faulty(ref.node);
    return err;
}

int member_wait(struct store *store, struct member_ref ref, struct node_io *io, enum member_op op)
{
    if (!io)
        return -ENODEV;

    int err = node_wait(io);
    if (op == MEMBER_READ && (!err || err == -ENOENT))
        return err;
    if (err == -ENODEV || err == -ETIMEDOUT) {
        member_lose(store, ref, io);
        return -ENODEV;
    }
    if (node_error_is_shortage(err)) {
        note_shortage(store, ref, io);
        return err;
    }
    if (err == -EROFS && !node_traits(ref.node).remote) {
        bool was_known = members_sets(store).unwritable & BIT(ref.id);
        member_note_write_err(store, ref, err);
        /* The first is counted, so that a disk whose probes deny it becomes faulty in the end. */
        if (was_known || op == MEMBER_READ)
            return err;
    }
    return count_result(store, ref, io, op, err == -EDQUOT ? -ENOSPC : err);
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
