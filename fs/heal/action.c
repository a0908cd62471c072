/* Rebuilding, rewriting and verifying one segment. A pass runs these once plan.c has decided what
 * the segment needs. */
#include "fs/heal/action.h"

#include "codec/piggyback.h"
#include "fs/base/buf.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/codes.h"
#include "fs/format/layout.h"
#include "fs/format/packing.h"
#include "fs/heal/authentic.h"
#include "fs/heal/engine.h"
#include "fs/heal/heal.h"
#include "fs/heal/private.h"
#include "fs/members/damage.h"
#include "fs/members/io.h"
#include "fs/members/place.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/node/node.h"
#include "fs/segment/encode.h"
#include "fs/segment/fetch.h"
#include "fs/segment/plain.h"
#include "fs/store/catalog.h"
#include "fs/store/store.h"
#include "meta/segment.h"

#include <errno.h>
#include <inttypes.h>

/* Write the `wanted` shards, all at once, where `target` puts them. Returns those that were
 * written, and sets *err only if one was not. */
static uint64_t put_shards(struct heal *heal, const struct segment *target, uint64_t wanted,
                           const struct shards *shards, int *err)
{
    struct member_ref refs[PB_MAX_SHARDS];
    struct node_io *ios[PB_MAX_SHARDS];
    uint64_t bytes = shard_file_bytes(target), done = 0;

    FOR_EACH_BIT (i, wanted) {
        refs[i] = member_get(heal->members, target->slot[i]);
        space_begin_write(heal->members, BIT(target->slot[i]), bytes);
        ios[i] =
            encode_put_shard(target, i, refs[i], &(struct slice){shards->files[i], 0, bytes}, 1);
    }
    FOR_EACH_BIT (i, wanted) {
        int result = member_finish(heal->members, refs[i], ios[i], MEMBER_WRITE);
        uint64_t member = BIT(target->slot[i]);
        space_end_write(heal->members, member, result ? 0 : member, bytes);
        if (result)
            *err = result;
        else
            done |= BIT(i);
    }
    return done;
}

/* Make the row name the members that the `moved` shards were written to. A checkpoint's row can go
 * at any time, since sweeping it takes no `mover`. The new shards are then garbage. */
static int install_moves(struct heal *heal, const struct segment *segment,
                         const struct written *written, uint64_t moved)
{
    struct segment now;

    store_lock(heal->store);
    int err = catalog_get(heal->catalog, segment->id, &now);
    if (!err) {
        err = catalog_install(heal->catalog, written, META_SEGMENT_DATA);
    } else {
        FOR_EACH_BIT (i, moved)
            catalog_add_garbage(heal->catalog, shard_id_of(&written->segment, i));
    }
    store_unlock(heal->store);
    return err == -ENOENT ? 0 : err;
}

/* Reed-Solomon reads k whole shards to rebuild one, which status shows for comparison. */
static void count_rebuilt(struct heal *heal, const struct segment *segment, uint64_t shards)
{
    uint64_t bytes = bit_count(shards) * shard_file_bytes(segment);

    heal->rebuilt_bytes += bytes;
    heal->rs_read_bytes += segment->shape.k * bytes;
}

/* A disk that has damaged a shard may damage its replacement too, and a verification has passed
 * that by. So what is written to such a member is read back. What fails is noted as damage. */
static void read_back_from_suspects(struct heal *heal, const struct segment *segment,
                                    uint64_t written)
{
    uint64_t suspect = members_sets(heal->members).suspect, wanted = 0;
    struct gather files = {.segments = heal->segments, .segment = segment, .verifying = true};

    FOR_EACH_BIT (index, written)
        if (suspect & BIT(segment->slot[index]))
            wanted |= BIT(index);
    gather_want_files(&files, wanted);
    (void)gather_finish_files(&files);
    gather_release(&files);
}

static uint64_t moving_shards(const struct segment *segment, const struct segment *target)
{
    uint64_t moving = 0;

    FOR_EACH_BIT (i, low_bits(segment_width(segment)))
        if (target->slot[i] != segment->slot[i])
            moving |= BIT(i);
    return moving;
}

static uint64_t bytes_of_shards(const struct segment *segment, uint64_t shards)
{
    return bit_count(shards) * shard_file_bytes(segment);
}

void action_begin_rebuild(struct work *work, const struct segment *target)
{
    struct heal *heal = work->heal;
    const struct segment *segment = &work->segment;
    struct damage damage = damage_of(heal->members, segment);
    uint64_t moving = moving_shards(segment, target);

    engine_assert_mover(heal);

    /* Copying reads less than rebuilding, so it is tried first for the shards that move. */
    work->whole = moving & ~damage_all(damage);
    work->lacking = (moving & ~work->whole) | damage.missing | damage.damaged;
    work->planned_bytes = bytes_of_shards(segment, work->whole | work->lacking);
    work->files = (struct gather){.segments = heal->segments, .segment = segment};
    gather_want_files(&work->files, work->whole);
    work->rebuild = (struct rebuild){0};
    if (work->lacking)
        rebuild_plan(&work->rebuild, heal->segments, segment, work->lacking, NULL);

    claim_take(heal, &work->claim, work->planned_bytes + gather_bytes(&work->rebuild.helpers));
    gather_start(&work->files);
    gather_start(&work->rebuild.helpers);
}

/* Take room for the most that going around damage can hold, beside the copies. */
static void widen_claim(struct work *work)
{
    const struct segment *segment = &work->segment;

    claim_widen(work->heal, &work->claim,
                (segment_width(segment) + bit_count(work->whole)) * shard_file_bytes(segment));
}

/* Wait for the shards that are copied. Those that cannot be read are rebuilt too. */
static void finish_copies(struct work *work, struct shards *into)
{
    uint64_t unreadable = gather_finish_files(&work->files);

    work->whole &= ~unreadable;
    FOR_EACH_BIT (i, work->whole)
        into->files[i] = buf_ref(gather_file(&work->files, i));
    gather_release(&work->files);
    if (!unreadable)
        return;
    work->lacking |= unreadable;
    rebuild_release(&work->rebuild);
    widen_claim(work);
    rebuild_plan(&work->rebuild, work->heal->segments, &work->segment, work->lacking, NULL);
}

static int finish_lacking(struct work *work, struct shards *into)
{
    int err = 0;

    if (work->lacking && !rebuild_as_planned(&work->rebuild, into)) {
        widen_claim(work);
        err = rebuild_around_damage(&work->rebuild, into);
    }
    work->heal->read_bytes += work->rebuild.helpers.read_bytes;
    rebuild_release(&work->rebuild);
    return err == -EDOM ? -EIO : err; /* To a pass, -EDOM is wrong parity that verifying found. */
}

int action_finish_rebuild(struct work *work, const struct segment *target)
{
    struct heal *heal = work->heal;
    const struct segment *segment = &work->segment;
    struct written written = {.segment = *segment,
                              .attaches = members_sets(heal->members).attaches,
                              .table = work->table};
    struct shards shards = {0};

    engine_assert_mover(heal);
    finish_copies(work, &shards);
    int err = finish_lacking(work, &shards);

    /* The helpers' memory goes to the next segment's reads while this one is written. */
    claim_end_reading(heal, &work->claim, bytes_of_shards(segment, work->whole | work->lacking));

    /* The copies are written even if the rebuilding has failed. */
    uint64_t ready = err ? work->whole : work->whole | work->lacking;
    uint64_t done = put_shards(heal, target, ready, &shards, &err);
    count_rebuilt(heal, segment, done & work->lacking);
    work->written_bytes += bytes_of_shards(segment, done);
    shards_release(&shards);

    damage_clear(heal->members, target, done);
    read_back_from_suspects(heal, target, done);
    encode_note_unwritten(heal->segments, &written);

    /* A shard that was rebuilt in place has its old name, so only a move changes the row. */
    uint64_t moved = done & moving_shards(segment, target);
    if (!moved)
        return err;
    FOR_EACH_BIT (i, moved)
        written.segment.slot[i] = target->slot[i];
    int install_err = install_moves(heal, segment, &written, moved);
    return err ? err : install_err;
}

/* Of a new segment with that many stored bytes. */
static uint64_t parity_bytes_of(struct heal *heal, uint64_t length)
{
    struct store_shape shape = members_shape(heal->members);
    uint64_t usable = bit_count(members_sets(heal->members).usable);
    uint64_t k = max_u64(min_u64(shape.k, sub_or_0(usable, shape.r)), 1);

    return shape.r * div_up(length, k);
}

void action_begin_rewrite(struct work *work)
{
    struct heal *heal = work->heal;
    const struct segment *segment = &work->segment;
    uint64_t parity_bytes = parity_bytes_of(heal, segment->length);

    engine_assert_mover(heal);
    work->planned_bytes = segment->length + parity_bytes;

    /* What reading holds beside the bytes is gone again before the parity is made. */
    claim_take(heal, &work->claim,
               segment->length + max_u64(fetch_memory(heal->segments, segment), parity_bytes));
}

/* Write the segment anew under its id, so that no extent changes. This releases `packed`. */
static int replace_segment(struct work *work, struct packed *packed, enum placement placing)
{
    struct heal *heal = work->heal;
    struct written written;

    int err = catalog_write(heal->catalog, work->segment.id, packed, placing, &written);
    packed_release(packed);
    if (err)
        return err;
    work->written_bytes += segment_width(&written.segment) * shard_file_bytes(&written.segment);
    store_lock(heal->store);
    err = catalog_install(heal->catalog, &written, META_SEGMENT_DATA);
    store_unlock(heal->store);
    return err;
}

int action_finish_rewrite(struct work *work, enum placement placing)
{
    struct heal *heal = work->heal;
    const struct segment *segment = &work->segment;
    struct packed packed = {buf_new(segment->length), segment->length, segment->framing,
                            work->table};

    engine_assert_mover(heal);
    int err = fetch_bytes_to_encode(heal->segments, segment, 0, segment->length, packed.data->data);

    /* The new shards will vouch for these bytes, and the parity that could undo a change will go.
     */
    if (!err && plain_mend_stored(heal->segments, segment, &work->table, packed.data->data) != 0)
        err = -EIO;
    if (err) {
        packed_release(&packed);
        return err;
    }
    return replace_segment(work, &packed, placing);
}

void action_begin_recompress(struct work *work)
{
    struct heal *heal = work->heal;
    const struct segment *segment = &work->segment;
    uint64_t length = segment_plain_length(segment);
    uint64_t reading_bytes = fetch_memory(heal->segments, segment);

    engine_assert_mover(heal);
    work->level = plain_level(heal->segments);
    work->planned_bytes = length + parity_bytes_of(heal, length);
    if (!framing_is_verbatim(&segment->framing))
        reading_bytes += segment->length;

    uint64_t writing_bytes =
        plain_packing_bytes(heal->segments, work->level, length) + parity_bytes_of(heal, length);
    claim_take(heal, &work->claim, length + max_u64(reading_bytes, writing_bytes));
}

/* The shards stay as they are. The row notes what was tried, so that it is not tried again. */
static int install_framing(struct work *work, struct framing framing)
{
    struct heal *heal = work->heal;
    struct written written = {.segment = work->segment,
                              .attaches = members_sets(heal->members).attaches};

    /* Encrypted shards go with the seed that they were written under, and no other. */
    if (framing.encrypted) {
        written.segment.framing.method = framing.method;
        written.segment.framing.level = framing.level;
    } else {
        written.segment.framing = framing;
    }
    store_lock(heal->store);
    int err = catalog_install(heal->catalog, &written, META_SEGMENT_DATA);
    store_unlock(heal->store);
    return err;
}

int action_finish_recompress(struct work *work)
{
    struct heal *heal = work->heal;
    const struct segment *segment = &work->segment;
    struct buf *plain = buf_new(segment_plain_length(segment));
    struct plain_run all = {0, segment_plain_length(segment), plain->data};
    struct packed packed;

    engine_assert_mover(heal);
    int err = plain_fetch(heal->segments, segment, &work->table, &all, 1, fetch_bytes_to_encode);
    if (!err)
        plain_pack(heal->segments, segment->id, plain, all.len, work->level, &packed);
    buf_unref(plain);
    if (err)
        return err;
    if (!segment->framing.has_table && !packed.framing.has_table) {
        packed_release(&packed);
        return install_framing(work, packed.framing);
    }

    /* One that shrinks gives back more than it takes, so it may use the reserves of a full volume.
     */
    return replace_segment(work, &packed,
                           packed.length < segment->length ? PLACE_SPARING : PLACE_ROOMY);
}

/* Sums show only that a shard is as it was written. If the parity was computed wrongly, as bad
 * memory can do, only encoding the data again shows it. That needs no more memory: the new parity
 * takes the place of what was read, which has just passed its checksums, and must pass them too. */
static int verify_parity(struct heal *heal, const struct segment *segment, uint8_t *payloads[])
{
    uint64_t head = shard_head_bytes(segment), padded = shard_file_bytes(segment) - head;
    pb_code *code;

    int err = codes_get(heal->codes, &segment->shape, &code);
    if (!err)
        err = pb_encode(code, payloads, shard_payload_bytes(segment));
    for (unsigned i = segment->shape.k; i < segment_width(segment) && !err; i++) {
        if (!shard_verify(members_volume(heal->members), segment, i, payloads[i] - head, 0,
                          payloads[i], padded))
            err = log_fail(-EDOM, "the parity of segment %" PRIx64 " does not match its data",
                           segment->id);
    }
    return err;
}

/* All shards have been read. The frames come first: where they are wrong, the parity may be the
 * only trace of the right bytes, and must not be replaced. */
static int verify_contents(struct work *work)
{
    const struct segment *segment = &work->segment;
    uint8_t *payloads[PB_MAX_SHARDS];

    for (unsigned i = 0; i < segment_width(segment); i++)
        payloads[i] = gather_file(&work->files, i)->data + shard_head_bytes(segment);
    int err = plain_check(work->heal->segments, segment, &work->table, payloads);
    if (!err && segment->framing.encrypted)
        return authentic_check_shards(work->heal, segment, payloads);
    return err ? err : verify_parity(work->heal, segment, payloads);
}

void action_begin_verify(struct work *work, uint64_t slots)
{
    struct heal *heal = work->heal;
    const struct segment *segment = &work->segment;
    struct damage damage = damage_of(heal->members, segment);
    uint64_t wanted = 0;

    engine_assert_mover(heal);
    FOR_EACH_BIT (i, low_bits(segment_width(segment)))
        if (slots & BIT(segment->slot[i]))
            wanted |= BIT(i);
    work->whole = wanted & ~damage_all(damage);
    work->away = wanted & damage.away;
    work->files =
        (struct gather){.segments = heal->segments, .segment = segment, .verifying = true};
    gather_want_files(&work->files, work->whole);
    work->verifying_all = wanted == low_bits(segment_width(segment));
    claim_take(heal, &work->claim, gather_bytes(&work->files) + authentic_memory(segment));
    gather_start(&work->files);
}

int action_finish_verify(struct work *work, struct verified *out)
{
    struct heal *heal = work->heal;
    const struct segment *segment = &work->segment;

    engine_assert_mover(heal);
    uint64_t failed = gather_finish_files(&work->files);

    /* A read also fails when its member goes away, or this machine is short of something. */
    struct damage after = damage_of(heal->members, segment);
    uint64_t bad = failed & (after.missing | after.damaged);
    *out = (struct verified){.bad = bit_count(bad), .missing = bit_count(failed & after.missing)};
    FOR_EACH_BIT (i, work->away | (failed & ~bad))
        out->unread |= BIT(segment->slot[i]);

    int err = 0;
    bool all_read = work->whole == low_bits(segment_width(segment)) && !failed;
    if (all_read)
        err = verify_contents(work);
    gather_release(&work->files);
    if (work->verifying_all && !all_read && segment->framing.encrypted)
        err = authentic_check_incomplete(heal, segment, &work->table);
    out->altered = bit_count(damage_of(heal->members, segment).damaged & ~damage_all(after));
    return err;
}
