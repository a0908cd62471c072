/* Choosing members for new data. A segment goes to those with the most room to spare, and gets
 * fewer data shards when too few have room for the full width. It always has r parity shards. */
#include "fs/members/place.h"

#include "fs/base/util.h"
#include "fs/format/codes.h"
#include "fs/format/layout.h"
#include "fs/format/shape.h"
#include "fs/members/private.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/node/node.h"

#include <errno.h>
#include <stdlib.h>

struct ranked {
    unsigned slot;
    int64_t score; /* What they are sorted by. */

    /* For segments: the least that this member, or any before it, has to spare. */
    int64_t least_spare;
};

/* The highest score first. Ties go by slot, so that the order does not depend on qsort. */
static int by_score(const void *a, const void *b)
{
    const struct ranked *x = a, *y = b;

    if (x->score != y->score)
        return x->score < y->score ? 1 : -1;
    return (int)x->slot - (int)y->slot;
}

static unsigned sort_by_score(uint64_t slots, const int64_t scores[], struct ranked out[])
{
    unsigned count = 0;

    FOR_EACH_BIT (slot, slots)
        out[count++] = (struct ranked){.slot = slot, .score = scores[slot]};
    qsort(out, count, sizeof *out, by_score);
    return count;
}

/* The widest k whose shards fit; failing that, the one that dips least into the reserves. */
static unsigned choose_k(const struct store_shape *full, uint64_t length,
                         const struct ranked *ranked, unsigned count, bool *fits)
{
    unsigned best = 1;
    int64_t best_left = INT64_MIN;

    for (unsigned k = (unsigned)min_u64(full->k, sub_or_0(count, full->r)); k > 0; k--) {
        int64_t left = ranked[k + full->r - 1].least_spare - (int64_t)(length / k);
        if (left > best_left) {
            best = k;
            best_left = left;
        }
        if (left >= 0)
            break;
    }
    *fits = best_left >= 0;
    return best;
}

/* The emptiest first. Members that share a disk are equally empty, so among them the one that has
 * been given least comes first, and they take turns. */
static unsigned rank_for_segment(struct members *members, uint64_t candidates,
                                 struct ranked ranked[])
{
    int64_t spare[STORE_MAX_NODES], scores[STORE_MAX_NODES], least = INT64_MAX;

    space_spare(members, spare);
    mutex_lock(&members->state);
    FOR_EACH_BIT (slot, candidates) {
        const struct member *member = &members->in_slot[slot];
        uint64_t fewest = member->placed_bytes;
        int64_t most = spare[slot];
        FOR_EACH_BIT (other, candidates) {
            if (members->in_slot[other].disk != member->disk)
                continue;
            fewest = min_u64(fewest, members->in_slot[other].placed_bytes);
            most = spare[other] > most ? spare[other] : most;
        }
        scores[slot] = most - (int64_t)(member->placed_bytes - fewest);
    }
    mutex_unlock(&members->state);
    unsigned count = sort_by_score(candidates, scores, ranked);
    for (unsigned i = 0; i < count; i++) {
        if (spare[ranked[i].slot] < least)
            least = spare[ranked[i].slot];
        ranked[i].least_spare = least;
    }
    return count;
}

unsigned place_widest(struct members *members, const struct segment *segment)
{
    struct store_shape full = members_shape(members);
    struct ranked ranked[STORE_MAX_NODES];
    uint64_t candidates = members_sets(members).usable & ~members_unlistable(members, segment->id);
    unsigned count = rank_for_segment(members, candidates, ranked);
    bool fits;

    unsigned k = choose_k(&full, segment->length, ranked, count, &fits);
    return fits ? k : 0;
}

/* Roles rotate, so that reads of data shards and repair's read sets fall on all members alike. */
static void assign_roles(struct members *members, uint64_t chosen, uint64_t absent_members,
                         struct segment *segment, uint64_t *absent)
{
    unsigned width = segment_width(segment);

    mutex_lock(&members->state);
    uint64_t role = members->rotation++;
    mutex_unlock(&members->state);
    *absent = 0;
    FOR_EACH_BIT (slot, chosen) {
        segment->slot[role % width] = (uint8_t)slot;
        if (absent_members & BIT(slot))
            *absent |= BIT(role % width);
        role++;
    }
}

/* Whether each has room for `bytes` and a few blocks more, without giving up its ballast. */
static bool all_have_free(struct members *members, uint64_t slots, uint64_t bytes)
{
    bool all = true;

    mutex_lock(&members->state);
    FOR_EACH_BIT (slot, slots) {
        uint64_t needed = members->in_slot[slot].writing_bytes + bytes + 8 * BLOCK_BYTES;

        if (space_free_locked(members, slot) < (int64_t)needed)
            all = false;
    }
    mutex_unlock(&members->state);
    return all;
}

int place_segment(struct members *members, enum placement how, uint64_t avoid,
                  struct segment *segment, uint64_t *absent)
{
    struct member_sets sets = members_sets(members);
    struct store_shape full = members_shape(members);
    struct ranked ranked[STORE_MAX_NODES];
    uint64_t chosen = 0, unlistable = members_unlistable(members, segment->id);
    bool fits;

    sets.usable &= ~unlistable;
    sets.working &= sets.data & ~unlistable;
    uint64_t candidates = sets.usable & ~avoid;

    /* A shard on a draining member has to be moved again, but that is better than none. */
    if (how == PLACE_ANYHOW && bit_count(candidates) <= full.r)
        candidates = sets.working & ~avoid;
    unsigned count = rank_for_segment(members, candidates, ranked);
    unsigned k = choose_k(&full, segment->length, ranked, count, &fits);
    if ((how == PLACE_ROOMY && !fits) || (how != PLACE_ANYHOW && count <= full.r))
        return -ENOSPC;
    for (unsigned i = 0; i < count && i < k + full.r; i++)
        chosen |= BIT(ranked[i].slot);

    /* Too few members work. The shards that are owed to the others are missing until repair. */
    uint64_t lost = sets.data & ~sets.working;
    FOR_EACH_BIT (slot, lost)
        if (bit_count(chosen) < k + full.r)
            chosen |= BIT(slot);
    if (!count || bit_count(chosen) < k + full.r)
        return avoid ? -ENOSPC : -EIO;

    segment->shape = codes_narrow(members->options.codes, &full, k);
    segment->sub_bytes = layout_sub_bytes(&segment->shape, segment->length);
    if (how == PLACE_SPARING && !all_have_free(members, chosen, shard_file_bytes(segment)))
        return -ENOSPC;
    assign_roles(members, chosen, lost, segment, absent);
    return 0;
}

/* How well a member suits the journal, the worst first. */
enum journal_rank {
    RANK_LEAVING,
    RANK_BUCKET,
    RANK_ANY_DISK,
    RANK_QUIET_DISK, /* It does not spin. */
    RANK_JOURNAL_MEMBER,
};

/* A member that is likely to refuse the next record is not preferred for its kind. The journal
 * would otherwise move back to it after every failure. */
static enum journal_rank journal_rank_locked(const struct members *members,
                                             const struct member_sets *sets, unsigned slot)
{
    assert_held(&members->state);

    const struct member *member = &members->in_slot[slot];

    if (!(sets->takes_records & ~sets->draining & BIT(slot)))
        return RANK_LEAVING;
    if (!node_traits(member->node).appends)
        return RANK_BUCKET;
    if (member->failed_writes > 0 || member->write_denied || (sets->distrusted & BIT(slot)) ||
        !space_has_journal_room_locked(members, slot))
        return RANK_ANY_DISK;
    if (sets->journal_only & BIT(slot))
        return RANK_JOURNAL_MEMBER;
    return member->rotating ? RANK_ANY_DISK : RANK_QUIET_DISK;
}

uint64_t place_journal(struct members *members, uint64_t candidates, unsigned count)
{
    struct ranked ranked[STORE_MAX_NODES];
    int64_t scores[STORE_MAX_NODES];
    uint64_t picked = 0;

    mutex_lock(&members->state);
    struct member_sets sets = members_sets_locked(members);
    FOR_EACH_BIT (slot, candidates) {
        /* The rank decides first: it is shifted above any count of free bytes. */
        int64_t rank = journal_rank_locked(members, &sets, slot);
        scores[slot] = (rank << 58) + space_free_locked(members, slot);
    }
    mutex_unlock(&members->state);
    unsigned found = sort_by_score(candidates, scores, ranked);
    for (unsigned i = 0; i < found && i < count; i++)
        picked |= BIT(ranked[i].slot);
    return picked;
}

/* Whether `holder` is full, and `other` is not and has more room. */
static bool relieves_locked(const struct members *members, unsigned other, unsigned holder)
{
    assert_held(&members->state);

    return members->in_slot[holder].ballast.full && !members->in_slot[other].ballast.full &&
           space_free_locked(members, other) > space_free_locked(members, holder);
}

bool place_journal_should_move(struct members *members, uint64_t holders)
{
    enum journal_rank ranks[STORE_MAX_NODES];
    bool move = false;

    mutex_lock(&members->state);
    struct member_sets sets = members_sets_locked(members);
    FOR_EACH_BIT (slot, sets.up)
        ranks[slot] = journal_rank_locked(members, &sets, slot);
    FOR_EACH_BIT (holder, sets.up & holders) {
        FOR_EACH_BIT (other, sets.up & sets.takes_records & ~sets.draining & ~holders) {
            if (ranks[other] > ranks[holder])
                move = true;
            if (ranks[other] == ranks[holder] && relieves_locked(members, other, holder))
                move = true;
        }
    }
    mutex_unlock(&members->state);
    return move;
}
