/* Recording what has happened to a member. Any thread whose request fails may call here, late and
 * at the same time as others, so a member_ref is checked against the member before it counts. */
#include "fs/members/health.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/members/ballast.h"
#include "fs/members/private.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/node/node.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

/* A member may hang this often and be taken back at once. After that it has to wait. */
#define HANGS_WITHOUT_PAUSE 2
#define HANG_PAUSE_MS UINT64_C(10000)
#define HANG_PAUSE_DOUBLINGS_MAX 7

/* After this long without a hang, the count starts again. */
#define HANGS_FORGOTTEN_MS (UINT64_C(6) * 3600 * 1000)

bool member_hung_lately_locked(const struct members *members, unsigned slot)
{
    assert_held(&members->state);

    const struct member *member = &members->in_slot[slot];

    return member->hangs && clock_ms() <= member->hung_ms + HANGS_FORGOTTEN_MS;
}

/* A disk that answers probes but hangs on real work would otherwise stall its users again and
 * again. From the third hang it waits, twice as long each time, up to about twenty minutes. */
bool member_is_kept_out_locked(const struct members *members, unsigned slot)
{
    assert_held(&members->state);

    const struct member *member = &members->in_slot[slot];

    if (member->hangs <= HANGS_WITHOUT_PAUSE)
        return false;
    uint64_t doublings = min_u64(member->hangs - HANGS_WITHOUT_PAUSE - 1, HANG_PAUSE_DOUBLINGS_MAX);
    return clock_ms() < member->hung_ms + (HANG_PAUSE_MS << doublings);
}

void member_mark_down(struct members *members, struct member_ref ref, const char *why)
{
    struct member *member = &members->in_slot[ref.slot];

    mutex_lock(&members->state);
    bool news = (members->up & BIT(ref.slot)) && member->attached == ref.attached;
    if (news) {
        members->up &= ~BIT(ref.slot);
        member->down_since_ms = clock_ms();
        snprintf(member->why, sizeof member->why, "%s", why);
        space_update_locked(members);
        members->changes++;
    }
    mutex_unlock(&members->state);
    if (news)
        log_warn("lost node %s: %s", node_location(ref.node), why);
}

/* Anything may have happened to its files while it was down, so it needs an inventory. */
void member_mark_up(struct members *members, unsigned slot)
{
    assert_held(&members->admin);

    struct member *member = &members->in_slot[slot];

    mutex_lock(&members->state);
    members->up |= BIT(slot);
    members->needs_inventory |= BIT(slot);
    members->silent &= ~BIT(slot);
    members->offline &= ~BIT(slot);
    member->attached = ++members->attaches;
    member->blank = member->released = member->disk_failed = false;
    member->why[0] = '\0';
    ballast_forget_locked(members, slot);
    space_update_locked(members);
    members->changes++;
    mutex_unlock(&members->state);
}

void member_suspect_locked(struct members *members, unsigned slot)
{
    assert_held(&members->state);

    if (!(members->unverified & BIT(slot)))
        members->changes++;
    members->in_slot[slot].failures++;
    members->suspect |= BIT(slot);
    members->unverified |= BIT(slot);
}

/* A verification passes over the shards that are known to be bad. The member stays suspect until
 * those are mended, and one that comes back by itself meanwhile has not been read. */
void member_doubt_returned_shards_locked(struct members *members, unsigned slot)
{
    assert_held(&members->state);

    if (members->suspect & BIT(slot))
        member_suspect_locked(members, slot);
}

void member_forget_errors_locked(struct members *members, unsigned slot)
{
    assert_held(&members->admin);
    assert_held(&members->state);

    struct member *member = &members->in_slot[slot];

    members->faulty &= ~BIT(slot);
    member->io_errors = member->disk_errors = member->failed_writes = 0;
    member->write_denied = member->released = false;
    member->last_error[0] = '\0';
    member->error_logged_ms = 0;
}

void member_note_hang(struct members *members, struct member_ref ref)
{
    struct member *member = &members->in_slot[ref.slot];

    mutex_lock(&members->state);

    /* All the requests that were waiting miss their deadlines together, and count as one hang. */
    if (member->attached == ref.attached && !member->slow) {
        member->hangs = member_hung_lately_locked(members, ref.slot) ? member->hangs + 1 : 1;
        member->hung_ms = clock_ms();
        member->io_errors++;
    }
    if (member->attached == ref.attached) {
        member->slow = true;
        members->silent |= BIT(ref.slot);
    }
    mutex_unlock(&members->state);
}

void member_mark_lost(struct members *members, struct member_ref ref, struct node_io *io)
{
    if (node_wait(io) == -ETIMEDOUT)
        member_note_hang(members, ref);

    mutex_lock(&members->state);
    struct member *member = &members->in_slot[ref.slot];
    if (node_io_disk_failed(io) && member->attached == ref.attached &&
        (members->up & BIT(ref.slot))) {
        member->io_errors++;
        member->disk_failed = true;
        member_suspect_locked(members, ref.slot);
    }
    mutex_unlock(&members->state);
    member_mark_down(members, ref, node_io_why(io));
}

void member_note_write_err(struct members *members, struct member_ref ref, int write_err)
{
    struct member *member = &members->in_slot[ref.slot];

    mutex_lock(&members->state);
    bool news = member->attached == ref.attached && member->write_err != write_err;
    if (news) {
        member->write_err = write_err;
        if (write_err) {
            members->unwritable |= BIT(ref.slot);
        } else {
            members->unwritable &= ~BIT(ref.slot);
            /* What we could not delete is still there. */
            members->needs_inventory |= BIT(ref.slot);
        }
        /* The kernel makes a filesystem read-only when its disk gives errors. */
        if (write_err == -EROFS && members->writable && (members->up & BIT(ref.slot)))
            member_suspect_locked(members, ref.slot);
        space_update_locked(members);
        members->changes++;
    }
    mutex_unlock(&members->state);

    /* A command that only reads has no reason to mention it. */
    if (!news || members->hold != NODE_HOLD_EXCLUSIVE)
        return;
    if (write_err)
        log_warn("node %s cannot be written, and gets no new shards: %s", node_location(ref.node),
                 strerror(-write_err));
    else
        log_info("node %s can be written again", node_location(ref.node));
}
