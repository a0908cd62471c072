/* fs/heal reports here when it begins and ends an inventory or a verification. A member can fail
 * while one runs, and then must not get the credit. */
#include "fs/members/trust.h"

#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/shape.h"
#include "fs/members/health.h"
#include "fs/members/private.h"
#include "fs/members/table.h"
#include "fs/node/node.h"

#include <inttypes.h>
#include <string.h>

void members_note_failures(struct members *members, uint64_t failures[STORE_MAX_NODES])
{
    mutex_lock(&members->state);
    for (unsigned slot = 0; slot < STORE_MAX_NODES; slot++)
        failures[slot] = members->in_slot[slot].failures;
    mutex_unlock(&members->state);
}

void members_credit_verified(struct members *members, uint64_t slots,
                             const uint64_t failures[STORE_MAX_NODES])
{
    mutex_lock(&members->state);
    FOR_EACH_BIT (slot, slots & members->unverified & members->up) {
        struct member *member = &members->in_slot[slot];

        if (member->failures != failures[slot])
            continue;
        if (member->bad_shards > 1)
            log_warn("node %s had %" PRIu64 " shards that were damaged or could not be read",
                     node_location(member->node), member->bad_shards);
        member->bad_shards = 0;
        members->unverified &= ~BIT(slot);
        members->changes++;
    }
    mutex_unlock(&members->state);
}

/* `needs_inventory` is cleared now and not at the end, so that a member which needs another while
 * this one runs is not forgotten. */
uint64_t members_begin_inventory(struct members *members, uint64_t slots, uint64_t *first)
{
    mutex_lock(&members->state);
    slots = (slots | members->needs_inventory) & members->up;
    members->in_inventory = slots & members->needs_inventory;
    *first = members->in_inventory;
    members->needs_inventory &= ~slots;
    mutex_unlock(&members->state);
    return slots;
}

void members_end_inventory(struct members *members, uint64_t still_needed)
{
    mutex_lock(&members->state);
    members->needs_inventory |= still_needed;
    members->in_inventory = 0;
    mutex_unlock(&members->state);
}

void members_need_inventory(struct members *members, uint64_t slots)
{
    mutex_lock(&members->state);
    members->needs_inventory |= slots;
    mutex_unlock(&members->state);
    if (slots)
        members->changes++;
}

void members_note_written_since(struct members *members, uint64_t slots, uint64_t attaches)
{
    mutex_lock(&members->state);
    uint64_t came_up = slots & members->up & ~members_steady_locked(members, attaches);
    members->needs_inventory |= came_up;
    mutex_unlock(&members->state);
    if (came_up)
        members->changes++;
}

static bool any_listable_again(const struct unlistable *before, const struct unlistable *now)
{
    for (size_t i = 0; i < COUNT_OF(before->directories); i++)
        if (before->directories[i] & ~now->directories[i])
            return true;
    return false;
}

void member_set_unlistable(struct members *members, struct member_ref ref,
                           const struct unlistable *unlistable, bool disk_lost_shards)
{
    struct member *member = &members->in_slot[ref.slot];

    mutex_lock(&members->state);
    bool news = member->attached == ref.attached &&
                memcmp(member->unlistable.directories, unlistable->directories,
                       sizeof unlistable->directories) != 0;
    if (news) {
        if (any_listable_again(&member->unlistable, unlistable))
            member_doubt_returned_shards_locked(members, ref.slot);
        member->unlistable = *unlistable;
        members->changes++;
        if (disk_lost_shards)
            member_suspect_locked(members, ref.slot);
    }
    mutex_unlock(&members->state);
    if (news && unlistable->why[0])
        log_warn("node %s: %s. What belongs there is kept on the other nodes",
                 node_location(ref.node), unlistable->why);
}

void members_end_suspicion(struct members *members, uint64_t sound)
{
    mutex_lock(&members->state);
    members->suspect &= ~(sound & ~members->unverified);
    mutex_unlock(&members->state);
}
