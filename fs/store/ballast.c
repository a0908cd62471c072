/* The numbers in brackets are ballast.h's invariants. */
#include "fs/store/ballast.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/store/space.h"

#define TIGHT_INODES 1024
#define RESTING_BYTES (1 * MIB)
#define ROWS_BYTES_MIN (64 * KIB)
#define ROWS_BYTES_MAX (64 * MIB)
#define SHORT_JOURNAL_BYTES (256 * KIB)
#define SMALLEST_SHARD_BYTES (64 * KIB)

#define WRITER_RETRY_MS 250
#define WRITER_RETRY_REMOTE_MS 5000
#define ENLARGE_RETRY_MS 60000
#define REST_FACTOR 10
#define ROUTINE_RETRY_MIN_MS UINT64_C(1000)
#define ROUTINE_RETRY_MAX_MS (UINT64_C(3600) * 1000)

/* Beside the segments that wait to be written, a ballast has room for the open segment, for one
 * that compaction writes, and half a shard for heads and padding. */
static uint64_t fixed_bytes(uint64_t shard_bytes)
{
    return shard_bytes / 2 * 5;
}

/* Room for the records of deleting every file, and for a checkpoint. It grows in steps, since each
 * step writes the ballast again. */
static uint64_t rows_bytes_locked(const struct store *store)
{
    uint64_t bytes = ROWS_BYTES_MIN;

    while (bytes < store->database_bytes / 2 * 3 && bytes < ROWS_BYTES_MAX)
        bytes *= 4;
    return bytes;
}

static bool is_tight(const struct member *member)
{
    return member->free_bytes < TIGHT_BYTES ||
           (member->limits_inodes && member->free_inodes < TIGHT_INODES);
}

/* (1) The size that a member's ballast should have; all zero if it needs none. */
static struct ballast_size wanted_locked(const struct store *store, unsigned id)
{
    const struct member *member = &store->members[id];
    uint64_t shard = space_shard_bytes_locked(store);
    struct ballast_size size = {0};

    if (member->ballast.may_refuse) {
        size.shard_bytes = shard;
        size.sealing_bytes = shard;
        /* A tight disk has one segment waiting at most: see backlog in admit.c. */
        if (!is_tight(member)) {
            uint64_t most = SEALING_BYTES_MAX / store->root.shape.k;
            size.sealing_bytes = max_u64(shard, min_u64(most, SEALING_SEGMENTS_MAX * shard));
        }
        size.bytes = fixed_bytes(shard) + size.sealing_bytes + rows_bytes_locked(store);
    } else if (is_tight(member) || member->ballast.full) {
        /* Only another program can surprise us here, and room for compaction is counted apart. */
        size.bytes = fixed_bytes(shard) + ROWS_BYTES_MIN;
    }
    return size;
}

/* The next smaller ballast: first fewer segments wait, and then they are shorter. */
static bool step_down(struct ballast_size *size)
{
    uint64_t rows = size->bytes - fixed_bytes(size->shard_bytes) - size->sealing_bytes;

    if (size->sealing_bytes == size->shard_bytes) {
        if (size->shard_bytes / 2 < SMALLEST_SHARD_BYTES)
            return false;
        size->shard_bytes /= 2;
    }
    size->sealing_bytes = size->shard_bytes;
    size->bytes = fixed_bytes(size->shard_bytes) + size->sealing_bytes + rows;
    return true;
}

uint64_t ballast_growth_locked(const struct store *store, unsigned id)
{
    return sub_or_0(wanted_locked(store, id).bytes, RESTING_BYTES);
}

uint64_t ballast_short_journal_locked(const struct store *store)
{
    return max_u64(SHORT_JOURNAL_BYTES, store->database_bytes / 2);
}

/* (3) */
static void mark_full_locked(struct store *store, unsigned id)
{
    struct ballast *ballast = &store->members[id].ballast;

    if (ballast->full)
        return;
    ballast->full = true;
    ballast->left_bytes = ballast->held.sealing_bytes + ballast->held.shard_bytes;
    ballast->held = (struct ballast_size){0};
    ballast->retry_ms = ROUTINE_RETRY_MIN_MS;
    if (!is_tight(&store->members[id]))
        ballast->may_refuse = true;

    /* The journal's limit follows the size that the disk claims, which has now proved wrong. */
    if (ballast->may_refuse &&
        store->members[id].journal_bytes > ballast_short_journal_locked(store))
        store->checkpoint_wanted = true;
}

void ballast_notice_refusals_locked(struct store *store)
{
    FOR_EACH_BIT (id, store->up) {
        struct member *member = &store->members[id];
        uint64_t refusals = node_counts(member->node).refusals;

        if (refusals != member->ballast.refusals)
            mark_full_locked(store, id);
        member->ballast.refusals = refusals;
    }
}

void ballast_note_exhausted_locked(struct store *store, unsigned id)
{
    mark_full_locked(store, id);
    store->members[id].ballast.left_bytes = 0;
}

void ballast_forget_locked(struct store *store, unsigned id)
{
    struct member *member = &store->members[id];

    member->ballast = (struct ballast){.may_refuse = member->ballast.may_refuse,
                                       .refusals = node_counts(member->node).refusals};
}

bool ballast_any_full(struct store *store)
{
    bool any = false;

    mutex_lock(&store->state);
    FOR_EACH_BIT (id, store->up)
        if (store->members[id].ballast.full)
            any = true;
    mutex_unlock(&store->state);
    return any;
}

bool ballast_journal_should_move(struct store *store, uint64_t holders)
{
    bool move = false;

    mutex_lock(&store->state);
    FOR_EACH_BIT (id, holders & store->up) {
        if (!store->members[id].ballast.full)
            continue;
        FOR_EACH_BIT (other, members_sets_locked(store).usable & ~holders) {
            const struct member *member = &store->members[other];

            if (!member->ballast.full && node_traits(member->node).appends &&
                space_free_locked(store, other) > space_free_locked(store, id))
                move = true;
        }
    }
    mutex_unlock(&store->state);
    return move;
}

struct ballast_cover ballast_cover_locked(const struct store *store, uint64_t shard_bytes)
{
    struct ballast_cover cover = {shard_bytes, UINT64_MAX};

    FOR_EACH_BIT (id, members_sets_locked(store).usable) {
        const struct ballast_size *held = &store->members[id].ballast.held;

        if (held->shard_bytes) {
            cover.shard_bytes = min_u64(cover.shard_bytes, held->shard_bytes);
            cover.sealing_bytes = min_u64(cover.sealing_bytes, held->sealing_bytes);
        }
    }
    return cover;
}

static bool is_due_locked(const struct store *store, unsigned id, struct ballast_size wanted,
                          enum ballast_occasion occasion)
{
    const struct member *member = &store->members[id];
    const struct ballast *ballast = &member->ballast;
    uint64_t waited_ms = clock_ms() - ballast->tried_ms;

    if (ballast->held.bytes >= wanted.bytes)
        return false;
    if (wanted.bytes > ballast->tried_bytes)
        return true;

    bool deleted = store->reaped_shards != ballast->tried_reaped_shards ||
                   member->journal_bytes < ballast->tried_journal_bytes;
    if (occasion == BALLAST_WRITER_REFUSED && ballast->full) {
        bool remote = node_traits(member->node).remote;
        uint64_t pause_ms = remote ? WRITER_RETRY_REMOTE_MS : WRITER_RETRY_MS;
        return deleted || waited_ms >= max_u64(pause_ms, ballast->took_ms);
    }

    /* Where a ballast has to be written out, each try fills the disk, and they must not add up. */
    if (waited_ms < REST_FACTOR * ballast->took_ms)
        return false;
    if (ballast->held.bytes) /* It has a smaller one, which will do for now. */
        return waited_ms >= max_u64(ballast->retry_ms, ENLARGE_RETRY_MS);
    if (!ballast->may_refuse && member->free_bytes >= ballast->tried_free_bytes + wanted.bytes / 2)
        return true;
    return deleted || waited_ms >= ballast->retry_ms;
}

/* One member's try at taking its ballast. */
struct attempt {
    struct member_ref ref;
    struct ballast_size wanted, size;
    uint64_t refusals, reaped_shards; /* As they were before it. */
    uint64_t began_ms;
    struct node_io *io;
    enum {
        ATTEMPT_HELD,
        ATTEMPT_NO_ROOM,
        ATTEMPT_FAILED, /* For another cause, which has been logged and counted. */
    } result;
};

static void await_attempt(struct store *store, struct attempt *attempt)
{
    if (member_wait(store, attempt->ref, attempt->io, MEMBER_READ))
        attempt->result = ATTEMPT_FAILED;
    else if (node_io_len(attempt->io))
        attempt->result = ATTEMPT_HELD;
    else
        attempt->result = ATTEMPT_NO_ROOM;
    node_io_free(attempt->io);
}

/* A small quota may never have room for the whole ballast, and must be usable all the same. But a
 * node that has been filled needs its ballast to compact the long shards that it holds, so the
 * ballast stays at least a quarter of what it holds. */
static void try_smaller(struct store *store, struct attempt *attempt)
{
    uint64_t used_bytes = 0;

    if (!attempt->size.shard_bytes || node_traits(attempt->ref.node).remote)
        return;
    int err = meta_node_used(store_lock(store), attempt->ref.id, &used_bytes);
    err = volume_meta_result(store, err);
    store_unlock(store);
    mutex_lock(&store->state);
    used_bytes += store->members[attempt->ref.id].journal_bytes;
    mutex_unlock(&store->state);
    while (!err && attempt->result == ATTEMPT_NO_ROOM && step_down(&attempt->size) &&
           attempt->size.bytes >= used_bytes / 4) {
        attempt->io = node_set_ballast(attempt->ref.node, attempt->size.bytes);
        await_attempt(store, attempt);
    }
}

static void record_attempt_locked(struct store *store, const struct attempt *attempt)
{
    struct member *member = &store->members[attempt->ref.id];
    struct ballast *ballast = &member->ballast;

    ballast_notice_refusals_locked(store);
    ballast->tried_ms = clock_ms();
    ballast->took_ms = ballast->tried_ms - attempt->began_ms;
    ballast->tried_bytes = attempt->wanted.bytes;
    ballast->tried_free_bytes = member->free_bytes;
    ballast->tried_journal_bytes = member->journal_bytes;
    ballast->tried_reaped_shards = attempt->reaped_shards;
    ballast->retry_ms =
        min_u64(max_u64(2 * ballast->retry_ms, ROUTINE_RETRY_MIN_MS), ROUTINE_RETRY_MAX_MS);

    /* A write that was refused meanwhile may have spent the new ballast already. */
    if (attempt->result == ATTEMPT_HELD && ballast->refusals == attempt->refusals) {
        if (ballast->full)
            store->changes++; /* Repair may have been waiting for the room. */
        ballast->full = false;
        ballast->held = attempt->size;
    } else if (attempt->result == ATTEMPT_NO_ROOM) {
        /* A disk that shows room for it several times over has been caught out. */
        if (space_free_locked(store, attempt->ref.id) / 4 > (int64_t)attempt->wanted.bytes)
            ballast->may_refuse = true;
        if (ballast->may_refuse)
            mark_full_locked(store, attempt->ref.id);
    }
    space_update_locked(store);
}

static void finish_attempt(struct store *store, struct attempt *attempt)
{
    const struct member *member = &store->members[attempt->ref.id];
    bool tell = false;

    await_attempt(store, attempt);
    if (attempt->result == ATTEMPT_NO_ROOM)
        try_smaller(store, attempt);

    mutex_lock(&store->state);
    if ((store->up & BIT(attempt->ref.id)) && member->attached == attempt->ref.attached) {
        struct ballast *ballast = &store->members[attempt->ref.id].ballast;

        record_attempt_locked(store, attempt);
        bool unexplained = ballast->full && !is_tight(member);
        tell = unexplained && !ballast->told;
        ballast->told = unexplained;
    }
    mutex_unlock(&store->state);
    if (tell)
        log_warn("node %s is full, although it shows free space: delete files, or raise its quota",
                 node_location(attempt->ref.node));
}

void ballast_keep(struct store *store, enum ballast_occasion occasion)
{
    struct attempt attempts[STORE_MAX_NODES];
    uint64_t due = 0;

    mutex_lock(&store->state);
    space_update_locked(store);
    FOR_EACH_BIT (id, members_sets_locked(store).working) {
        const struct member *member = &store->members[id];
        struct ballast_size wanted = wanted_locked(store, id);

        if (!is_due_locked(store, id, wanted, occasion))
            continue;
        attempts[id] = (struct attempt){.ref = {id, member->attached, member->node},
                                        .wanted = wanted,
                                        .size = wanted,
                                        .began_ms = clock_ms(),
                                        .refusals = member->ballast.refusals,
                                        .reaped_shards = store->reaped_shards};
        due |= BIT(id);
    }
    mutex_unlock(&store->state);

    FOR_EACH_BIT (id, due)
        attempts[id].io = node_set_ballast(attempts[id].ref.node, attempts[id].size.bytes);
    FOR_EACH_BIT (id, due)
        finish_attempt(store, &attempts[id]);
}

void ballast_shrink(struct store *store)
{
    FOR_EACH_BIT (id, members_sets(store).up) {
        struct member_ref ref = member_get(store, id);

        mutex_lock(&store->state);
        uint64_t bytes = store->members[id].ballast.held.bytes;
        mutex_unlock(&store->state);

        /* A bucket's is small as it is. One that stays large does no harm. */
        if (ref.node && bytes > RESTING_BYTES && !node_traits(ref.node).remote)
            (void)member_finish(store, ref, node_set_ballast(ref.node, RESTING_BYTES), MEMBER_READ);
    }
}
