#include "fs/store/checkpoint.h"

#include "fs/base/log.h"
#include "fs/store/commit.h"
#include "fs/store/damage.h"
#include "fs/store/fetch.h"
#include "fs/store/journal.h"
#include "fs/store/place.h"
#include "fs/store/publish.h"
#include "fs/store/segments.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define IMAGE_SEGMENT_BYTES_MIN (1 * MIB) /* Keeps the root short when shards are. */

struct image_out {
    struct store *store;
    struct buf *buf;
    size_t len, capacity;
    struct segment *segments;
    size_t count;
};

static int write_segment(struct image_out *out)
{
    struct store *store = out->store;
    struct written written;

    store_lock(store);
    uint64_t id = segments_new_id(store);
    store_unlock(store);
    int err = segments_write(store, id, out->buf, out->len, PLACE_ANYHOW, &written);
    buf_unref(out->buf);
    out->buf = NULL;
    out->len = 0;
    if (err)
        return err;

    out->segments = mem_grow(out->segments, out->count, sizeof written.segment);
    out->segments[out->count++] = written.segment;
    store_lock(store);
    err = segments_install(store, &written, META_SEGMENT_CHECKPOINT);
    store_unlock(store);
    return err;
}

static int take_image_bytes(void *arg, const void *data, size_t len)
{
    struct image_out *out = arg;
    int err = 0;

    for (size_t done = 0, part; done < len && !err; done += part) {
        if (!out->buf)
            out->buf = buf_new(out->capacity);
        part = min_u64(len - done, out->capacity - out->len);
        memcpy(out->buf->data + out->len, (const uint8_t *)data + done, part);
        out->len += part;
        if (out->len == out->capacity)
            err = write_segment(out);
    }
    return err;
}

struct unpinned {
    struct map pinned;
    uint64_t *ids;
    size_t count;
};

static int find_unpinned(void *arg, const struct meta_segment *row)
{
    struct unpinned *found = arg;

    if (!map_get(&found->pinned, row->id)) {
        found->ids = mem_grow(found->ids, found->count, sizeof row->id);
        found->ids[found->count++] = row->id;
    }
    return 0;
}

/* With checkpoint_lock held. */
static int sweep(struct store *store, uint64_t members)
{
    struct unpinned found = {0};

    mutex_lock(&store->state);
    bool confirmed = store->root_confirmed;
    uint64_t seq = store->root.checkpoint_seq;
    for (size_t i = 0; i < store->root.checkpoint_count; i++)
        map_set(&found.pinned, store->root.checkpoint[i].id, 1);
    mutex_unlock(&store->state);

    int err = 0;
    if (confirmed) {
        err = meta_segments_of_kind(store_lock(store), META_SEGMENT_CHECKPOINT, find_unpinned,
                                    &found);
        err = volume_meta_result(store, err);
        for (size_t i = 0; i < found.count && !err; i++)
            err = segments_delete(store, found.ids[i]);
        store_unlock(store);
        journal_trim(store, seq, members);
    }
    map_clear(&found.pinned);
    free(found.ids);
    return err;
}

int checkpoint_sweep(struct store *store, uint64_t members)
{
    mutex_lock(&store->checkpoint_lock);
    int err = sweep(store, members);
    mutex_unlock(&store->checkpoint_lock);
    return err;
}

static int publish_image(struct store *store, uint64_t seq, struct image_out *out)
{
    mutex_lock(&store->admin);
    mutex_lock(&store->state);
    free(store->root.checkpoint);
    store->root.checkpoint = out->segments;
    store->root.checkpoint_count = out->count;
    store->root.checkpoint_seq = seq;
    store->root_confirmed = false;
    mutex_unlock(&store->state);
    out->segments = NULL;
    int err = publish(store);
    mutex_unlock(&store->admin);
    return err;
}

int checkpoint_take(struct store *store)
{
    struct image_out out = {store,
                            .capacity = max_u64(store->segment_bytes, IMAGE_SEGMENT_BYTES_MIN)};
    struct meta_image *image;
    uint64_t seq;

    mutex_lock(&store->checkpoint_lock);
    int err = commit_for_checkpoint(store, &seq, &image);
    if (!err) {
        err = meta_image_write(image, take_image_bytes, &out);
        meta_image_close(image);
    }
    if (!err && out.len)
        err = write_segment(&out);
    if (!err)
        err = store_commit(store);
    if (!err)
        err = publish_image(store, seq, &out);
    int swept = sweep(store, members_sets(store).up);
    if (!err)
        store->checkpoint_wanted = store->journal_broken = false;
    mutex_unlock(&store->checkpoint_lock);

    buf_unref(out.buf);
    free(out.segments);
    if (err == -EUCLEAN)
        return log_fail(err, "%s is damaged: unmount, and run piggyfs fsck -y", store->path);
    return err ? log_errno(err, "cannot write a checkpoint, so the journal is kept") : swept;
}

bool checkpoint_due(struct store *store)
{
    return store->writable &&
           (store->checkpoint_wanted || store->journal.bytes > store->journal_limit ||
            store->journal.file_count > JOURNAL_FILES_MAX);
}

/* A shard may have moved since the root was written. Its name does not say where it is. */
static void find_moved_shards(struct store *store, struct segment *segment)
{
    char name[NODE_NAME_BYTES];
    struct slice block;

    uint64_t lacking = damage_all(damage_of(store, segment));
    damage_clear(store, segment, UINT64_MAX);
    FOR_EACH_BIT (index, lacking) {
        shard_name(shard_id_of(segment, index), name);
        FOR_EACH_BIT (id, members_sets(store).up & ~BIT(segment->node[index])) {
            struct node *node = member_get(store, id).node;
            if (!node || node_load(node, name, BLOCK_BYTES, &block))
                continue;
            buf_unref(block.buf);
            segment->node[index] = (uint8_t)id;
        }
    }
}

struct image_in {
    struct store *store;
    size_t next;
    struct buf *buf;
    struct reader left;
    struct shards shards;
};

static int read_next_segment(struct image_in *in)
{
    struct store *store = in->store;

    if (in->next == store->root.checkpoint_count)
        return -EBADMSG;
    struct segment segment = store->root.checkpoint[in->next++];
    buf_unref(in->buf);
    in->buf = buf_new(segment.length);
    int err = fetch_bytes_to_encode(store, &segment, 0, segment.length, in->buf->data);
    if (err) {
        (void)fetch_whole(store, &segment, low_bits(segment_width(&segment)), &in->shards);
        shards_release(&in->shards); /* That was only to learn which are not where they were. */
        find_moved_shards(store, &segment);
        err = fetch_bytes_to_encode(store, &segment, 0, segment.length, in->buf->data);
    }
    damage_clear(store, &segment, UINT64_MAX); /* Its row may name other members. */
    in->left = (struct reader){in->buf->data, err ? 0 : segment.length, false};
    return err;
}

static int give_image_bytes(void *arg, void *data, size_t len)
{
    struct image_in *in = arg;

    for (size_t done = 0, part; done < len; done += part) {
        int err = in->left.left ? 0 : read_next_segment(in);
        if (err)
            return err;
        part = min_u64(len - done, in->left.left);
        memcpy((uint8_t *)data + done, read_bytes(&in->left, part), part);
    }
    return 0;
}

int checkpoint_load(struct store *store, struct meta *meta)
{
    struct image_in in = {.store = store};

    int err = store->root.checkpoint_count ? meta_image_load(meta, give_image_bytes, &in) : 0;
    buf_unref(in.buf);
    if (err && meta_failed(meta))
        return log_fail(err, "cannot load the checkpoint: %s", meta_error(meta));
    if (err)
        return log_fail(-EIO, "too many nodes are missing or damaged to read the checkpoint: bring "
                              "more of them back");
    return 0;
}
