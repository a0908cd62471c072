/* That a frame passes without some shard does not show that shard to be at fault: leaving it out
 * may only have led the code to other helpers. And a shard that is noted gets replaced. So a shard
 * is blamed only for bytes that differ from those which have passed. An altered parity is merely
 * gone around, until a scrub compares it. */
#include "fs/segment/altered.h"

#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/members/damage.h"
#include "fs/members/table.h"
#include "fs/segment/columns.h"
#include "fs/segment/fetch.h"
#include "fs/segment/gather.h"
#include "fs/segment/private.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* Each try reads from the nodes. This covers every set of r shards up to 10+4. */
#define TRIES_MAX 1500

struct search {
    struct segment_io *segments;
    const struct segment *segment;
    const struct frame_key *key;
    const struct frame_place *place;
    uint8_t *stored, *packed;

    uint64_t holders; /* The data shards in which the frame lies. */
    uint64_t bad;     /* The shards that are known to be. */
    unsigned tries;
};

static struct pb_range range_at(const struct search *search, uint64_t done)
{
    return fetch_first_range(search->segment, search->place->stored_start + done,
                             search->place->stored_len - done);
}

static bool passes_without(struct search *search, uint64_t left_out)
{
    search->tries++;
    for (uint64_t done = 0; done < search->place->stored_len;) {
        struct pb_range range = range_at(search, done);

        if (columns_read_without(search->segments, search->segment, range, left_out,
                                 search->stored + done) != 0)
            return false;
        done += range.length;
    }
    return decrypt_frame(search->key, search->place, search->stored, search->packed);
}

/* Try each set that has `left_out`, and `more` of the candidates. */
static bool passes_without_some(struct search *search, uint64_t left_out, uint64_t candidates,
                                unsigned more)
{
    if (more == 0) {
        /* While the frame is read from its own shards, it is no matter which others are left out.
         */
        bool decodes = (left_out | search->bad) & search->holders;
        return decodes && passes_without(search, left_out);
    }
    FOR_EACH_BIT (shard, candidates) {
        if (search->tries >= TRIES_MAX)
            return false;
        if (passes_without_some(search, left_out | BIT(shard), candidates & ~low_bits(shard + 1),
                                more - 1))
            return true;
    }
    return false;
}

/* A head that has been mended to fit other bytes no longer has the sum that the row gives it,
 * unless great care was taken. That names the shard at once. */
static void check_heads(struct search *search, uint64_t shards)
{
    struct gather heads = {.segments = search->segments, .segment = search->segment};

    FOR_EACH_BIT (shard, shards)
        gather_want_head(&heads, shard);
    (void)gather_finish_unverified(&heads); /* It has noted what failed. */
    gather_check_heads(&heads);
    gather_release(&heads);
}

static bool find_true_bytes(struct search *search)
{
    struct members *members = search->segments->members;
    uint64_t all = low_bits(segment_width(search->segment));

    /* An altered shard mostly spoils many frames, so what is known is tried first. It also covers
     * bytes that were wrong only in the cache. */
    struct damage damage = damage_of(members, search->segment);
    if (passes_without(search, damage.damaged))
        return true;

    check_heads(search, all & ~damage_all(damage));
    struct damage now = damage_of(members, search->segment);
    if (now.damaged != damage.damaged && passes_without(search, now.damaged))
        return true;

    uint64_t gone = now.away | now.missing;
    search->bad = damage_all(now);
    if (now.damaged != 0 && passes_without(search, 0))
        return true;
    for (unsigned count = 1; count + bit_count(gone) <= search->segment->shape.r; count++)
        if (passes_without_some(search, 0, all & ~gone, count))
            return true;
    return false;
}

void altered_note(struct segment_io *segments, const struct segment *segment, unsigned index)
{
    struct node *node = member_get(segments->members, segment->slot[index]).node;
    char name[NODE_NAME_BYTES];

    if (!node || (damage_all(damage_of(segments->members, segment)) & BIT(index)))
        return;
    shard_name(shard_id_of(segment, index), name);
    log_warn("%s on node %s has been altered: its checksums fit, but its bytes are not those that "
             "were written",
             name, node_location(node));
    damage_note_verified(segments->members, segment, index, -EBADMSG);
}

static void blame_holders(const struct search *search)
{
    uint64_t bad = damage_all(damage_of(search->segments->members, search->segment));
    uint8_t *own = mem_resize(NULL, search->place->stored_len, 1);

    for (uint64_t done = 0; done < search->place->stored_len;) {
        struct pb_range range = range_at(search, done);

        if (!(bad & BIT(range.shard)) &&
            fetch_bytes_as_stored(search->segments, search->segment,
                                  search->place->stored_start + done, range.length, own) == 0 &&
            memcmp(own, search->stored + done, range.length) != 0)
            altered_note(search->segments, search->segment, range.shard);
        done += range.length;
    }
    free(own);
}

int altered_recover(struct segment_io *segments, const struct segment *segment,
                    const struct frame_key *key, const struct frame_place *place, uint8_t *stored,
                    uint8_t *packed)
{
    struct search search = {segments, segment, key, place, stored, packed, 0, 0, 0};

    for (uint64_t done = 0; done < place->stored_len; done += range_at(&search, done).length)
        search.holders |= BIT(range_at(&search, done).shard);
    if (!find_true_bytes(&search))
        return -EBADMSG;
    blame_holders(&search);
    return 0;
}
