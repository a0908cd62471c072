/* Replay, which every opening runs. The volume file may be behind the journal, one record ahead of
 * it, on another history, of another format, or missing. First find a record that it can go on
 * from, making the file again from the checkpoint if there is none. Then apply the later records,
 * and gather from all of them the tails and seals of the segments whose rows are unsealed.
 *
 * No other thread uses the rows yet, so the lock is taken only for the parts that assert it. */
#include "fs/store/replay.h"

#include "fs/base/buf.h"
#include "fs/base/bytes.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/frame.h"
#include "fs/format/layout.h"
#include "fs/format/record.h"
#include "fs/format/root.h"
#include "fs/journal/journal.h"
#include "fs/members/format.h"
#include "fs/members/keys.h"
#include "fs/members/table.h"
#include "fs/segment/encode.h"
#include "fs/store/catalog.h"
#include "fs/store/census.h"
#include "fs/store/checkpoint.h"
#include "fs/store/private.h"
#include "fs/store/rows.h"
#include "fs/store/save.h"
#include "fs/store/sidecar.h"
#include "fs/store/store.h"
#include "fs/store/unlock.h"
#include "fs/store/unsealed.h"
#include "meta/changes.h"
#include "meta/encryption.h"
#include "meta/image.h"
#include "meta/meta.h"
#include "meta/segment.h"

#include <errno.h>
#include <stdlib.h>

#define UNSAVED_BYTES_MAX (8 * MIB) /* A long replay saves as it goes, to bound its memory. */

/* Changed pages stay in memory if the volume is only read. With more records than this to replay,
 * it goes on in a temporary copy. */
#define IN_MEMORY_BYTES_MAX (32 * MIB)

struct progress {
    struct store *store;
    struct replay *result;
    uint64_t epoch; /* Of the rows' position. */
    uint64_t seen;  /* The last record met in the journal. */
    bool stuck;     /* A record that the rows lack is missing, so no later one can be applied. */
};

static int log_replay_failure(struct store *store)
{
    struct meta *meta = rows_meta_while_alone(store->rows);

    /* Where the host refused, the file may be sound, and fsck would not help. */
    if (meta_host_error(meta))
        return log_fail(meta_host_error(meta), "cannot bring %s up to date: %s", store->path,
                        meta_error(meta));
    return log_fail(-EUCLEAN, "cannot bring %s up to date (%s): run piggyfs fsck -y", store->path,
                    meta_error(meta));
}

enum direction {
    REDO,
    UNDO,
};

/* A volume file that was opened only to be read is changed in memory. */
static int apply_changes(struct store *store, const uint8_t *changes, size_t len,
                         enum direction direction)
{
    struct meta *meta = rows_meta_while_alone(store->rows);

    if (meta_make_private(meta) || meta_apply(meta, changes, len, direction == UNDO))
        return log_replay_failure(store);
    return 0;
}

static int move_to_copy(struct store *store)
{
    return meta_move_to_copy(rows_meta_while_alone(store->rows)) ? log_replay_failure(store) : 0;
}

/* Record `seq` is durable, so any undo note is cleared. */
static int save_at(struct store *store, struct meta *meta, uint64_t epoch, uint64_t seq)
{
    struct meta_position position = {.epoch = epoch, .seq = seq};
    struct slice root = root_encode(members_root(store->members));
    struct writer census = {0};

    /* The census is of the open volume file, and not of one that is being made. */
    if (meta == rows_meta_while_alone(store->rows))
        census_write_note(store->census, position, 0, &census);
    struct meta_note_value notes[] = {{META_NOTE_ROOT, slice_data(root), frame_unpadded_len(root)},
                                      {META_NOTE_UNDO, NULL, 0},
                                      {META_NOTE_CENSUS, census.data, census.len}};

    int err = meta_save(meta, position, notes, COUNT_OF(notes));
    buf_unref(root.buf);
    free(census.data);
    return err;
}

/* Fill `meta` with the rows of the present volume file, less any record that it saved ahead of the
 * journal. -EUCLEAN if that file may be the cause. */
static int copy_own_rows(struct store *store, struct meta *meta)
{
    struct meta *own = rows_meta_while_alone(store->rows);
    uint8_t *undo = NULL;
    size_t len = 0;

    int err = meta_note(own, META_NOTE_UNDO, &undo, &len);
    if (!err)
        err = meta_copy_rows(own, meta);
    if (!err && len)
        err = meta_apply(meta, undo, len, true);
    free(undo);
    if (err && meta_failed(own))
        return log_fail(-EUCLEAN, "cannot read %s: %s", store->path, meta_error(own));
    if (err)
        return log_fail(meta_host_error(meta) ? -EIO : -EUCLEAN, "cannot copy the rows of %s: %s",
                        store->path, meta_error(meta));
    return 0;
}

enum row_source {
    FROM_CHECKPOINT,
    FROM_OWN_ROWS,
};

/* Make a volume file of the root's format, whose rows end at `position`. A writer or a recovery
 * builds it beside the old and swaps it in. A reader gets a temporary database. */
static int replace_volume_file(struct store *store, enum row_source source,
                               enum sidecar_former former, struct meta_position position)
{
    bool in_place = store->options.mode == STORE_WRITE || store->recovery.running;
    char *path = in_place ? mem_printf("%s" SIDECAR_NEW, store->path) : mem_printf("%s", "");
    struct meta *meta = NULL;

    int err = in_place ? sidecar_remove_database(store->path, SIDECAR_NEW) : 0;
    if (!err) {
        err = meta_create_with(path, members_root(store->members)->format,
                               unlock_file_cipher(store), &meta);
        if (err)
            log_error("cannot make %s: %s", path, meta_error(meta));
    }
    if (!err && in_place)
        sidecar_pass_on_owner(store->path, store->lock_fd);
    if (!err && saver_write_head(store->members, meta) != 0)
        err = log_fail(-EIO, "cannot write the key slots to %s", path);
    if (!err && source == FROM_OWN_ROWS)
        err = copy_own_rows(store, meta);
    else if (!err)
        err = checkpoint_load(store->checkpointer, meta);
    if (!err && (save_at(store, meta, position.epoch, position.seq) || meta_sync(meta)))
        err = log_fail(-EIO, "cannot write %s: %s", path, meta_error(meta));
    free(path);
    if (err) {
        meta_close(meta);
        if (in_place)
            (void)sidecar_remove_database(store->path, SIDECAR_NEW); /* It logs what stays. */
        return err;
    }

    if (!in_place) {
        rows_replace_meta(store->rows, meta);
        return census_attach(store->census, meta) ? log_replay_failure(store) : 0;
    }

    /* Both databases are closed before their files are renamed. */
    rows_replace_meta(store->rows, NULL);
    meta_close(meta);
    /* The list in the lock file must not lead fsck from this file to the former one's nodes. */
    sidecar_save_locations(store->lock_fd, members_root(store->members));
    err = sidecar_swap_in(store->path, former);
    if (err)
        return err;
    meta = NULL;
    err = meta_open_with(store->path, META_WRITE, unlock_file_cipher(store), &meta);
    rows_replace_meta(store->rows, meta);
    if (!err)
        err = census_attach(store->census, meta);
    return err ? log_replay_failure(store) : 0;
}

/* Make the rows again from the checkpoint, and set *position to its record. */
static int rebuild_volume_file(struct store *store, enum sidecar_former former,
                               struct meta_position *position)
{
    *position = (struct meta_position){.epoch = root_tip(members_root(store->members))->id,
                                       .seq = members_root(store->members)->checkpoint_seq};
    return replace_volume_file(store, FROM_CHECKPOINT, former, *position);
}

/* If not, the records that would bring the rows up to date may be gone. */
static bool journal_goes_on_from(struct store *store, uint64_t seq)
{
    return seq + 1 >= members_root(store->members)->checkpoint_seq;
}

/* Whether the rows, which end with record `seq`, hold any record that is no part of the chosen
 * history. The file's own root tells which epoch wrote that record. The epoch in its position does
 * not, since it may have had no records, or have been only proposed. */
static int find_if_ahead(struct store *store, uint64_t seq, bool *ahead)
{
    uint8_t *note = NULL;
    struct root own;
    size_t len = 0;

    if (meta_note(rows_meta_while_alone(store->rows), META_NOTE_ROOT, &note, &len))
        return log_replay_failure(store);
    int err = root_decode_with(store->key, note, len, &own);
    free(note);
    if (err)
        return log_fail(-EUCLEAN, "the list of nodes in %s is damaged: run piggyfs fsck -y",
                        store->path);

    const struct epoch *writer = NULL;
    for (size_t i = 0; i < own.epoch_count; i++)
        if (own.epochs[i].first_seq <= seq)
            writer = &own.epochs[i];
    /* An epoch that the nodes have forgotten lies a thousand openings back. */
    *ahead = writer && writer->counter >= members_root(store->members)->epochs[0].counter &&
             !root_covers(members_root(store->members), writer->id, seq);
    root_free(&own);
    return 0;
}

static int replace_file_that_is_ahead(struct store *store, struct meta_position *position)
{
    bool writing = store->options.mode == STORE_WRITE;

    if (writing && !store->options.salvage)
        return log_fail(
            -ESTALE,
            "%s holds changes that its nodes lack: they have been written since, from "
            "an older state or on another side of a split. Bring its own nodes back, or "
            "run piggyfs recover --force with these to give those changes up",
            store->path);
    log_warn("%s holds changes that its nodes lack, and they are %s", store->path,
             writing ? "being given up" : "not shown");
    store->found.file_is_ahead = true;
    return rebuild_volume_file(store, SIDECAR_KEEP_FORMER, position);
}

static bool has_format_of_root(struct store *store)
{
    return meta_format(rows_meta_while_alone(store->rows)) == members_format(store->members);
}

/* An upgrade was cut short after its root, or this is a copy from before it. Or else the file is
 * from an upgrade whose root reached only members that the volume has since gone on without. It
 * is of the nodes' history, so it is replaced in one step. */
static int replace_file_of_other_format(struct store *store, struct meta_position *position)
{
    unsigned format = meta_format(rows_meta_while_alone(store->rows));

    if (store->options.mode == STORE_WRITE)
        log_info("%s has format %u and its nodes have format %u, so it is being made again",
                 store->path, format, members_format(store->members));
    if (format < members_format(store->members))
        store->found.half_upgraded = true;

    /* Its own rows serve even if the checkpoint cannot be read, as they would have before. */
    if (format < members_format(store->members) && journal_goes_on_from(store, position->seq)) {
        int err = replace_volume_file(store, FROM_OWN_ROWS, SIDECAR_DISCARD_FORMER, *position);
        if (err != -EUCLEAN)
            return err;
    }
    return rebuild_volume_file(store, SIDECAR_DISCARD_FORMER, position);
}

/* Bring the rows to a record of the chosen history from which the journal goes on, and set
 * *position to it. A record that was saved ahead of the journal is always undone: if the journal
 * has it, it is applied again like any other. */
static int find_start(struct store *store, struct meta_position *position)
{
    uint8_t *undo = NULL;
    size_t len = 0;
    bool ahead = false;

    if (!rows_meta_while_alone(store->rows))
        return rebuild_volume_file(store, SIDECAR_KEEP_FORMER, position);
    if (meta_position(rows_meta_while_alone(store->rows), position) ||
        meta_note(rows_meta_while_alone(store->rows), META_NOTE_UNDO, &undo, &len))
        return log_replay_failure(store);
    if (len)
        position->seq--;
    bool covered = root_covers(members_root(store->members), position->epoch, position->seq);
    int err = covered ? 0 : find_if_ahead(store, position->seq, &ahead);
    if (err) {
        free(undo);
        return err;
    }
    if (ahead) {
        err = replace_file_that_is_ahead(store, position);
    } else if (store->options.from_nodes) {
        err = rebuild_volume_file(store, SIDECAR_KEEP_FORMER, position);
    } else if (covered && !has_format_of_root(store)) {
        err = replace_file_of_other_format(store, position);
    } else if (!covered || !journal_goes_on_from(store, position->seq)) {
        log_info("%s is out of date, and is being made again from the nodes", store->path);
        /* The nodes have all that it holds, which may not be so of a file that was kept before. */
        enum sidecar_former former =
            sidecar_has_old(store->path) ? SIDECAR_DISCARD_FORMER : SIDECAR_KEEP_FORMER;
        err = rebuild_volume_file(store, former, position);
    } else if (len) {
        /* A copy of the file from an earlier mount may be far behind, and cannot move once changed.
         */
        if (position->epoch != root_tip(members_root(store->members))->id)
            err = move_to_copy(store);
        if (!err)
            err = apply_changes(store, undo, len, UNDO);
    }
    free(undo);
    return err;
}

static bool row_is_unsealed(struct store *store, uint64_t id)
{
    struct meta_segment row;

    /* A failure sticks, and is reported when replay ends. */
    return !meta_segment_get(rows_meta_while_alone(store->rows), id, &row) &&
           row.kind == META_SEGMENT_UNSEALED;
}

static const struct written *find_seal(const struct replay *replay, uint64_t id)
{
    for (size_t i = 0; i < replay->seal_count; i++)
        if (replay->seals[i].segment.id == id)
            return &replay->seals[i];
    return NULL;
}

/* Take in a record's tails and seals. Both matter only while a segment's row is unsealed, so
 * what was gathered for one that has since been sealed or deleted is dropped. */
static void take_entries(struct store *store, struct replay *result, struct reader entries)
{
    struct record_entry entry;
    size_t kept = 0;

    store_assert_locked(store);
    for (size_t i = 0; i < result->seal_count; i++)
        if (row_is_unsealed(store, result->seals[i].segment.id))
            result->seals[kept++] = result->seals[i];
    result->seal_count = kept;

    while (record_next_entry(&entries, &entry)) {
        if (!row_is_unsealed(store, entry.segment.id) || find_seal(result, entry.segment.id))
            continue;
        if (entry.type == RECORD_TAIL) {
            unsealed_restore_tail(store->unsealed, &entry);
            continue;
        }
        result->seals = mem_resize(result->seals, result->seal_count + 1, sizeof *result->seals);
        result->seals[result->seal_count++] =
            (struct written){.segment = entry.segment, .table = entry.table};
    }

    struct unsealed *unsealed = unsealed_first(store->unsealed);
    while (unsealed) {
        struct unsealed *next = unsealed_next(unsealed);
        if (!row_is_unsealed(store, unsealed->id) || find_seal(result, unsealed->id))
            unsealed_remove(store->unsealed, unsealed);
        unsealed = next;
    }
}

/* A record may come twice, or after a gap. One that the rows already hold is not applied, but
 * its tails are still needed: the volume file has no data. */
static int take_record(void *arg, const struct record *record)
{
    struct progress *progress = arg;
    struct store *store = progress->store;
    struct replay *result = progress->result;

    if (record->seq <= progress->seen)
        return 0;
    if (record->seq != progress->seen + 1)
        result->journal_broken = true;
    if (record->seq > result->seq + 1)
        progress->stuck = true;
    if (progress->stuck)
        return 0;
    progress->seen = record->seq;

    if (record->seq > result->seq) {
        /* The record before this one was durable, or this one would not have been written. A disk
         * that refuses the save only costs memory. */
        if (store->options.mode == STORE_WRITE &&
            meta_unsaved_bytes(rows_meta_while_alone(store->rows)) > UNSAVED_BYTES_MAX)
            (void)save_at(store, rows_meta_while_alone(store->rows), progress->epoch, result->seq);
        int err = apply_changes(store, record->changes, record->changes_len, REDO);
        if (err)
            return err;
        progress->epoch = record->epoch;
        result->seq = record->seq;
        result->known_end = false;
    }
    store_lock(store);
    take_entries(store, result, record->entries);
    store_unlock(store);
    return 0;
}

/* An unsealed segment that files point into has lost its bytes if a broken journal gave neither
 * tails nor a seal for it. One that is older than the checkpoint was given up before, and is no
 * news. */
static int check_unsealed(void *arg, const struct meta_segment *row)
{
    struct progress *progress = arg;
    struct store *store = progress->store;
    struct replay *result = progress->result;

    store_assert_locked(store);
    if (!row->live || !result->journal_broken)
        return 0;
    if (unsealed_find(store->unsealed, row->id) || find_seal(result, row->id))
        return 0;
    if (row->born >= members_root(store->members)->checkpoint_seq)
        result->loses_changes = true;
    return 0;
}

static int note_birth(void *arg, const struct meta_segment *row)
{
    uint64_t *earliest = arg;

    *earliest = min_u64(*earliest, row->born);
    return 0;
}

/* Before the first record. */
static int begin_records(void *arg, uint64_t skipped_seq, uint64_t bytes)
{
    struct progress *progress = arg;

    progress->seen = max_u64(progress->seen, skipped_seq);
    progress->result->skipped_files = skipped_seq != 0;
    bool far_behind = bytes > IN_MEMORY_BYTES_MAX && !progress->result->known_end;
    return far_behind ? move_to_copy(progress->store) : 0;
}

/* The records that are wanted are those that the rows lack, and those with bytes of the segments
 * that are unsealed. */
static int load_journal(struct progress *progress)
{
    struct store *store = progress->store;
    struct meta *meta = rows_meta_while_alone(store->rows);
    struct journal_skip skip = {.before_seq = progress->result->seq + 1,
                                .doubted = store->history.stale};
    uint8_t *index = NULL;
    size_t len = 0;

    if (meta_segments_of_kind(meta, META_SEGMENT_UNSEALED, note_birth, &skip.before_seq) ||
        meta_note(meta, META_NOTE_JOURNAL, &index, &len))
        return log_replay_failure(store);
    skip.index = (struct reader){index, len, false};
    if (store->options.whole_journal)
        skip.before_seq = 0;
    int err = journal_load(store->journal, skip,
                           (struct journal_reader){begin_records, take_record, progress},
                           &progress->result->unreadable);
    free(index);
    return err;
}

int replay_run(struct store *store, struct replay *out)
{
    const struct root *root = members_root(store->members);
    struct progress progress = {
        .store = store, .result = out, .seen = sub_or_0(root->checkpoint_seq, 1)};
    struct meta_position position;

    *out = (struct replay){0};
    int err = find_start(store, &position);
    if (err)
        return err;
    progress.epoch = position.epoch;
    out->seq = position.seq;
    out->known_end = position.clean && position.epoch == root_tip(root)->id;
    err = load_journal(&progress);
    if (err)
        return err;

    /* The root proves that there were records up to its checkpoint, and up to its last epoch. */
    uint64_t expected = max_u64(root_tip(root)->first_seq - 1, root->checkpoint_seq);
    out->unreadable |= root_members(root) & ~members_sets(store->members).up;
    out->unreadable &= ~root_bypassed(root);
    if (progress.seen < max_u64(out->seq, expected))
        out->journal_broken = true;
    out->journal_short = progress.seen < out->seq;
    out->loses_changes = progress.stuck || out->seq < expected;
    out->seq = max_u64(out->seq, root->checkpoint_seq);
    err =
        meta_segments_of_kind(store_lock(store), META_SEGMENT_UNSEALED, check_unsealed, &progress);
    if (!err && !census_is_known(store->census))
        err = census_count(store->census, rows_meta(store->rows));
    store_unlock(store);
    if (err || meta_failed(rows_meta_while_alone(store->rows)))
        return log_replay_failure(store);
    return 0;
}

int replay_finish(struct store *store, struct replay *replay)
{
    int err = 0;

    store_lock(store);
    if (replay->seal_count)
        err = rows_result(store->rows, meta_make_private(rows_meta_while_alone(store->rows)));
    for (size_t i = 0; i < replay->seal_count && !err; i++)
        err = catalog_install(store->catalog, &replay->seals[i], META_SEGMENT_DATA);
    store_unlock(store);
    free(replay->seals);
    replay->seals = NULL;
    return err;
}
