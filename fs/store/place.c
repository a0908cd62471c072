#include "fs/store/place.h"

#include "fs/store/shape.h"
#include "fs/store/space.h"

#include <errno.h>
#include <stdlib.h>

struct ranked {
    unsigned id;
    int64_t score;
};

static int by_score(const void *a, const void *b)
{
    const struct ranked *x = a, *y = b;
    return x->score != y->score ? (x->score < y->score ? 1 : -1) : (int)x->id - (int)y->id;
}

static unsigned rank(uint64_t members, const int64_t scores[], struct ranked out[])
{
    unsigned count = 0;

    FOR_EACH_BIT (id, members)
        out[count++] = (struct ranked){id, scores[id]};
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
        int64_t left = ranked[k + full->r - 1].score - (int64_t)(length / k);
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

/* The emptiest first. Members that share a disk are equally empty, so they take turns. A score is
 * then the least that any member up to that one has to spare. */
static unsigned rank_for_segment(struct store *store, uint64_t candidates, struct ranked ranked[])
{
    int64_t spare[STORE_MAX_NODES], scores[STORE_MAX_NODES], least = INT64_MAX;

    space_spare(store, spare);
    mutex_lock(&store->state);
    FOR_EACH_BIT (id, candidates) {
        const struct member *member = &store->members[id];
        uint64_t fewest = member->placed_bytes;
        int64_t most = spare[id];
        FOR_EACH_BIT (other, candidates) {
            if (store->members[other].disk != member->disk)
                continue;
            fewest = min_u64(fewest, store->members[other].placed_bytes);
            most = spare[other] > most ? spare[other] : most;
        }
        scores[id] = most - (int64_t)(member->placed_bytes - fewest);
    }
    mutex_unlock(&store->state);
    unsigned count = rank(candidates, scores, ranked);
    for (unsigned i = 0; i < count; i++)
        ranked[i].score = least = spare[ranked[i].id] < least ? spare[ranked[i].id] : least;
    return count;
}

unsigned place_widest(struct store *store, const struct segment *segment)
{
    struct store_shape full = shape_of_volume(store);
    struct ranked ranked[STORE_MAX_NODES];
    uint64_t candidates = members_sets(store).usable & ~members_unlistable(store, segment->id);
    unsigned count = rank_for_segment(store, candidates, ranked);
    bool fits;

    unsigned k = choose_k(&full, segment->length, ranked, count, &fits);
    return fits ? k : 0;
}

/* Roles rotate, so that reads of data shards and repair's read sets fall on all members alike. */
static void assign_roles(struct store *store, uint64_t chosen, uint64_t absent_members,
                         struct segment *segment, uint64_t *absent)
{
    unsigned width = segment_width(segment);

    mutex_lock(&store->state);
    uint64_t role = store->rotation++;
    mutex_unlock(&store->state);
    *absent = 0;
    FOR_EACH_BIT (id, chosen) {
        segment->node[role % width] = (uint8_t)id;
        if (absent_members & BIT(id))
            *absent |= BIT(role % width);
        role++;
    }
}

/* Without their ballast, and with a few blocks to spare. */
static bool all_have_free(struct store *store, uint64_t members, uint64_t bytes)
{
    bool all = true;

    mutex_lock(&store->state);
    FOR_EACH_BIT (id, members)
        all &= space_free_locked(store, id) >=
               (int64_t)(store->members[id].writing_bytes + bytes + 8 * BLOCK_BYTES);
    mutex_unlock(&store->state);
    return all;
}

int place_segment(struct store *store, enum placement how, uint64_t avoid, struct segment *segment,
                  uint64_t *absent)
{
    struct member_sets sets = members_sets(store);
    struct store_shape full = shape_of_volume(store);
    struct ranked ranked[STORE_MAX_NODES];
    uint64_t chosen = 0, unlistable = members_unlistable(store, segment->id);
    bool fits;

    sets.usable &= ~unlistable;
    sets.working &= ~unlistable;
    uint64_t candidates = sets.usable & ~avoid;
    if (how == PLACE_ANYHOW && bit_count(candidates) <= full.r)
        candidates = sets.working & ~avoid;
    unsigned count = rank_for_segment(store, candidates, ranked);
    unsigned k = choose_k(&full, segment->length, ranked, count, &fits);
    if ((how == PLACE_ROOMY && !fits) || (how != PLACE_ANYHOW && count <= full.r))
        return -ENOSPC;
    for (unsigned i = 0; i < count && i < k + full.r; i++)
        chosen |= BIT(ranked[i].id);

    /* Too few members work. The shards that are owed to the others are missing until repair. */
    uint64_t lost = sets.all & ~sets.working;
    FOR_EACH_BIT (id, lost)
        if (bit_count(chosen) < k + full.r)
            chosen |= BIT(id);
    if (!count || bit_count(chosen) < k + full.r)
        return avoid ? -ENOSPC : -EIO;

    segment->shape = shape_narrowed(store, &full, k);
    segment->sub_bytes = layout_sub_bytes(&segment->shape, segment->length);
    if (how == PLACE_SPARING && !all_have_free(store, chosen, shard_file_bytes(segment)))
        return -ENOSPC;
    assign_roles(store, chosen, lost, segment, absent);
    return 0;
}

uint64_t place_journal(struct store *store, uint64_t candidates, unsigned count)
{
    struct ranked ranked[STORE_MAX_NODES];
    int64_t scores[STORE_MAX_NODES];
    uint64_t picked = 0;

    mutex_lock(&store->state);
    struct member_sets sets = members_sets_locked(store);
    FOR_EACH_BIT (id, candidates) {
        int64_t class = !(sets.usable & BIT(id))                       ? 0
                        : node_traits(store->members[id].node).appends ? 2
                                                                       : 1;
        scores[id] = (class << 58) + space_free_locked(store, id);
    }
    mutex_unlock(&store->state);
    unsigned found = rank(candidates, scores, ranked);
    for (unsigned i = 0; i < found && i < count; i++)
        picked |= BIT(ranked[i].id);
    return picked;
}
