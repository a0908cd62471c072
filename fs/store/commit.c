/* The commit: cut, data, journal.
 *
 * 1. One record is in flight at a time. One that fails is tried again before the next is cut.
 * 2. Every byte that a record's rows point to is durable no later than the record: in a segment
 *    whose row is sealed, in a tail of this or an earlier record, or in a segment whose seal this
 *    record carries.
 * 3. The volume file is saved only between records. If it is saved ahead of the journal, it holds
 *    that one record's changes too, so that they can be undone.
 * 4. A record that has been built may be on a node, and never changes. Until then its cut may take
 * in later changes, under the same number. So a cut whose data found no room does not hold up the
 *    deletion of that data.
 * 5. The volume file may have been saved before a cut grew. Its undo note then undoes just the part
 *    that it holds, which leads to the same rows: those of the record before. */
#include "fs/store/commit.h"

#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/store/frame.h"
#include "fs/store/journal.h"
#include "fs/store/sidecar.h"
#include "fs/store/space.h"
#include "fs/store/unsealed.h"
#include "meta/changes.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

#define TAIL_BYTES_MAX (1 * MIB)
#define UNSAVED_BYTES_MAX (1 * MIB)
#define SAVE_INTERVAL_MS 1000

struct cut_segment {
    struct unsealed *unsealed;
    size_t len;
};

struct cut {
    uint64_t seq;
    uint8_t *changes;
    size_t changes_len;
    bool for_checkpoint;
    bool lacks_data; /* Its last try failed in step 2. */
    struct cut_segment *segments;
    size_t count;
    struct writer body; /* Of the record, once the data is durable. */
};

bool commit_take_ballast(struct store *store)
{
    store->has_ballast = sidecar_take_ballast(store->path);
    if (store->has_ballast)
        store->volume_disk_full = false;
    return store->has_ballast;
}

static void note_full_disk(struct store *store)
{
    if (!store->volume_disk_full)
        log_warn("cannot write %s (%s): the nodes keep everything, but only deleting works until "
                 "its disk has room",
                 store->path, meta_error(store->meta));
    store->volume_disk_full = true;
    store->has_ballast = false;
    sidecar_drop_ballast(store->path);
}

static void note_size(struct store *store)
{
    uint64_t bytes;

    if (meta_size(store->meta, &bytes))
        return; /* The failure sticks, and the next change reports it. */
    mutex_lock(&store->state);
    store->database_bytes = bytes;
    space_update_locked(store);
    mutex_unlock(&store->state);
}

/* Locked. `undo` is the cut that is not durable yet, if there is one. */
static int save(struct store *store, const struct cut *undo, bool clean)
{
    /* An empty record leaves nothing to undo, and the rows as they were before it. */
    uint64_t seq = store->cut_seq - (undo && !undo->changes_len);
    struct meta_position position = {store->epoch.id, seq, clean};
    uint8_t cursor[8];

    store->save_wanted = false;
    mutex_lock(&store->state);
    struct slice root = root_encode(&store->root);
    mutex_unlock(&store->state);
    bytes_store(cursor, store->scrub_cursor, sizeof cursor);
    struct meta_note_value notes[] = {
        {META_NOTE_ROOT, slice_data(root), frame_unpadded_len(root)},
        {META_NOTE_UNDO, undo ? undo->changes : NULL, undo ? undo->changes_len : 0},
        {META_NOTE_SCRUB, cursor, sizeof cursor},
    };

    int err = meta_save(store->meta, position, notes, COUNT_OF(notes));
    if (err == -EAGAIN) {
        note_full_disk(store);
        err = meta_save(store->meta, position, notes, COUNT_OF(notes));
    }
    buf_unref(root.buf);
    store->saved_ms = clock_ms();
    store->undo_saved = undo != NULL;
    note_size(store);
    return err == -EAGAIN ? err : volume_meta_result(store, err);
}

int commit_save_synced(struct store *store, bool clean)
{
    int err = save(store, NULL, clean);
    if (err)
        return err;
    err = meta_sync(store->meta);
    if (err == -EAGAIN)
        note_full_disk(store);
    return err == -EAGAIN ? err : volume_meta_result(store, err);
}

static void release_segments(struct cut *cut)
{
    for (size_t i = 0; i < cut->count; i++)
        unsealed_unref(cut->segments[i].unsealed);
    free(cut->segments);
    cut->segments = NULL;
    cut->count = 0;
}

/* Locked, in the same hold as the changes were taken: these are the bytes that their rows may name.
 */
static void list_segments(struct store *store, struct cut *cut)
{
    struct unsealed *unsealed;

    release_segments(cut);
    TAILQ_FOREACH (unsealed, &store->unsealed, link) {
        unsealed->refs++;
        cut->segments = mem_grow(cut->segments, cut->count, sizeof *cut->segments);
        cut->segments[cut->count++] = (struct cut_segment){unsealed, unsealed->len};
    }
}

void commit_discard(struct store *store)
{
    struct cut *cut = store->cut;

    if (!cut)
        return;
    release_segments(cut);
    free(cut->body.data);
    free(cut->changes);
    free(cut);
    store->cut = NULL;
}

static bool save_is_due(const struct store *store)
{
    bool waited = clock_ms() - store->saved_ms >= SAVE_INTERVAL_MS;

    /* Each refused save costs a replay of all that is unsaved. */
    return waited ||
           (!store->volume_disk_full && meta_unsaved_bytes(store->meta) > UNSAVED_BYTES_MAX);
}

/* Step 1, locked throughout. With `image`, a cut is made even if the result is an error. */
static int make_cut(struct store *store, struct meta_image **image)
{
    struct cut *cut = mem_zalloc(1, sizeof *cut);

    int err = volume_meta_result(store, meta_cut(store->meta, &cut->changes, &cut->changes_len));
    if (err) {
        free(cut);
        return err;
    }
    store->cut = cut;
    cut->seq = ++store->cut_seq;
    list_segments(store, cut);

    /* The journal is the truth, so the record goes on its way even if the file cannot be saved. */
    int saved = image || save_is_due(store) ? save(store, cut, false) : 0;
    if (!image)
        return 0;
    err = saved ? saved : meta_image_open(store->meta, image);
    cut->for_checkpoint = !err;
    return err == -EAGAIN ? -ENOSPC : err;
}

/* Step 1 again, for a cut whose data step failed (4). Locked throughout. Returns 1 if the cut now
 * needs fewer bytes to be written. A segment that was sealed meanwhile needs no place in the list,
 * since the changes now have its row. */
static int extend_cut(struct store *store, struct cut *cut)
{
    assert(store->committing && !cut->body.len && !cut->for_checkpoint);

    int shed = unsealed_shed(store);
    if (shed < 0)
        return shed;
    int err = unsealed_backdate(store, cut->seq);
    if (!err && meta_dirty_rows(store->meta))
        err = meta_cut_more(store->meta, &cut->changes, &cut->changes_len);
    if (err)
        return volume_meta_result(store, err);
    list_segments(store, cut);
    return shed;
}

/* Step 2, locked, but for the waits. */
static int make_data_durable(struct store *store, struct cut *cut)
{
    /* Small disks keep little room for the journal, and one record must not use it up. */
    size_t tails = 0, limit = min_u64(TAIL_BYTES_MAX, store->journal_limit / 4);
    int err = 0;

    /* Newest first, so that the open segment is the one that stays open. */
    bool *seal = mem_zalloc(cut->count, sizeof *seal);
    for (size_t i = cut->count; i-- > 0;) {
        size_t tail = cut->segments[i].len - cut->segments[i].unsealed->journaled;
        seal[i] = cut->for_checkpoint || tails + tail > limit;
        if (seal[i])
            unsealed_seal(store, cut->segments[i].unsealed);
        else
            tails += tail;
    }
    /* All are waited for even after a failure, since one that is being written cannot be shed. */
    for (size_t i = 0; i < cut->count; i++) {
        if (!seal[i])
            continue;
        int result = unsealed_wait(store, cut->segments[i].unsealed);
        if (!err)
            err = result;
    }
    free(seal);
    return err;
}

/* Locked. */
static void build_record(struct store *store, struct cut *cut, struct writer *body)
{
    record_begin(body, store->epoch.id, cut->seq, cut->changes, cut->changes_len);
    for (size_t i = 0; i < cut->count; i++) {
        const struct unsealed *unsealed = cut->segments[i].unsealed;
        size_t from = unsealed->journaled, to = cut->segments[i].len;
        if (unsealed->state == UNSEALED_DONE)
            record_add_seal(body, &unsealed->sealed);
        else if (to > from)
            record_add_tail(body, unsealed->id, from, unsealed->buf->data + from, to - from);
    }
}

/* Steps 2 and 3. Locked, but for the I/O. */
static int finish_cut(struct store *store)
{
    struct cut *cut = store->cut;

    int err = cut->body.len ? 0 : make_data_durable(store, cut);
    cut->lacks_data = err != 0;
    if (err) {
        cut->for_checkpoint = false; /* That checkpoint is off, and a tail may yet do. */
        return err;
    }
    if (!cut->body.len)
        build_record(store, cut, &cut->body);
    store_unlock(store);
    err = journal_append(store, cut->seq, &cut->body, cut->for_checkpoint);
    store_lock(store);
    if (err)
        return err;

    for (size_t i = 0; i < cut->count; i++)
        cut->segments[i].unsealed->journaled = cut->segments[i].len;
    store->durable_seq = cut->seq;
    commit_discard(store);
    if (store->journal.bytes > store->journal_limit)
        cond_wake(&store->tick);
    return 0;
}

/* finish_cut, for a cut that may have failed before. What does not fit may have been deleted,
 * before the cut or since, and then the cut goes on without it. */
static int push_cut(struct store *store)
{
    struct cut *cut = store->cut;

    int shed = cut->lacks_data ? extend_cut(store, cut) : 0;
    while (shed >= 0) {
        bool for_checkpoint = cut->for_checkpoint;
        int err = finish_cut(store);

        /* A checkpoint's image is of the cut as it was, so that must hear of the failure. */
        if (!err || !cut->lacks_data || for_checkpoint)
            return err;
        shed = extend_cut(store, cut);
        if (!shed)
            return err;
    }
    return shed;
}

static void end_turn(struct store *store, int err)
{
    if (err && !store->commit_err)
        log_errno(err, "cannot make changes durable, and will keep trying");
    if (err == -ENOSPC && !store->commit_err)
        log_warn("delete the files that were written last, or make room on the nodes' disks: until "
                 "then, deleting other files frees nothing");
    store->commit_err = err;
    store->committing = false;
    cond_wake(&store->changed);
}

int store_commit(struct store *store)
{
    int err = 0;

    if (!store->writable)
        return 0;
    struct meta *meta = store_lock(store);
    if (meta_failed(meta))
        err = volume_meta_result(store, -EIO);
    uint64_t wanted = store->cut_seq + (meta_dirty_rows(meta) > 0);
    while (!err && store->durable_seq < wanted) {
        if (store->committing) {
            cond_wait(&store->changed, &store->lock);
            continue;
        }
        store->committing = true;
        err = store->cut ? 0 : make_cut(store, NULL);
        if (!err)
            err = push_cut(store);
        end_turn(store, err);
    }
    store_unlock(store);
    return err;
}

int commit_for_checkpoint(struct store *store, uint64_t *seq, struct meta_image **image)
{
    *image = NULL;
    store_lock(store);
    while (store->committing)
        cond_wait(&store->changed, &store->lock);
    store->committing = true;
    int err = store->cut ? push_cut(store) : 0;
    int refused = err ? 0 : make_cut(store, image);
    *seq = store->cut_seq;
    if (!err)
        err = store->cut ? finish_cut(store) : refused;
    end_turn(store, err);
    store_unlock(store);

    if (err && *image)
        meta_image_close(*image);
    return err ? err : refused;
}

int commit_tick(struct store *store)
{
    int err = store_commit(store);
    if (err)
        return err;

    struct meta *meta = store_lock(store);
    unsealed_retry(store);
    bool behind = store->save_wanted || store->undo_saved || meta_unsaved_bytes(meta);
    if (behind && !store->committing && !store->cut && !meta_dirty_rows(meta))
        err = save(store, NULL, false);
    if (!store->volume_file_gone && meta_moved(meta)) {
        store->volume_file_gone = true;
        log_warn("the volume file %s was deleted or moved. Nothing is lost, and unmounting writes "
                 "it again; after a crash, run piggyfs recover",
                 store->path);
    }
    store_unlock(store);
    return err == -EAGAIN ? 0 : err;
}
