/* A rebuilt shard must match its sum, and that vouches for every byte that it was made from. So the
 * helpers' blocks are not verified, which would cost a seek or a request for each one's head. Only
 * after a mismatch are the heads read, to find the bad helper among the bytes that are held. */
#include "fs/segment/rebuild.h"

#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/codes.h"
#include "fs/format/plan_cost.h"
#include "fs/members/damage.h"
#include "fs/members/table.h"
#include "fs/segment/cells.h"
#include "fs/segment/columns.h"
#include "fs/segment/private.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

void shards_release(struct shards *shards)
{
    for (unsigned i = 0; i < PB_MAX_SHARDS; i++) {
        buf_unref(shards->files[i]);
        shards->files[i] = NULL;
    }
}

bool shard_finish_file(struct segment_io *segments, const struct segment *segment, unsigned index,
                       uint8_t *file)
{
    uint64_t head = shard_head_bytes(segment), end = head + shard_payload_bytes(segment);

    memset(file + end, 0, shard_file_bytes(segment) - end);
    return shard_make_head(members_volume(segments->members), segment, index, file + head, file) ==
           segment->sum[index];
}

int shard_fail_sum(const struct segment *segment, unsigned index)
{
    return log_fail(-EDOM, "shard %u of segment %" PRIx64 " does not match its sum once rebuilt",
                    index, segment->id);
}

/* The shard's file, which is allocated, and left unfilled, if there is none yet. */
static uint8_t *ensure_file(const struct segment *segment, struct shards *shards, unsigned index)
{
    if (!shards->files[index])
        shards->files[index] = buf_new(shard_file_bytes(segment));
    return shards->files[index]->data;
}

static const uint8_t *payload_at_hand(const struct rebuild *rebuild, unsigned shard)
{
    return rebuild->at_hand ? rebuild->at_hand[shard] : NULL;
}

static void want_helpers(struct rebuild *rebuild)
{
    const struct segment *segment = rebuild->helpers.segment;
    struct cells cells = cells_read_by(rebuild->plan, segment);

    for (const struct cell *cell = cells.at; cell < cells.at + cells.count; cell++) {
        if (payload_at_hand(rebuild, cell->shard))
            continue;
        /* No sum of another shard covers a helper's head. Where that comes with the same request,
         * it is taken, so that a disk that spoils the starts of files is still found out. */
        if (cell->sub_chunk == 0)
            gather_want_head(&rebuild->helpers, cell->shard);
        gather_want(&rebuild->helpers, cell_range(cell, segment, 0, segment->sub_bytes));
    }
    free(cells.at);
}

static uint64_t cost_of(const struct rebuild *rebuild, const pb_plan *plan)
{
    const struct segment *segment = rebuild->helpers.segment;
    uint64_t rotating = members_sets(rebuild->helpers.segments->members).rotating, spinning = 0;

    FOR_EACH_BIT (shard, pb_plan_helpers(plan))
        if (rotating & BIT(segment->slot[shard]))
            spinning |= BIT(shard);
    return plan_cost(plan, shard_payload_bytes(segment), spinning);
}

/* With a second shard out, `*plan` may be a full decode. A search finds one with fewer bytes in
 * more requests, which replaces it if that costs these disks less. */
static void take_cheaper_plan(const struct rebuild *rebuild, pb_code *code, uint64_t available,
                              pb_plan **plan)
{
    pb_plan *found;

    if (pb_plan_search(code, rebuild->wanted, available, &found))
        return; /* It is short of memory, and `*plan` will do. */
    if (cost_of(rebuild, found) < cost_of(rebuild, *plan)) {
        pb_plan_free(*plan);
        *plan = found;
    } else {
        pb_plan_free(found);
    }
}

/* A plan that is searched for reads from nearly every shard. So it is no way around one that is
 * wrong, nor of use to a caller who holds the data shards already. */
enum planning {
    PLAN_PLAINLY,
    PLAN_WITH_SEARCH,
};

/* Plan with the shards that have no known damage, other than those `left_out`, and want what is not
 * held of them yet. -ENODATA if too few are whole. */
static int plan_without(struct rebuild *rebuild, uint64_t left_out, enum planning planning)
{
    struct segment_io *segments = rebuild->helpers.segments;
    const struct segment *segment = rebuild->helpers.segment;
    uint64_t unusable = damage_all(damage_of(segments->members, segment)) | rebuild->failed |
                        rebuild->wanted | left_out;
    uint64_t available = low_bits(segment_width(segment)) & ~unusable;
    pb_plan *plan;
    pb_code *code;

    pb_plan_free(rebuild->plan);
    rebuild->plan = NULL;
    rebuild->decoded = false;
    int err = codes_get(segments->codes, &segment->shape, &code);
    if (!err)
        err = pb_plan_repair(code, rebuild->wanted, available, &plan);
    if (err)
        return err;
    if (planning == PLAN_WITH_SEARCH && bit_count(unusable) > 1)
        take_cheaper_plan(rebuild, code, available, &plan);
    rebuild->plan = plan;
    gather_drop(&rebuild->helpers, ~pb_plan_helpers(plan));
    want_helpers(rebuild);
    return 0;
}

void rebuild_plan(struct rebuild *rebuild, struct segment_io *segments,
                  const struct segment *segment, uint64_t wanted, const uint8_t *const *at_hand)
{
    *rebuild = (struct rebuild){
        .helpers = {.segments = segments, .segment = segment, .sweeping = true},
        .wanted = wanted,
        .at_hand = at_hand,
    };
    /* If this fails, rebuild_around_damage meets the same failure. */
    (void)plan_without(rebuild, 0, at_hand ? PLAN_PLAINLY : PLAN_WITH_SEARCH);
}

/* Run the plan on the helpers that are held. -EDOM, with no message, if a shard fails its sum. */
static int decode(struct rebuild *rebuild, struct shards *into)
{
    const struct segment *segment = rebuild->helpers.segment;
    struct cells cells = cells_read_by(rebuild->plan, segment);

    for (struct cell *cell = cells.at; cell < cells.at + cells.count; cell++) {
        struct pb_range range = cell_range(cell, segment, 0, segment->sub_bytes);
        const uint8_t *payload = payload_at_hand(rebuild, cell->shard);
        cell->from = payload ? payload + range.offset : gather_range(&rebuild->helpers, range);
    }
    FOR_EACH_BIT (index, rebuild->wanted) {
        uint8_t *payload = ensure_file(segment, into, index) + shard_head_bytes(segment);
        for (unsigned i = 0; i < segment->shape.alpha; i++)
            cells_add_result(&cells, index, i, payload + (size_t)i * segment->sub_bytes);
    }
    int err = cells_run(rebuild->plan, segment, cells, segment->sub_bytes);
    free(cells.at);
    if (err)
        return err;

    FOR_EACH_BIT (index, rebuild->wanted) {
        if (!shard_finish_file(rebuild->helpers.segments, segment, index,
                               into->files[index]->data)) {
            rebuild->decoded = true;
            rebuild->mismatched = index;
            return -EDOM;
        }
    }
    gather_check_heads(&rebuild->helpers);
    return 0;
}

/* -EAGAIN if helpers have failed, so that another plan is needed. */
static int read_and_decode(struct rebuild *rebuild, struct shards *into)
{
    uint64_t failed = gather_finish_unverified(&rebuild->helpers);

    rebuild->failed |= failed;
    return failed ? -EAGAIN : decode(rebuild, into);
}

bool rebuild_as_planned(struct rebuild *rebuild, struct shards *into)
{
    return rebuild->plan && read_and_decode(rebuild, into) == 0;
}

/* A shard has failed its sum. -EAGAIN if a helper proves to be the cause, and else -EDOM. */
static int find_bad_helpers(struct rebuild *rebuild)
{
    uint64_t failed = gather_finish_files(&rebuild->helpers);

    rebuild->failed |= failed;
    return failed ? -EAGAIN : shard_fail_sum(rebuild->helpers.segment, rebuild->mismatched);
}

/* Rebuild, planning again without each helper that fails. -ENODATA if too few are whole, and -EDOM
 * if the result does not match its sum although they all verify. */
static int rebuild_without(struct rebuild *rebuild, uint64_t left_out, struct shards *into)
{
    int err;

    do {
        err = plan_without(rebuild, left_out, PLAN_PLAINLY);
        if (!err)
            err = read_and_decode(rebuild, into);
        if (err == -EDOM)
            err = find_bad_helpers(rebuild);
    } while (err == -EAGAIN);
    return err;
}

/* The slow way, for when too many shards are damaged to leave them all out. */
static int rebuild_by_columns(struct rebuild *rebuild, struct shards *into)
{
    struct gather *helpers = &rebuild->helpers;
    const struct segment *segment = helpers->segment;

    gather_release(helpers);
    FOR_EACH_BIT (index, rebuild->wanted) {
        uint8_t *file = ensure_file(segment, into, index);
        struct pb_range whole = {index, 0, shard_payload_bytes(segment)};

        int err = columns_recover(helpers->segments, segment, whole,
                                  file + shard_head_bytes(segment), &helpers->read_bytes);
        if (err)
            return err;
        if (!shard_finish_file(helpers->segments, segment, index, file))
            return shard_fail_sum(segment, index);
    }
    return 0;
}

int rebuild_around_damage(struct rebuild *rebuild, struct shards *into)
{
    const struct segment *segment = rebuild->helpers.segment;

    int err = rebuild->decoded ? find_bad_helpers(rebuild) : -EAGAIN;
    if (err == -EAGAIN)
        err = rebuild_without(rebuild, 0, into);
    if (err == -ENODATA)
        return rebuild_by_columns(rebuild, into);
    if (err != -EDOM)
        return err;

    /* Every helper verified, and yet the result is wrong. A parity that was wrong before it got its
     * checksums shows only in this way, so leave out each in turn. Where the nodes are not trusted,
     * any shard may have been altered, and its checksums mended. */
    unsigned first = segment->framing.encrypted ? 0 : segment->shape.k;
    for (unsigned i = first; i < segment_width(segment); i++)
        if (rebuild_without(rebuild, BIT(i), into) == 0)
            return 0;
    return -EDOM;
}

void rebuild_release(struct rebuild *rebuild)
{
    gather_release(&rebuild->helpers);
    pb_plan_free(rebuild->plan);
    rebuild->plan = NULL;
}
