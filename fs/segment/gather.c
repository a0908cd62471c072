/* See gather.h. Each request has a buffer of its own, just as long as what it reads. */
#include "fs/segment/gather.h"

#include "fs/base/util.h"
#include "fs/members/damage.h"
#include "fs/members/io.h"
#include "fs/members/table.h"
#include "fs/node/error.h"
#include "fs/node/node.h"
#include "fs/segment/private.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

/* A spinning disk passes this much in about the time of its shortest seek and half a turn. */
#define SWEPT_GAP_BYTES MIB

/* A run of whole blocks of one shard's file, which is read with one request. */
struct span {
    unsigned shard;
    uint64_t offset, len;
    struct buf *buf;
    struct member_ref ref;
    struct node_io *io; /* While it is under way. */
    bool verified;
};

static void release_span(struct span *span)
{
    node_io_free(span->io);
    buf_unref(span->buf);
}

void gather_release(struct gather *gather)
{
    for (size_t i = 0; i < gather->count; i++)
        release_span(&gather->spans[i]);
    free(gather->spans);
    gather->spans = NULL;
    gather->count = gather->started = gather->finished = 0;
}

void gather_drop(struct gather *gather, uint64_t shards)
{
    size_t kept = 0;

    assert(gather->finished == gather->count);
    for (size_t i = 0; i < gather->count; i++) {
        if (shards & BIT(gather->spans[i].shard))
            release_span(&gather->spans[i]);
        else
            gather->spans[kept++] = gather->spans[i];
    }
    gather->count = gather->started = gather->finished = kept;
}

/* The span that has those bytes of the shard's file, or NULL. */
static struct span *find_span(const struct gather *gather, unsigned shard, uint64_t offset,
                              uint64_t len)
{
    for (size_t i = gather->count; i-- > 0;) {
        struct span *span = &gather->spans[i];
        if (span->shard == shard && span->offset <= offset &&
            offset + len <= span->offset + span->len)
            return span;
    }
    return NULL;
}

/* Whether reading on from the end of the span to `offset` costs less than a request of its own. */
static bool reaches(const struct gather *gather, const struct span *span, uint64_t offset)
{
    uint64_t end = span->offset + span->len;

    if (offset < span->offset)
        return false;
    if (offset <= end)
        return true;
    return gather->sweeping && offset - end <= SWEPT_GAP_BYTES &&
           (members_sets(gather->segments->members).rotating &
            BIT(gather->segment->slot[span->shard]));
}

static void want_blocks(struct gather *gather, unsigned shard, uint64_t begin, uint64_t end)
{
    if (find_span(gather, shard, begin, end - begin))
        return;
    if (gather->count > gather->started) {
        struct span *last = &gather->spans[gather->count - 1];
        if (last->shard == shard && reaches(gather, last, begin)) {
            last->len = end - last->offset;
            return;
        }
    }
    gather->spans = mem_resize(gather->spans, gather->count + 1, sizeof *gather->spans);
    gather->spans[gather->count++] =
        (struct span){.shard = shard, .offset = begin, .len = end - begin};
}

void gather_want_head(struct gather *gather, unsigned shard)
{
    want_blocks(gather, shard, 0, shard_head_bytes(gather->segment));
}

void gather_want(struct gather *gather, struct pb_range range)
{
    uint64_t head = shard_head_bytes(gather->segment);

    want_blocks(gather, range.shard, head + range.offset / BLOCK_BYTES * BLOCK_BYTES,
                head + round_up(range.offset + range.length, BLOCK_BYTES));
}

void gather_want_files(struct gather *gather, uint64_t shards)
{
    FOR_EACH_BIT (shard, shards)
        want_blocks(gather, shard, 0, shard_file_bytes(gather->segment));
}

uint64_t gather_bytes(const struct gather *gather)
{
    uint64_t bytes = 0;

    for (size_t i = 0; i < gather->count; i++)
        bytes += gather->spans[i].len;
    return bytes;
}

void gather_start(struct gather *gather)
{
    char name[NODE_NAME_BYTES];

    while (gather->started < gather->count) {
        struct span *span = &gather->spans[gather->started++];

        span->ref = member_get(gather->segments->members, gather->segment->slot[span->shard]);
        if (!span->ref.node)
            continue;
        span->buf = buf_new(span->len);
        shard_name(shard_id_of(gather->segment, span->shard), name);
        span->io =
            node_read(span->ref.node, name, span->offset, (struct slice){span->buf, 0, span->len});
    }
}

static void note_failure(const struct gather *gather, unsigned shard, int err)
{
    if (gather->verifying)
        damage_note_verified(gather->segments->members, gather->segment, shard, err);
    else
        damage_note(gather->segments->members, gather->segment, shard, err);
}

static int wait_for_span(struct gather *gather, const struct span *span)
{
    int err = member_wait(gather->segments->members, span->ref, span->io, MEMBER_READ);

    if (err == -EIO && node_traits(span->ref.node).remote)
        gather->refused |= BIT(span->shard);
    if (err)
        return err;
    gather->read_bytes += node_io_len(span->io);
    return node_io_len(span->io) < span->len ? -EBADMSG : 0;
}

/* The shard's head, or NULL unless it has arrived. */
static const uint8_t *find_head(const struct gather *gather, unsigned shard)
{
    const struct span *span = find_span(gather, shard, 0, shard_head_bytes(gather->segment));

    return span && span < gather->spans + gather->finished ? span->buf->data : NULL;
}

/* Check a span that has arrived, unless that has been done or its shard's head is still to come. */
static int verify_span(const struct gather *gather, struct span *span)
{
    uint64_t head_bytes = shard_head_bytes(gather->segment);
    uint64_t begin = max_u64(span->offset, head_bytes), end = span->offset + span->len;
    const uint8_t *head = span->verified ? NULL : find_head(gather, span->shard);

    if (!head)
        return 0;
    span->verified =
        shard_verify(members_volume(gather->segments->members), gather->segment, span->shard, head,
                     begin - head_bytes, span->buf->data + (begin - span->offset), end - begin);
    return span->verified ? 0 : -EBADMSG;
}

/* The shards that have failed in one round of waiting. */
struct failures {
    uint64_t all;
    uint64_t blamed; /* All but those that failed only because the host was short of something. */
};

static void add_failure(const struct gather *gather, struct failures *failures, unsigned shard,
                        int err)
{
    note_failure(gather, shard, err);
    failures->all |= BIT(shard);
    if (!node_error_is_shortage(err))
        failures->blamed |= BIT(shard);
}

/* Wait for the next span. Once a shard is to blame, its other requests are left to end by
 * themselves, so that one fault is not held against its member many times. */
static struct span *finish_next_span(struct gather *gather, struct failures *failures)
{
    struct span *span = &gather->spans[gather->finished++];

    int err = failures->blamed & BIT(span->shard) ? 0 : wait_for_span(gather, span);
    if (err)
        add_failure(gather, failures, span->shard, err);
    node_io_free(span->io);
    span->io = NULL;
    return span;
}

uint64_t gather_finish_unverified(struct gather *gather)
{
    struct failures failures = {0};

    gather_start(gather);
    while (gather->finished < gather->count)
        finish_next_span(gather, &failures);
    gather_drop(gather, failures.all);
    return failures.all;
}

static void verify_unless_failed(struct gather *gather, struct span *span,
                                 struct failures *failures)
{
    if (!(failures->all & BIT(span->shard)) && verify_span(gather, span) != 0)
        add_failure(gather, failures, span->shard, -EBADMSG);
}

static uint64_t shards_held(const struct gather *gather)
{
    uint64_t shards = 0;

    for (size_t i = 0; i < gather->count; i++)
        shards |= BIT(gather->spans[i].shard);
    return shards;
}

uint64_t gather_finish(struct gather *gather)
{
    struct failures failures = {0};

    FOR_EACH_BIT (shard, shards_held(gather))
        gather_want_head(gather, shard);
    gather_start(gather);

    /* Each span is checked while the later ones are on their way. That leaves those that came
     * before their heads. */
    while (gather->finished < gather->count)
        verify_unless_failed(gather, finish_next_span(gather, &failures), &failures);
    for (size_t i = 0; i < gather->count; i++)
        verify_unless_failed(gather, &gather->spans[i], &failures);
    gather_drop(gather, failures.all);
    return failures.all;
}

/* Returns the shards whose heads are held and not sound. */
static uint64_t note_unsound_heads(struct gather *gather)
{
    uint64_t volume = members_volume(gather->segments->members), unsound = 0;

    FOR_EACH_BIT (shard, shards_held(gather)) {
        const uint8_t *head = find_head(gather, shard);
        if (head && !shard_head_sound(volume, gather->segment, shard, head)) {
            note_failure(gather, shard, -EBADMSG);
            unsound |= BIT(shard);
        }
    }
    return unsound;
}

uint64_t gather_finish_files(struct gather *gather)
{
    uint64_t failed = gather_finish(gather);

    failed |= note_unsound_heads(gather);
    gather_drop(gather, failed);
    return failed;
}

void gather_check_heads(struct gather *gather)
{
    (void)note_unsound_heads(gather);
}

uint8_t *gather_range(const struct gather *gather, struct pb_range range)
{
    uint64_t offset = shard_head_bytes(gather->segment) + range.offset;
    const struct span *span = find_span(gather, range.shard, offset, range.length);

    if (!span || gather->finished < gather->count)
        die("a range of a shard is used that has not been read");
    return span->buf->data + (offset - span->offset);
}

struct buf *gather_file(const struct gather *gather, unsigned shard)
{
    const struct span *span = find_span(gather, shard, 0, shard_file_bytes(gather->segment));

    if (!span || gather->finished < gather->count)
        die("a shard is used that has not been read");
    return span->buf;
}
