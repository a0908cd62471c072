/* The accounts of free space. Probes give each member's figure, and our own writes lower it in
 * between. Part of it is a reserve, which is only counted: it lets a volume that is full still
 * commit, checkpoint and compact. */
#include "fs/members/space.h"

#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/format/root.h"
#include "fs/format/shape.h"
#include "fs/members/ballast.h"
#include "fs/members/capacity.h"
#include "fs/members/private.h"
#include "fs/members/table.h"
#include "fs/node/node.h"

/* Kept free on each member: for journal files, a new root, a directory of shards, a checkpoint,
 * compaction, and the segments that are still in memory. */
#define RESERVED_INODES 12

/* The bounds of the journal's limit, unless the volume file is large. */
#define JOURNAL_LIMIT_MIN (256 * KIB)
#define JOURNAL_LIMIT_MAX (64 * MIB)

/* The journal goes on growing while a checkpoint is taken, so a journal member should have room
 * for this many times the limit. */
#define JOURNAL_HEADROOM 4

#define JOURNAL_ROOM_BYTES (8 * MIB) /* Enough for one more journal file, however long. */

static uint64_t data_up_locked(const struct members *members)
{
    assert_held(&members->state);

    return members->up & ~root_journal_members(&members->root);
}

static bool have_same_role(const struct root *root, unsigned a, unsigned b)
{
    return (root->members[a].flags & MEMBER_JOURNAL_ONLY) ==
           (root->members[b].flags & MEMBER_JOURNAL_ONLY);
}

/* Members on one disk each count an equal part of it, but a journal member takes none from a data
 * member. The cap keeps sums over all members from overflowing, whatever size a filesystem claims.
 */
static uint64_t share_locked(const struct members *members, unsigned slot, uint64_t bytes)
{
    assert_held(&members->state);

    unsigned sharing = 1;

    FOR_EACH_BIT (other, members->up & ~BIT(slot))
        if (members->in_slot[other].disk == members->in_slot[slot].disk &&
            have_same_role(&members->root, slot, other))
            sharing++;
    return min_u64(bytes / sharing, UINT64_C(1) << 56);
}

static uint64_t smallest_disk_locked(const struct members *members, uint64_t slots)
{
    assert_held(&members->state);

    uint64_t smallest = UINT64_MAX;

    FOR_EACH_BIT (slot, slots)
        smallest =
            min_u64(smallest, share_locked(members, slot, members->in_slot[slot].total_bytes));
    return smallest;
}

/* Shards are shorter on small disks, where the reserve of two would otherwise take much of the
 * room. */
uint64_t space_shard_bytes_locked(const struct members *members)
{
    assert_held(&members->state);

    const struct store_shape *shape = &members->root.shape;
    uint64_t bytes = layout_shard_limit(shape->k, shape->r, members->root.shard_bytes);

    return min_u64(bytes, max_u64(smallest_disk_locked(members, data_up_locked(members)) / 48,
                                  SHARD_BYTES_MIN));
}

/* The bytes of shard that a member has inodes for, beyond `reserved` of them. */
static int64_t inode_room_locked(const struct members *members, unsigned slot, uint64_t reserved,
                                 uint64_t shard_bytes)
{
    assert_held(&members->state);

    const struct member *member = &members->in_slot[slot];

    if (!member->limits_inodes)
        return INT64_MAX;
    uint64_t inodes = min_u64(share_locked(members, slot, member->free_inodes), UINT32_MAX);
    return ((int64_t)inodes - (int64_t)reserved) * (int64_t)shard_bytes;
}

static int64_t least(int64_t a, int64_t b)
{
    return a < b ? a : b;
}

static int64_t free_bytes_locked(const struct members *members, unsigned slot)
{
    assert_held(&members->state);

    return (int64_t)share_locked(members, slot, members->in_slot[slot].free_bytes);
}

int64_t space_free_locked(const struct members *members, unsigned slot)
{
    assert_held(&members->state);

    const struct ballast *ballast = &members->in_slot[slot].ballast;
    uint64_t shard = space_shard_bytes_locked(members);
    int64_t bytes =
        least(free_bytes_locked(members, slot), inode_room_locked(members, slot, 0, shard));

    /* Nobody knows what such a member has left. Compaction is let try for what was kept for it. */
    if (ballast->full && ballast->may_refuse)
        bytes = least(bytes, (int64_t)(ballast->left_bytes + shard / 2 * 3));
    return bytes;
}

static uint64_t reserved_inodes_locked(const struct members *members, uint64_t shard_bytes)
{
    assert_held(&members->state);

    return RESERVED_INODES + members->database_bytes / members->root.shape.k / shard_bytes;
}

/* The reserve is for the journal, a second checkpoint, and two shards for compaction. The journal
 * has its part even beside journal members, which may fail at any time. Those spare nothing. */
static void spare_locked(const struct members *members, int64_t spare[STORE_MAX_NODES])
{
    assert_held(&members->state);

    uint64_t shard = space_shard_bytes_locked(members);
    uint64_t fixed = members->database_bytes / members->root.shape.k + 2 * shard;
    uint64_t inodes = reserved_inodes_locked(members, shard);

    for (unsigned slot = 0; slot < STORE_MAX_NODES; slot++)
        spare[slot] = 0;
    FOR_EACH_BIT (slot, data_up_locked(members)) {
        const struct member *member = &members->in_slot[slot];
        uint64_t journal = sub_or_0(members->journal_reserve, member->journal_bytes);

        spare[slot] = free_bytes_locked(members, slot) - (int64_t)(fixed + journal);
        spare[slot] = least(spare[slot], inode_room_locked(members, slot, inodes, shard));
        if (member->ballast.full)
            spare[slot] = least(spare[slot], (int64_t)member->ballast.left_bytes);
    }
}

bool space_short_of_inodes(struct members *members)
{
    bool any = false;

    mutex_lock(&members->state);
    uint64_t shard = space_shard_bytes_locked(members);
    uint64_t inodes = reserved_inodes_locked(members, shard);
    FOR_EACH_BIT (slot, members_sets_locked(members).usable)
        if (inode_room_locked(members, slot, inodes, shard) <= 0 &&
            free_bytes_locked(members, slot) > (int64_t)(2 * shard))
            any = true;
    mutex_unlock(&members->state);
    return any;
}

/* With r members or fewer, each gets a whole copy. */
static unsigned parity_now_locked(const struct members *members, uint64_t usable)
{
    assert_held(&members->state);

    return (unsigned)min_u64(members->root.shape.r, sub_or_0(bit_count(usable), 1));
}

/* The user bytes that fit if each usable member has `bytes` for shards. */
static uint64_t capacity_locked(const struct members *members, const int64_t bytes[STORE_MAX_NODES])
{
    assert_held(&members->state);

    uint64_t usable = members_sets_locked(members).usable, room[STORE_MAX_NODES] = {0};

    FOR_EACH_BIT (slot, usable)
        room[slot] = bytes[slot] > 0 ? (uint64_t)bytes[slot] : 0;
    return space_capacity(room, members->root.shape.k, parity_now_locked(members, usable));
}

/* Round down to a multiple of `unit`, but never to 0. */
static uint64_t whole_units(uint64_t bytes, uint64_t unit)
{
    return bytes >= unit ? bytes / unit * unit : bytes;
}

/* The payload of a full shard of at most `bytes`. ext4 starts a long file at a multiple of 8 MiB. A
 * head on top of a round length would leave a gap of nearly that after each shard, which a spinning
 * disk has to seek across, and which only fragments can fill. So there the head counts too. */
static uint64_t full_payload_locked(const struct members *members, uint64_t bytes)
{
    assert_held(&members->state);

    if (bytes % (4 * MIB) == 0 && members_sets_locked(members).rotating)
        bytes -= layout_head_bytes(bytes);
    return whole_units(bytes, members->root.shape.alpha * BLOCK_BYTES);
}

/* A checkpoint costs as much as the volume file is large, so the journal may always grow to half of
 * that, even if it then outgrows a journal member. */
static uint64_t least_journal_limit_locked(const struct members *members)
{
    assert_held(&members->state);

    return max_u64(JOURNAL_LIMIT_MIN, members->database_bytes / 2);
}

static void update_journal_limit_locked(struct members *members)
{
    assert_held(&members->state);

    uint64_t data = data_up_locked(members), lowest = least_journal_limit_locked(members);
    uint64_t for_data = min_u64(smallest_disk_locked(members, data) / 32, JOURNAL_LIMIT_MAX);
    uint64_t for_journal = smallest_disk_locked(members, members->up & ~data) / JOURNAL_HEADROOM;

    members->journal_reserve = max_u64(lowest, for_data);
    members->journal_limit = max_u64(lowest, min_u64(for_data, for_journal));
}

struct journal_needs space_journal_needs(struct members *members)
{
    mutex_lock(&members->state);
    struct journal_needs needs = {
        .least_bytes = 2 * least_journal_limit_locked(members),
        .ample_bytes = JOURNAL_HEADROOM * members->journal_reserve,
    };
    mutex_unlock(&members->state);
    return needs;
}

bool space_has_journal_room_locked(const struct members *members, unsigned slot)
{
    assert_held(&members->state);

    uint64_t needed = min_u64(members->journal_limit / 2, JOURNAL_ROOM_BYTES);

    return !members->in_slot[slot].ballast.full &&
           space_free_locked(members, slot) >= (int64_t)needed;
}

/* How many of the user's bytes fit in that many stored ones, if none of them compress. */
static uint64_t user_bytes(const struct members *members, uint64_t stored_bytes)
{
    return members->key ? framing_encrypted_capacity(stored_bytes) : stored_bytes;
}

/* A long segment holds whole blocks, so that a file's blocks do not come to straddle frames. */
static uint64_t segment_capacity(const struct members *members, uint64_t stored_bytes)
{
    uint64_t bytes = user_bytes(members, stored_bytes);

    return members->key && bytes >= MIB ? bytes / BLOCK_BYTES * BLOCK_BYTES : bytes;
}

void space_update_locked(struct members *members)
{
    assert_held(&members->state);

    const struct store_shape *shape = &members->root.shape;
    uint64_t shard = space_shard_bytes_locked(members);
    int64_t spare[STORE_MAX_NODES];
    unsigned roomy = 0;

    update_journal_limit_locked(members);
    ballast_notice_refusals_locked(members);
    spare_locked(members, spare);
    /* What a full member has left is for the writes that were admitted before. */
    FOR_EACH_BIT (slot, members->up)
        if (members->in_slot[slot].ballast.full)
            spare[slot] = 0;
    members->room = user_bytes(members, capacity_locked(members, spare));

    FOR_EACH_BIT (slot, members_sets_locked(members).usable)
        if (spare[slot] > 0)
            roomy++;

    /* With few members that have room, the next segments will be narrower, and so must be
     * shorter. */
    uint64_t k = min_u64(shape->k, max_u64(sub_or_0(roomy, shape->r), 1));
    struct ballast_cover cover = ballast_cover_locked(members, shard);
    members->segment_bytes =
        segment_capacity(members, k * full_payload_locked(members, cover.shard_bytes));
    members->full_segment_bytes =
        segment_capacity(members, shape->k * full_payload_locked(members, shard));
    members->sealing_limit =
        cover.sealing_bytes == UINT64_MAX ? UINT64_MAX : k * cover.sealing_bytes;
}

void space_note_probe(struct members *members, unsigned slot, const struct node_probe *probe)
{
    struct member *member = &members->in_slot[slot];

    mutex_lock(&members->state);
    member->disk = probe->disk;
    member->drive = probe->drive;
    member->in_memory = probe->in_memory;
    member->rotating = probe->rotating;
    member->free_bytes = probe->free_bytes;
    member->total_bytes = probe->total_bytes;
    member->limits_inodes = probe->limits_inodes;
    member->free_inodes = probe->free_inodes;
    if (probe->may_refuse || node_traits(member->node).remote)
        member->ballast.may_refuse = true;
    space_update_locked(members);
    mutex_unlock(&members->state);
}

void space_spare(struct members *members, int64_t spare[STORE_MAX_NODES])
{
    mutex_lock(&members->state);
    spare_locked(members, spare);
    FOR_EACH_BIT (slot, members->up)
        spare[slot] -= (int64_t)members->in_slot[slot].writing_bytes;

    /* Whoever only looks must not plan moves that a writer would find no room for. That one first
     * grows the ballast, and its journal and its count of the database take a little more. */
    if (members->hold != NODE_HOLD_EXCLUSIVE) {
        FOR_EACH_BIT (slot, data_up_locked(members)) {
            uint64_t shard = space_shard_bytes_locked(members);
            uint64_t growth = ballast_growth_locked(members, slot, shard);

            if (growth || members->in_slot[slot].free_bytes < TIGHT_BYTES)
                spare[slot] -= (int64_t)(growth + shard);
        }
    }
    mutex_unlock(&members->state);
}

uint64_t space_last_resort(struct members *members)
{
    int64_t bytes[STORE_MAX_NODES];

    mutex_lock(&members->state);
    FOR_EACH_BIT (slot, members->up) {
        int64_t left =
            space_free_locked(members, slot) - (int64_t)members->in_slot[slot].writing_bytes;

        bytes[slot] = left / 4 * 3; /* A quarter stays free as a margin. */
    }
    uint64_t capacity = user_bytes(members, capacity_locked(members, bytes));
    mutex_unlock(&members->state);
    return capacity;
}

void space_begin_write(struct members *members, uint64_t slots, uint64_t bytes)
{
    mutex_lock(&members->state);
    FOR_EACH_BIT (slot, slots) {
        members->in_slot[slot].writing_bytes += bytes;
        members->in_slot[slot].placed_bytes += bytes;
    }
    mutex_unlock(&members->state);
}

/* Until the next probe, we keep count ourselves. */
static void count_shard_locked(struct members *members, unsigned slot, uint64_t bytes)
{
    assert_held(&members->state);

    struct ballast *ballast = &members->in_slot[slot].ballast;

    ballast->left_bytes = sub_or_0(ballast->left_bytes, bytes);
    FOR_EACH_BIT (other, members->up) {
        struct member *sharer = &members->in_slot[other];

        if (sharer->disk == members->in_slot[slot].disk) {
            sharer->free_bytes = sub_or_0(sharer->free_bytes, bytes);
            sharer->free_inodes = sub_or_0(sharer->free_inodes, 1);
        }
    }
}

void space_end_write(struct members *members, uint64_t slots, uint64_t written, uint64_t bytes)
{
    mutex_lock(&members->state);
    FOR_EACH_BIT (slot, slots)
        members->in_slot[slot].writing_bytes -= bytes;
    ballast_notice_refusals_locked(members);
    FOR_EACH_BIT (slot, written)
        count_shard_locked(members, slot, bytes);
    space_update_locked(members);
    mutex_unlock(&members->state);
}

bool space_any_full(struct members *members)
{
    bool any = false;

    mutex_lock(&members->state);
    FOR_EACH_BIT (slot, data_up_locked(members))
        if (members->in_slot[slot].ballast.full)
            any = true;
    mutex_unlock(&members->state);
    return any;
}

struct space_limits space_limits(const struct members *members)
{
    return (struct space_limits){.room = members->room,
                                 .segment_bytes = members->segment_bytes,
                                 .full_segment_bytes = members->full_segment_bytes,
                                 .sealing_limit = members->sealing_limit,
                                 .journal_limit = members->journal_limit};
}

void space_set_database_bytes(struct members *members, uint64_t bytes)
{
    mutex_lock(&members->state);
    members->database_bytes = bytes;
    space_update_locked(members);
    mutex_unlock(&members->state);
}

uint64_t space_database_bytes(struct members *members)
{
    mutex_lock(&members->state);
    uint64_t bytes = members->database_bytes;
    mutex_unlock(&members->state);
    return bytes;
}

void space_set_journal_bytes(struct members *members, const uint64_t bytes[STORE_MAX_NODES])
{
    mutex_lock(&members->state);
    for (unsigned slot = 0; slot < STORE_MAX_NODES; slot++)
        members->in_slot[slot].journal_bytes = bytes[slot];
    mutex_unlock(&members->state);
}

void space_note_deleted(struct members *members, uint64_t shards)
{
    members->deleted_shards += shards;
}

uint64_t space_whole_capacity(struct members *members)
{
    int64_t sizes[STORE_MAX_NODES];

    mutex_lock(&members->state);
    FOR_EACH_BIT (slot, members->up)
        sizes[slot] = (int64_t)share_locked(members, slot, members->in_slot[slot].total_bytes);
    uint64_t capacity = capacity_locked(members, sizes);
    mutex_unlock(&members->state);
    return capacity;
}

uint64_t space_short_journal_bytes(struct members *members)
{
    mutex_lock(&members->state);
    uint64_t bytes = ballast_short_journal_locked(members);
    mutex_unlock(&members->state);
    return bytes;
}
