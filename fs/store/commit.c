/* The commit, which makes changes durable in three steps. Step 1, the cut, takes the changed rows
 * as a changeset. Step 2 seals the segments whose new bytes are too many for the journal. Step 3
 * appends a record, with the changeset and the other new bytes, to the journal.
 *
 * The invariants:
 *
 * 1. One record is in flight at a time. One that fails is tried again before the next is cut.
 * 2. Every byte that a record's rows point to is durable no later than the record: in a segment
 *    whose row is sealed, in a tail of this or an earlier record, or in a segment whose seal this
 *    record carries.
 * 3. The volume file is saved only between records. If it is saved ahead of the journal, it holds
 *    that one record's changes too, so that they can be undone.
 * 4. A record that has been built may be on a node, and never changes. Until then its cut may take
 *    in later changes, under the same number. So a cut whose data found no room does not hold up
 *    the deletion of that data.
 * 5. The volume file may have been saved before a cut grew. Its undo note then undoes just the part
 *    that it holds, which leads to the same rows: those of the record before. */
#include "fs/store/commit.h"

#include "fs/base/bytes.h"
#include "fs/base/clock.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/record.h"
#include "fs/journal/journal.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/store/backlog.h"
#include "fs/store/moves.h"
#include "fs/store/private.h"
#include "fs/store/reorder.h"
#include "fs/store/rows.h"
#include "fs/store/save.h"
#include "fs/store/unsealed.h"
#include "meta/changes.h"
#include "meta/image.h"
#include "meta/meta.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

#define TAIL_BYTES_MAX (1 * MIB) /* Of unsealed data in one record. */

/* A change is promised to be durable within 5 seconds. The timer's commit stops waiting for a
 * stream when the oldest change in it is this old, less what the nodes take to write a segment. */
#define PATIENCE_MS 4000
#define WRITE_MS_MIN 500 /* A segment is never counted on to be written faster. */
#define WATCH_MS 100     /* How long a writer is watched before its rate is judged. */

/* A segment that was in memory at the cut, and how long it was then. This holds a reference. */
struct cut_segment {
    struct unsealed *unsealed;
    size_t len;
};

/* A record in the making. */
struct cut {
    uint64_t seq, made_ms;
    uint8_t *changes;
    size_t changes_len;
    bool for_checkpoint; /* Every segment is to be sealed, and the record starts a journal file. */
    bool lacks_data;     /* Its last try failed in step 2. */
    struct cut_segment *segments;
    size_t count;
    struct writer body; /* Of the record, once the data is durable. */
};

/* Under the rows' lock. */
struct committer {
    struct rows *rows;
    struct members *members;
    struct journal *journal;
    struct unsealed_set *unsealed;
    struct saver *saver;

    uint64_t cut_seq, durable_seq; /* The last record that was cut, and the last that is durable. */
    struct cut *cut;               /* A record that is not durable yet. */
    bool committing;               /* A thread is working on it, and others wait for that one. */
    int commit_err;                /* Of the last commit. */
};

struct committer *commit_new(struct rows *rows, struct members *members, struct journal *journal,
                             struct unsealed_set *unsealed, struct saver *saver)
{
    struct committer *committer = mem_zalloc(1, sizeof *committer);

    committer->rows = rows;
    committer->members = members;
    committer->journal = journal;
    committer->unsealed = unsealed;
    committer->saver = saver;
    return committer;
}

void commit_start_after(struct committer *committer, uint64_t seq)
{
    rows_lock(committer->rows);
    committer->cut_seq = seq;
    committer->durable_seq = seq;
    rows_unlock(committer->rows);
}

struct commit_state commit_state(struct committer *committer)
{
    rows_assert_locked(committer->rows);
    return (struct commit_state){.cut_seq = committer->cut_seq,
                                 .durable_seq = committer->durable_seq,
                                 .has_cut = committer->cut != NULL,
                                 .err = committer->commit_err};
}

int commit_save_synced(struct committer *committer, enum save_mark mark)
{
    rows_assert_locked(committer->rows);
    return saver_save_synced(committer->saver, committer->cut_seq, mark);
}

static void release_segments(struct cut *cut)
{
    for (size_t i = 0; i < cut->count; i++)
        unsealed_unref(cut->segments[i].unsealed);
    free(cut->segments);
    cut->segments = NULL;
    cut->count = 0;
}

/* Call this in the same hold of the lock as the changes were taken in: these are the bytes that
 * their rows may name. */
static void list_segments(struct committer *committer, struct cut *cut)
{
    rows_assert_locked(committer->rows);
    release_segments(cut);
    for (struct unsealed *unsealed = unsealed_first(committer->unsealed); unsealed;
         unsealed = unsealed_next(unsealed)) {
        reorder_pin(unsealed);
        unsealed->refs++;
        cut->segments = mem_grow(cut->segments, cut->count, sizeof *cut->segments);
        cut->segments[cut->count++] = (struct cut_segment){unsealed, unsealed->len};
    }
}

static void discard_cut(struct committer *committer)
{
    struct cut *cut = committer->cut;

    rows_assert_locked(committer->rows);
    if (!cut)
        return;
    release_segments(cut);
    free(cut->body.data);
    free(cut->changes);
    free(cut);
    committer->cut = NULL;
}

void commit_free(struct committer *committer)
{
    rows_lock(committer->rows);
    discard_cut(committer);
    rows_unlock(committer->rows);
    free(committer);
}

/* Step 1, which lets only readers have the lock. `image` is NULL except for a checkpoint, which
 * needs the file saved and frozen at this cut. If only that fails, the cut is made all the same. */
static int make_cut(struct committer *committer, struct meta_image **image)
{
    struct cut *cut = mem_zalloc(1, sizeof *cut);

    rows_assert_locked(committer->rows);
    for (struct unsealed *unsealed = unsealed_first(committer->unsealed); unsealed;
         unsealed = unsealed_next(unsealed))
        reorder_loose_bytes(unsealed);
    int err = rows_result(committer->rows,
                          meta_cut(rows_meta(committer->rows), &cut->changes, &cut->changes_len));
    if (err) {
        free(cut);
        return err;
    }
    committer->cut = cut;
    committer->cut_seq++;
    cut->seq = committer->cut_seq;
    cut->made_ms = clock_ms();
    list_segments(committer, cut);

    /* The journal is the truth, so the record goes on its way even if the file cannot be saved. */
    int saved = 0;
    if (image || saver_is_due(committer->saver))
        saved = saver_save_ahead(committer->saver, cut->seq, cut->changes, cut->changes_len);
    if (!image)
        return 0;
    if (!saved)
        saved = saver_finish(committer->saver); /* The file must not fall behind a checkpoint. */
    err = saved ? saved : meta_image_open(rows_meta(committer->rows), image);
    cut->for_checkpoint = !err;
    return err == -EAGAIN ? -ENOSPC : err;
}

/* Deleted bytes at the open segment's end would go into the record, which might then not fit. Only
 * a FAILED segment can shed them. So it is sealed, with the lock given up, and may well fail. */
static int close_segment_with_deleted_end(struct committer *committer)
{
    struct unsealed *open;

    rows_assert_locked(committer->rows);
    int err = unsealed_find_open_with_deleted_end(committer->unsealed, &open);
    if (err || !open)
        return err;
    open->refs++;
    unsealed_seal(committer->unsealed, open);
    (void)unsealed_wait(committer->unsealed, open);
    unsealed_unref(open);
    return 0;
}

/* Step 1 again, for a cut whose data step failed (invariant 4). Returns 1 if the cut now needs
 * fewer bytes to be written. A segment that was sealed meanwhile needs no place in the list,
 * since the changes now have its row. The lock may be given up at first. */
static int extend_cut(struct committer *committer, struct cut *cut)
{
    rows_assert_locked(committer->rows);
    assert(committer->committing && !cut->body.len && !cut->for_checkpoint);

    int shed = close_segment_with_deleted_end(committer);
    if (!shed)
        shed = unsealed_shed(committer->unsealed);
    if (shed < 0)
        return shed;
    int err = unsealed_backdate(committer->unsealed, cut->seq);
    if (!err && meta_dirty_rows(rows_meta(committer->rows)))
        err = meta_cut_more(rows_meta(committer->rows), &cut->changes, &cut->changes_len);
    if (err)
        return rows_result(committer->rows, err);
    list_segments(committer, cut);
    return shed;
}

/* For each of the cut's segments, whether its new bytes are too many for the journal. The caller
 * frees the array. */
static bool *choose_seals(struct committer *committer, const struct cut *cut)
{
    rows_assert_locked(committer->rows);

    /* Small disks keep little room for the journal, and one record must not use it up. */
    size_t limit = min_u64(TAIL_BYTES_MAX, space_limits(committer->members).journal_limit / 4);
    size_t tails = 0;

    /* Newest first, so that the open segment is the one that stays open. */
    bool *seal = mem_zalloc(cut->count, sizeof *seal);
    for (size_t i = cut->count; i-- > 0;) {
        size_t tail = cut->segments[i].len - cut->segments[i].unsealed->journaled;
        seal[i] = cut->for_checkpoint || tails + tail > limit;
        if (!seal[i])
            tails += tail;
    }
    return seal;
}

/* A ballast has room for each waiting segment's shards, and not for a tail of it as well. So where
 * one is relied on, those that are on their way to the nodes are waited for, and need no tail. One
 * that fails may still get one. The lock is given up meanwhile. */
static void await_seals_under_ballast(struct committer *committer, const struct cut *cut)
{
    rows_assert_locked(committer->rows);
    if (space_limits(committer->members).sealing_limit == UINT64_MAX &&
        !space_any_full(committer->members))
        return;
    for (size_t i = 0; i < cut->count; i++) {
        struct unsealed *unsealed = cut->segments[i].unsealed;

        if (unsealed->state != UNSEALED_CLOSED && unsealed->state != UNSEALED_WRITING)
            continue;
        unsealed_seal(committer->unsealed, unsealed);
        (void)unsealed_wait(committer->unsealed, unsealed);
    }
}

/* Step 2. The lock is given up while seals are waited for. */
static int make_data_durable(struct committer *committer, struct cut *cut)
{
    int err = 0;

    rows_assert_locked(committer->rows);
    await_seals_under_ballast(committer, cut);
    bool *seal = choose_seals(committer, cut);
    for (size_t i = 0; i < cut->count; i++)
        if (seal[i])
            unsealed_seal(committer->unsealed, cut->segments[i].unsealed);

    /* All are waited for even after a failure, since one that is being written cannot be shed. */
    for (size_t i = 0; i < cut->count; i++) {
        if (!seal[i])
            continue;
        int result = unsealed_wait(committer->unsealed, cut->segments[i].unsealed);
        if (!err)
            err = result;
    }
    free(seal);
    return err;
}

static void add_tail(struct writer *body, const struct unsealed *unsealed, size_t from, size_t len)
{
    uint8_t *tail = mem_resize(NULL, len, 1);

    moves_read(&unsealed->order.moves, unsealed->buf->data, from, len, tail);
    record_add_tail(body, unsealed->id, from, tail, len);
    free(tail);
}

/* A segment that has been sealed since the cut is still unsealed in the cut's rows, so the
 * record carries its seal. Of the others it carries the bytes that no earlier record has. */
static void build_record(struct committer *committer, struct cut *cut, struct writer *body)
{
    rows_assert_locked(committer->rows);
    record_begin(body, members_epoch(committer->members).id, cut->seq, cut->changes,
                 cut->changes_len);
    for (size_t i = 0; i < cut->count; i++) {
        const struct unsealed *unsealed = cut->segments[i].unsealed;
        size_t from = unsealed->journaled, to = cut->segments[i].len;
        if (unsealed->state == UNSEALED_DONE)
            record_add_seal(body, &unsealed->sealed.segment, &unsealed->sealed.table);
        else if (to > from)
            add_tail(body, unsealed, from, to - from);
    }
}

/* Steps 2 and 3, with the lock given up for the I/O. A cut whose record was built by an earlier
 * try goes straight to step 3. */
static int finish_cut(struct committer *committer)
{
    struct cut *cut = committer->cut;

    rows_assert_locked(committer->rows);
    int err = cut->body.len ? 0 : make_data_durable(committer, cut);
    cut->lacks_data = err != 0;
    if (err) {
        cut->for_checkpoint = false; /* That checkpoint is off, and a tail may yet do. */
        return err;
    }
    if (!cut->body.len)
        build_record(committer, cut, &cut->body);
    unsealed_unlock(committer->unsealed);
    err = journal_append(committer->journal, cut->seq, &cut->body, cut->for_checkpoint);
    rows_lock(committer->rows);
    if (err)
        return err;

    for (size_t i = 0; i < cut->count; i++)
        cut->segments[i].unsealed->journaled = cut->segments[i].len;
    committer->durable_seq = cut->seq;
    discard_cut(committer);
    if (journal_bytes(committer->journal) > space_limits(committer->members).journal_limit)
        rows_wake_background(committer->rows);
    return 0;
}

/* finish_cut, for a cut that may have failed before. What does not fit may have been deleted,
 * before the cut or since, and then the cut goes on without it. */
static int push_cut(struct committer *committer)
{
    struct cut *cut = committer->cut;

    rows_assert_locked(committer->rows);
    int shed = cut->lacks_data ? extend_cut(committer, cut) : 0;
    while (shed >= 0) {
        bool for_checkpoint = cut->for_checkpoint;
        int err = finish_cut(committer);

        /* A checkpoint's image is of the cut as it was, so that must hear of the failure. */
        if (!err || !cut->lacks_data || for_checkpoint)
            return err;
        shed = extend_cut(committer, cut);
        if (!shed)
            return err;
    }
    return shed;
}

/* Let another thread commit. Of a run of failures, only the first is logged. */
static void end_turn(struct committer *committer, int err)
{
    rows_assert_locked(committer->rows);
    if (err && !committer->commit_err)
        log_errno(err, "cannot make changes durable, and will keep trying");
    if (err == -ENOSPC && !committer->commit_err)
        log_warn("delete the files that were written last, or make room on the nodes' disks: until "
                 "then, deleting other files frees nothing");
    committer->commit_err = err;
    committer->committing = false;
    rows_signal_progress(committer->rows);
}

int commit_run(struct committer *committer)
{
    int err = 0;

    if (!members_writable(committer->members))
        return 0;
    struct meta *meta = rows_lock(committer->rows);
    if (meta_failed(meta))
        err = rows_result(committer->rows, -EIO);

    /* The caller's changes are in the last cut, or, if any rows are dirty, may need the next. */
    uint64_t wanted = committer->cut_seq;
    if (meta_dirty_rows(meta) > 0)
        wanted++;
    while (!err && committer->durable_seq < wanted) {
        if (committer->committing) {
            rows_wait_for_progress(committer->rows);
            continue;
        }
        committer->committing = true;
        err = committer->cut ? 0 : make_cut(committer, NULL);
        if (!err)
            err = push_cut(committer);
        end_turn(committer, err);
    }
    unsealed_unlock(committer->unsealed);
    return err;
}

int commit_for_checkpoint(struct committer *committer, uint64_t *seq, struct meta_image **image)
{
    *image = NULL;
    rows_lock(committer->rows);
    /* The image needs a save, and other records must not wait behind that for the last one. */
    while (committer->committing || saver_is_busy(committer->saver))
        rows_wait_for_progress(committer->rows);
    committer->committing = true;
    int err = committer->cut ? push_cut(committer) : 0;
    /* If only the image is refused, there is a cut, which is finished like any other. The
     * checkpoint fails then, but the commit does not. */
    int refused = err ? 0 : make_cut(committer, image);
    *seq = committer->cut_seq;
    if (!err)
        err = committer->cut ? finish_cut(committer) : refused;
    end_turn(committer, err);
    unsealed_unlock(committer->unsealed);

    if (err && *image)
        meta_image_close(*image);
    return err ? err : refused;
}

/* What the timer does after a commit that has succeeded. */
static int tidy_after_tick(struct committer *committer)
{
    int err = 0;

    struct meta *meta = rows_lock(committer->rows);
    unsealed_retry(committer->unsealed);
    /* With nothing dirty or in flight, the rows are just those of the last durable record. */
    if (saver_is_behind(committer->saver) && !committer->committing && !committer->cut &&
        !meta_dirty_rows(meta))
        err = saver_save(committer->saver, committer->cut_seq);
    saver_notice_moved_file(committer->saver);
    unsealed_unlock(committer->unsealed);
    return err == -EAGAIN ? 0 : err;
}

int commit_tick(struct committer *committer)
{
    int err = commit_run(committer);

    return err ? err : tidy_after_tick(committer);
}

/* Whether the open segment will be full within `left_ms`, if it grows as it has since the cut. */
static bool fills_in_time(const struct cut *cut, const struct cut_segment *open, uint64_t left_ms)
{
    uint64_t watched_ms = clock_ms() - cut->made_ms;
    uint64_t grown = open->unsealed->len - open->len;
    uint64_t lacking = open->unsealed->capacity - open->unsealed->len;

    return watched_ms < WATCH_MS || lacking * watched_ms <= grown * left_ms;
}

/* Whether step 2 would cut a stream's segment short, or end its group early, although there is time
 * to let it take its course. */
static bool is_worth_waiting(struct committer *committer, const struct cut *cut, uint64_t since_ms)
{
    uint64_t write_ms = max_u64(backlog_delay_ms(committer->unsealed), WRITE_MS_MIN);
    uint64_t left_ms = sub_or_0(since_ms + PATIENCE_MS, clock_ms() + write_ms);
    bool worth = false;

    rows_assert_locked(committer->rows);
    if (left_ms == 0 || unsealed_first_error(committer->unsealed))
        return false;

    /* While the nodes are busy, the writer may only be waiting for them. Once they are idle, an
     * early sync costs the stream nothing. */
    bool busy = backlog_is_moving(committer->unsealed);
    bool *seal = choose_seals(committer, cut);
    for (size_t i = 0; i < cut->count && !worth; i++) {
        const struct unsealed *unsealed = cut->segments[i].unsealed;

        if (!seal[i] || unsealed->state == UNSEALED_DONE)
            continue;
        if (busy)
            worth = true;
        else if (unsealed->state == UNSEALED_OPEN)
            worth = fills_in_time(cut, &cut->segments[i], left_ms);
    }
    free(seal);
    return worth;
}

int commit_tick_patiently(struct committer *committer, uint64_t since_ms)
{
    if (!members_writable(committer->members))
        return commit_tick(committer);
    struct meta *meta = rows_lock(committer->rows);
    bool has_changes = committer->cut || meta_dirty_rows(meta) > 0;
    if (!has_changes || meta_failed(meta) || committer->committing || committer->commit_err) {
        unsealed_unlock(committer->unsealed);
        return commit_tick(committer);
    }

    committer->committing = true;
    int err = committer->cut ? 0 : make_cut(committer, NULL);
    bool waits = !err && is_worth_waiting(committer, committer->cut, since_ms);
    if (!err && !waits)
        err = push_cut(committer);
    end_turn(committer, err);
    unsealed_unlock(committer->unsealed);
    if (waits)
        return COMMIT_WAITS;
    return err ? err : tidy_after_tick(committer);
}
