/* Taking the ballasts on the nodes. The numbers in brackets are ballast.h's invariants. */
#include "fs/members/ballast_keep.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/shape.h"
#include "fs/members/ballast.h"
#include "fs/members/io.h"
#include "fs/members/private.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/node/node.h"

/* Pauses between one member's tries. */
#define WRITER_RETRY_MS 250         /* While it is full, and writers are being refused. */
#define WRITER_RETRY_REMOTE_MS 5000 /* The same for a bucket. */
#define ENLARGE_RETRY_MS 60000      /* While it holds a smaller ballast than it should. */
#define REST_FACTOR 10              /* A routine pause is at least this many times the last try. */
#define ROUTINE_RETRY_MAX_MS (UINT64_C(3600) * 1000) /* It doubles with each try, up to this. */

/* Whether the member should try for its ballast now. A try that failed is repeated once room may
 * have been freed, or after a pause. */
static bool is_due_locked(const struct members *members, unsigned slot, struct ballast_size wanted,
                          enum ballast_occasion occasion)
{
    assert_held(&members->state);

    const struct member *member = &members->in_slot[slot];
    const struct ballast *ballast = &member->ballast;
    uint64_t waited_ms = clock_ms() - ballast->tried_ms;

    if (ballast->held.bytes >= wanted.bytes)
        return false;
    if (wanted.bytes > ballast->tried_bytes)
        return true;

    bool deleted = members->deleted_shards != ballast->tried_deleted_shards ||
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
    uint64_t refusals, deleted_shards; /* As they were before it. */
    uint64_t began_ms;
    struct node_io *io;
    enum {
        ATTEMPT_HELD,
        ATTEMPT_NO_ROOM,
        ATTEMPT_FAILED, /* For another cause, which has been logged and counted. */
    } result;
};

/* A node that has no room for the ballast does not fail the request, but gives a length of 0. */
static void await_attempt(struct members *members, struct attempt *attempt)
{
    if (member_wait(members, attempt->ref, attempt->io, MEMBER_READ))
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
static void try_smaller(struct members *members, struct attempt *attempt)
{
    uint64_t used_bytes = 0;

    if (!attempt->size.shard_bytes || node_traits(attempt->ref.node).remote)
        return;
    int err = members->options.get_used_bytes(members->options.arg, attempt->ref.slot, &used_bytes);
    mutex_lock(&members->state);
    used_bytes += members->in_slot[attempt->ref.slot].journal_bytes;
    mutex_unlock(&members->state);
    if (err)
        return;
    while (attempt->result == ATTEMPT_NO_ROOM) {
        if (!ballast_step_down(&attempt->size) || attempt->size.bytes < used_bytes / 4)
            break;
        attempt->io = node_set_ballast(attempt->ref.node, attempt->size.bytes);
        await_attempt(members, attempt);
    }
}

/* Remember the try for is_due_locked, and update whether the member is full. */
static void record_attempt_locked(struct members *members, const struct attempt *attempt)
{
    assert_held(&members->state);

    struct member *member = &members->in_slot[attempt->ref.slot];
    struct ballast *ballast = &member->ballast;

    ballast_notice_refusals_locked(members);
    ballast->tried_ms = clock_ms();
    ballast->took_ms = ballast->tried_ms - attempt->began_ms;
    ballast->tried_bytes = attempt->wanted.bytes;
    ballast->tried_free_bytes = member->free_bytes;
    ballast->tried_journal_bytes = member->journal_bytes;
    ballast->tried_deleted_shards = attempt->deleted_shards;
    ballast->retry_ms =
        min_u64(max_u64(2 * ballast->retry_ms, BALLAST_ROUTINE_RETRY_MIN_MS), ROUTINE_RETRY_MAX_MS);

    /* A write that was refused meanwhile may have spent the new ballast already. */
    if (attempt->result == ATTEMPT_HELD && ballast->refusals == attempt->refusals) {
        if (ballast->full)
            members->changes++; /* Repair may have been waiting for the room. */
        ballast->full = false;
        ballast->held = attempt->size;
    } else if (attempt->result == ATTEMPT_NO_ROOM) {
        /* A disk that shows room for it several times over, and yet has none, cannot be believed.
         */
        if (space_free_locked(members, attempt->ref.slot) / 4 > (int64_t)attempt->wanted.bytes)
            ballast->may_refuse = true;
        if (ballast->may_refuse)
            ballast_mark_full_locked(members, attempt->ref.slot);
    }
    space_update_locked(members);
}

static void finish_attempt(struct members *members, struct attempt *attempt)
{
    const struct member *member = &members->in_slot[attempt->ref.slot];
    bool should_log = false;

    await_attempt(members, attempt);
    if (attempt->result == ATTEMPT_NO_ROOM)
        try_smaller(members, attempt);

    mutex_lock(&members->state);
    if ((members->up & BIT(attempt->ref.slot)) && member->attached == attempt->ref.attached) {
        struct ballast *ballast = &members->in_slot[attempt->ref.slot].ballast;

        record_attempt_locked(members, attempt);
        bool unexplained = ballast->full && !ballast_is_tight_locked(members, attempt->ref.slot);
        should_log = unexplained && !ballast->full_logged;
        ballast->full_logged = unexplained;
    }
    mutex_unlock(&members->state);
    if (should_log)
        log_warn("node %s is full, although it shows free space: delete files, or raise its quota",
                 node_location(attempt->ref.node));
}

void ballast_keep(struct members *members, enum ballast_occasion occasion)
{
    struct attempt attempts[STORE_MAX_NODES];
    uint64_t due = 0;

    mutex_lock(&members->state);
    space_update_locked(members);
    FOR_EACH_BIT (slot, members_sets_locked(members).working) {
        const struct member *member = &members->in_slot[slot];
        struct ballast_size wanted =
            ballast_wanted_locked(members, slot, space_shard_bytes_locked(members));

        if (!is_due_locked(members, slot, wanted, occasion))
            continue;
        attempts[slot] = (struct attempt){.ref = {slot, member->attached, member->node},
                                          .wanted = wanted,
                                          .size = wanted,
                                          .began_ms = clock_ms(),
                                          .refusals = member->ballast.refusals,
                                          .deleted_shards = members->deleted_shards};
        due |= BIT(slot);
    }
    mutex_unlock(&members->state);

    FOR_EACH_BIT (slot, due)
        attempts[slot].io = node_set_ballast(attempts[slot].ref.node, attempts[slot].size.bytes);
    FOR_EACH_BIT (slot, due)
        finish_attempt(members, &attempts[slot]);
}

void ballast_shrink(struct members *members)
{
    FOR_EACH_BIT (slot, members_sets(members).up) {
        struct member_ref ref = member_get(members, slot);

        mutex_lock(&members->state);
        uint64_t bytes = members->in_slot[slot].ballast.held.bytes;
        mutex_unlock(&members->state);

        /* A bucket's is small as it is. One that stays large does no harm. */
        if (ref.node && bytes > BALLAST_RESTING_BYTES && !node_traits(ref.node).remote)
            (void)member_finish(members, ref, node_set_ballast(ref.node, BALLAST_RESTING_BYTES),
                                MEMBER_READ);
    }
}
