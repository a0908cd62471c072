/* Taking a checkpoint, so that the journal can be trimmed; and reading one back, when the volume
 * file has to be made again. checkpoint.h has the invariants. */
#include "fs/store/checkpoint.h"

#include "fs/base/buf.h"
#include "fs/base/bytes.h"
#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/map.h"
#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/format/packing.h"
#include "fs/journal/journal.h"
#include "fs/members/damage.h"
#include "fs/members/place.h"
#include "fs/members/publish.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/node/node.h"
#include "fs/segment/encode.h"
#include "fs/segment/fetch.h"
#include "fs/segment/plain.h"
#include "fs/segment/segment.h"
#include "fs/store/catalog.h"
#include "fs/store/commit.h"
#include "fs/store/rows.h"
#include "meta/image.h"
#include "meta/meta.h"
#include "meta/segment.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define IMAGE_SEGMENT_BYTES_MIN (1 * MIB) /* Keeps the root short when shards are. */
#define SLOW_DATABASE_BYTES (64 * MIB)

/* More journal files than this, and than one for each MiB of the volume file, call for a
 * checkpoint. A bucket has one for each record. */
#define JOURNAL_FILES_MAX 1024

struct checkpointer {
    struct rows *rows;
    struct members *members;
    struct segment_io *segments;
    struct journal *journal;
    struct catalog *catalog;
    struct committer *committer;

    /* Held, across their I/O, by whoever takes a checkpoint, sweeps, or copies journal files. */
    struct mutex lock;
    _Atomic bool wanted;         /* However short the journal is. */
    _Atomic bool journal_broken; /* It lacks records, and cannot make the rows again. */

    bool assume_slow; /* For tests. */
    atomic_uint held_off;
    struct mutex image_lock;
    struct meta_image *slow_image; /* Under that lock: the one that is being written, or NULL. */
};

struct checkpointer *checkpoint_new(struct rows *rows, struct members *members,
                                    struct segment_io *segments, struct journal *journal,
                                    struct catalog *catalog, struct committer *committer,
                                    bool assume_slow)
{
    struct checkpointer *checkpointer = mem_zalloc(1, sizeof *checkpointer);

    checkpointer->rows = rows;
    checkpointer->members = members;
    checkpointer->segments = segments;
    checkpointer->journal = journal;
    checkpointer->catalog = catalog;
    checkpointer->committer = committer;
    checkpointer->assume_slow = assume_slow;
    mutex_init(&checkpointer->lock, LOCK_CHECKPOINT);
    mutex_init(&checkpointer->image_lock, LOCK_LEAF);
    return checkpointer;
}

void checkpoint_free(struct checkpointer *checkpointer)
{
    free(checkpointer);
}

void checkpoint_want(struct checkpointer *checkpointer)
{
    checkpointer->wanted = true;
}

bool checkpoint_is_wanted(const struct checkpointer *checkpointer)
{
    return checkpointer->wanted;
}

void checkpoint_note_broken_journal(struct checkpointer *checkpointer)
{
    checkpointer->journal_broken = true;
}

bool checkpoint_journal_is_broken(const struct checkpointer *checkpointer)
{
    return checkpointer->journal_broken;
}

int checkpoint_restore_journal(struct checkpointer *checkpointer, uint64_t *read_bytes)
{
    struct journal_report report = {0};

    mutex_lock(&checkpointer->lock);
    int result = journal_restore(checkpointer->journal, &report);
    if (report.needs_checkpoint)
        checkpointer->wanted = true;
    mutex_unlock(&checkpointer->lock);
    *read_bytes += report.read_bytes;
    return result;
}

void checkpoint_verify_journal(struct checkpointer *checkpointer)
{
    mutex_lock(&checkpointer->lock);
    journal_verify(checkpointer->journal);
    mutex_unlock(&checkpointer->lock);
}

bool checkpoint_is_slow(struct checkpointer *checkpointer)
{
    return checkpointer->assume_slow ||
           space_database_bytes(checkpointer->members) > SLOW_DATABASE_BYTES;
}

void checkpoint_hold_off(struct checkpointer *checkpointer)
{
    checkpointer->held_off++;
    for (;;) {
        mutex_lock(&checkpointer->image_lock);
        bool running = checkpointer->slow_image != NULL;
        if (running)
            meta_image_interrupt(checkpointer->slow_image);
        mutex_unlock(&checkpointer->image_lock);
        if (!running)
            return;
        clock_sleep_ms(5);
    }
}

void checkpoint_allow(struct checkpointer *checkpointer)
{
    checkpointer->held_off--;
}

/* An image on its way into segments. */
struct image_out {
    struct checkpointer *checkpointer;
    struct buf *buf; /* The segment that is being filled, or NULL. */
    size_t len, capacity;
    struct segment *segments; /* Those written so far, for the root. */
    size_t count;
};

static int write_segment(struct image_out *out)
{
    struct checkpointer *checkpointer = out->checkpointer;
    struct written written;
    struct packed packed;

    assert_held(&checkpointer->lock);
    rows_lock(checkpointer->rows);
    uint64_t id = catalog_new_id(checkpointer->catalog);
    rows_unlock(checkpointer->rows);
    /* It is not compressed, since the root has no place for a frame table. */
    plain_pack(checkpointer->segments, id, out->buf, out->len, 0, &packed);
    int err = catalog_write(checkpointer->catalog, id, &packed, PLACE_ANYHOW, &written);
    packed_release(&packed);
    buf_unref(out->buf);
    out->buf = NULL;
    out->len = 0;
    if (err)
        return err;

    out->segments = mem_grow(out->segments, out->count, sizeof written.segment);
    out->segments[out->count++] = written.segment;
    rows_lock(checkpointer->rows);
    err = catalog_install(checkpointer->catalog, &written, META_SEGMENT_CHECKPOINT);
    rows_unlock(checkpointer->rows);
    return err;
}

static int take_image_bytes(void *arg, const void *data, size_t len)
{
    struct image_out *out = arg;
    size_t done = 0;
    int err = 0;

    while (done < len && !err) {
        if (!out->buf)
            out->buf = buf_new(out->capacity);
        size_t part = min_u64(len - done, out->capacity - out->len);
        memcpy(out->buf->data + out->len, (const uint8_t *)data + done, part);
        out->len += part;
        done += part;
        if (out->len == out->capacity)
            err = write_segment(out);
    }
    return err;
}

static void set_slow_image(struct checkpointer *checkpointer, struct meta_image *image)
{
    mutex_lock(&checkpointer->image_lock);
    checkpointer->slow_image = image;
    mutex_unlock(&checkpointer->image_lock);
}

/* Whoever interrupts the image goes on holding checkpoints off until this has returned. An
 * interrupted check of the file may seem to have passed or to have failed, so its result means
 * nothing. */
static int write_image(struct image_out *out, struct meta_image *image)
{
    struct checkpointer *checkpointer = out->checkpointer;

    if (!checkpoint_is_slow(checkpointer))
        return meta_image_write(image, take_image_bytes, out);
    set_slow_image(checkpointer, image);
    int err = checkpointer->held_off ? -ECANCELED : meta_image_write(image, take_image_bytes, out);
    if (checkpointer->held_off)
        err = -ECANCELED;
    set_slow_image(checkpointer, NULL);
    return err;
}

/* The checkpoint segments that the root does not name: those of earlier images, and of ones that
 * were never finished. */
struct old_images {
    struct map current; /* The ids that the root does name. */
    uint64_t *ids;
    size_t count;
};

static int find_old_image(void *arg, const struct meta_segment *row)
{
    struct old_images *found = arg;

    if (!map_get(&found->current, row->id)) {
        found->ids = mem_grow(found->ids, found->count, sizeof row->id);
        found->ids[found->count++] = row->id;
    }
    return 0;
}

static int sweep(struct checkpointer *checkpointer, uint64_t slots)
{
    struct old_images found = {0};
    uint64_t seq;

    assert_held(&checkpointer->lock);
    bool confirmed = members_get_checkpoint(checkpointer->members, &found.current, &seq);

    int err = 0;
    if (confirmed) {
        err = meta_segments_of_kind(rows_lock(checkpointer->rows), META_SEGMENT_CHECKPOINT,
                                    find_old_image, &found);
        err = rows_result(checkpointer->rows, err);
        for (size_t i = 0; i < found.count && !err; i++)
            err = catalog_delete(checkpointer->catalog, found.ids[i]);
        rows_unlock(checkpointer->rows);
        journal_trim(checkpointer->journal, seq, slots);
    }
    map_clear(&found.current);
    free(found.ids);
    return err;
}

int checkpoint_sweep(struct checkpointer *checkpointer, uint64_t slots)
{
    mutex_lock(&checkpointer->lock);
    int err = sweep(checkpointer, slots);
    mutex_unlock(&checkpointer->lock);
    return err;
}

int checkpoint_take(struct checkpointer *checkpointer)
{
    struct image_out out = {.checkpointer = checkpointer,
                            .capacity = max_u64(space_limits(checkpointer->members).segment_bytes,
                                                IMAGE_SEGMENT_BYTES_MIN)};
    struct meta_image *image;
    uint64_t seq;

    mutex_lock(&checkpointer->lock);
    int err = commit_for_checkpoint(checkpointer->committer, &seq, &image);
    if (!err) {
        err = write_image(&out, image);
        meta_image_close(image);
    }
    if (!err && out.len)
        err = write_segment(&out);
    if (!err)
        err = commit_run(checkpointer->committer); /* Invariant 1. */
    if (!err) {
        err = members_publish_checkpoint(checkpointer->members, seq, out.segments, out.count);
        out.segments = NULL; /* That call took them over. */
    }
    /* After a failure too, since that may have left the segments of half an image. */
    int swept = sweep(checkpointer, members_sets(checkpointer->members).up);
    if (!err) {
        checkpointer->journal_broken = false;
        checkpointer->wanted = false;
    }
    mutex_unlock(&checkpointer->lock);

    buf_unref(out.buf);
    free(out.segments);
    if (err == -ECANCELED)
        return err;
    if (err == -EUCLEAN)
        return log_fail(err, "%s is damaged: unmount, and run piggyfs fsck -y",
                        rows_path(checkpointer->rows));
    return err ? log_errno(err, "cannot write a checkpoint, so the journal is kept") : swept;
}

bool checkpoint_due(struct checkpointer *checkpointer)
{
    uint64_t files_max =
        max_u64(JOURNAL_FILES_MAX, space_database_bytes(checkpointer->members) / MIB);

    return members_writable(checkpointer->members) &&
           (checkpointer->wanted ||
            journal_bytes(checkpointer->journal) >
                space_limits(checkpointer->members).journal_limit ||
            journal_file_count(checkpointer->journal) > files_max);
}

/* A shard may have moved since the root was written, and the rows that would say so are in the
 * image that we are trying to read. Its name is the same anywhere, so ask the other members for
 * it. */
static void find_moved_shards(struct checkpointer *checkpointer, struct segment *segment)
{
    char name[NODE_NAME_BYTES];
    struct slice block;

    uint64_t lacking = damage_all(damage_of(checkpointer->members, segment));
    damage_clear(checkpointer->members, segment, UINT64_MAX);
    FOR_EACH_BIT (index, lacking) {
        shard_name(shard_id_of(segment, index), name);
        FOR_EACH_BIT (slot, members_sets(checkpointer->members).up & ~BIT(segment->slot[index])) {
            struct node *node = member_get(checkpointer->members, slot).node;
            if (!node || node_load(node, name, BLOCK_BYTES, &block))
                continue;
            buf_unref(block.buf);
            segment->slot[index] = (uint8_t)slot;
        }
    }
}

/* An image on its way out of segments. */
struct image_in {
    struct checkpointer *checkpointer;
    size_t next;          /* Which of the root's checkpoint segments to read next. */
    struct buf *buf;      /* The one that was read last. */
    struct reader unread; /* What remains of `buf`. */
    struct shards shards; /* Scratch space. */
};

static int read_next_segment(struct image_in *in)
{
    struct checkpointer *checkpointer = in->checkpointer;

    if (in->next == members_root(checkpointer->members)->checkpoint_count)
        return -EBADMSG;
    struct segment segment = members_root(checkpointer->members)->checkpoint[in->next++];
    buf_unref(in->buf);
    in->buf = buf_new(segment_plain_length(&segment));
    struct plain_run all = {0, segment_plain_length(&segment), in->buf->data};
    int err = plain_fetch(checkpointer->segments, &segment, NULL, &all, 1, fetch_bytes_to_encode);
    if (err) {
        (void)fetch_whole(checkpointer->segments, &segment, low_bits(segment_width(&segment)),
                          &in->shards);
        shards_release(&in->shards); /* That was only to learn which are not where they were. */
        find_moved_shards(checkpointer, &segment);
        err = plain_fetch(checkpointer->segments, &segment, NULL, &all, 1, fetch_bytes_to_encode);
    }
    damage_clear(checkpointer->members, &segment, UINT64_MAX); /* Its row may name other members. */
    in->unread = (struct reader){in->buf->data, err ? 0 : all.len, false};
    return err;
}

static int give_image_bytes(void *arg, void *data, size_t len)
{
    struct image_in *in = arg;
    size_t done = 0;

    while (done < len) {
        int err = in->unread.left ? 0 : read_next_segment(in);
        if (err)
            return err;
        size_t part = min_u64(len - done, in->unread.left);
        memcpy((uint8_t *)data + done, read_bytes(&in->unread, part), part);
        done += part;
    }
    return 0;
}

int checkpoint_load(struct checkpointer *checkpointer, struct meta *meta)
{
    struct image_in in = {.checkpointer = checkpointer};

    if (members_root(checkpointer->members)->checkpoint_count == 0)
        return 0;
    unsigned format = members_root(checkpointer->members)->checkpoint_format;
    int err = meta_image_load(meta, format, give_image_bytes, &in);
    buf_unref(in.buf);
    if (err && meta_failed(meta))
        return log_fail(err, "cannot load the checkpoint: %s", meta_error(meta));
    if (err)
        return log_fail(-EIO, "too many nodes are missing or damaged to read the checkpoint: bring "
                              "more of them back");
    return 0;
}
