/* How large each ballast should be, and which members are full. There is no I/O here:
 * ballast_keep.c does that. The numbers in brackets are ballast.h's invariants. */
#include "fs/members/ballast.h"

#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/members/private.h"
#include "fs/members/table.h"
#include "fs/node/node.h"

#define TIGHT_INODES 1024 /* As TIGHT_BYTES, for inodes. */

/* The bounds of rows_bytes_locked. */
#define ROWS_BYTES_MIN (64 * KIB)
#define ROWS_BYTES_MAX (64 * MIB)

#define SHORT_JOURNAL_BYTES (256 * KIB) /* A checkpoint would free too little below this. */
#define SMALLEST_SHARD_BYTES (64 * KIB) /* A smaller ballast makes shards no shorter. */

/* Beside the segments that wait to be written, a ballast has room for the open segment, for one
 * that compaction writes, and half a shard for heads and padding. */
static uint64_t fixed_bytes(uint64_t shard_bytes)
{
    return shard_bytes / 2 * 5;
}

/* Room for the records of deleting every file, and for a checkpoint. It grows in steps, since each
 * step writes the ballast again. */
static uint64_t rows_bytes_locked(const struct members *members)
{
    assert_held(&members->state);

    uint64_t bytes = ROWS_BYTES_MIN;

    while (bytes < members->database_bytes / 2 * 3 && bytes < ROWS_BYTES_MAX)
        bytes *= 4;
    return bytes;
}

bool ballast_is_tight_locked(const struct members *members, unsigned slot)
{
    assert_held(&members->state);

    const struct member *member = &members->in_slot[slot];

    return member->free_bytes < TIGHT_BYTES ||
           (member->limits_inodes && member->free_inodes < TIGHT_INODES);
}

struct ballast_size ballast_wanted_locked(const struct members *members, unsigned slot,
                                          uint64_t shard)
{
    assert_held(&members->state);

    const struct member *member = &members->in_slot[slot];
    struct ballast_size size = {0};

    if (root_journal_members(&members->root) & BIT(slot)) {
        /* Its records can go elsewhere. The ballast only tells when it has room again. */
        if (member->ballast.full)
            size.bytes = SHORT_JOURNAL_BYTES;
    } else if (member->ballast.may_refuse) {
        size.shard_bytes = shard;
        size.sealing_bytes = shard;
        /* A tight disk has one segment waiting at most: see fs/store/backlog.c. */
        if (!ballast_is_tight_locked(members, slot)) {
            uint64_t most = SEALING_BYTES_MAX / members->root.shape.k;
            size.sealing_bytes = max_u64(shard, min_u64(most, SEALING_SEGMENTS_MAX * shard));
        }
        /* Up to 32 short shards wait, whose heads are more than fixed_bytes allows for. */
        uint64_t heads = (size.sealing_bytes / shard - 1) * layout_head_bytes(shard);
        size.bytes = fixed_bytes(shard) + size.sealing_bytes + heads + rows_bytes_locked(members);
    } else if (ballast_is_tight_locked(members, slot) || member->ballast.full) {
        /* Only another program can surprise us here, and room for compaction is counted apart. */
        size.bytes = fixed_bytes(shard) + ROWS_BYTES_MIN;
    }
    return size;
}

/* The next smaller ballast: first fewer segments wait, and then they are shorter. */
bool ballast_step_down(struct ballast_size *size)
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

uint64_t ballast_growth_locked(const struct members *members, unsigned slot, uint64_t shard_bytes)
{
    assert_held(&members->state);

    return sub_or_0(ballast_wanted_locked(members, slot, shard_bytes).bytes, BALLAST_RESTING_BYTES);
}

uint64_t ballast_short_journal_locked(const struct members *members)
{
    assert_held(&members->state);

    return max_u64(SHORT_JOURNAL_BYTES, members->database_bytes / 2);
}

/* (3) The node has given up its ballast, or could not take one. */
void ballast_mark_full_locked(struct members *members, unsigned slot)
{
    assert_held(&members->state);

    struct ballast *ballast = &members->in_slot[slot].ballast;

    if (ballast->full)
        return;
    ballast->full = true;
    ballast->left_bytes = ballast->held.sealing_bytes + ballast->held.shard_bytes;
    ballast->held = (struct ballast_size){0};
    ballast->retry_ms = BALLAST_ROUTINE_RETRY_MIN_MS;

    /* It refused a write while it showed plenty of room, as under a quota, and may do so again. */
    if (!ballast_is_tight_locked(members, slot))
        ballast->may_refuse = true;

    /* The journal's limit follows the size that the disk claims, which has now proved wrong. */
    if (ballast->may_refuse &&
        members->in_slot[slot].journal_bytes > ballast_short_journal_locked(members))
        members->options.on_long_journal(members->options.arg);
}

void ballast_notice_refusals_locked(struct members *members)
{
    assert_held(&members->state);

    FOR_EACH_BIT (slot, members->up) {
        struct member *member = &members->in_slot[slot];
        uint64_t refusals = node_counts(member->node).refusals;

        if (refusals != member->ballast.refusals)
            ballast_mark_full_locked(members, slot);
        member->ballast.refusals = refusals;
    }
}

void ballast_note_exhausted_locked(struct members *members, unsigned slot)
{
    assert_held(&members->state);

    ballast_mark_full_locked(members, slot);
    members->in_slot[slot].ballast.left_bytes = 0;
}

void ballast_forget_locked(struct members *members, unsigned slot)
{
    assert_held(&members->state);

    struct member *member = &members->in_slot[slot];

    member->ballast = (struct ballast){.may_refuse = member->ballast.may_refuse,
                                       .refusals = node_counts(member->node).refusals};
}

struct ballast_cover ballast_cover_locked(const struct members *members, uint64_t shard_bytes)
{
    assert_held(&members->state);

    struct ballast_cover cover = {shard_bytes, UINT64_MAX};

    FOR_EACH_BIT (slot, members_sets_locked(members).usable) {
        const struct ballast_size *held = &members->in_slot[slot].ballast.held;

        if (held->shard_bytes) {
            cover.shard_bytes = min_u64(cover.shard_bytes, held->shard_bytes);
            cover.sealing_bytes = min_u64(cover.sealing_bytes, held->sealing_bytes);
        }
    }
    return cover;
}
