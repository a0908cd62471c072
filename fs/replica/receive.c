/* The course of a receive:
 *
 * 1. Refuse the stream, if it does not fit this volume. Undo another that is unfinished.
 * 2. Take the hidden snapshot of meta/receiving.h. With `force`, restore the stream's base.
 * 3. Apply the items. Each commit on the way records how far that has come.
 * 4. Check the inodes that have changed, and only then take the snapshot. */
#include "fs/replica/receive.h"

#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/token.h"
#include "fs/members/format.h"
#include "fs/replica/apply.h"
#include "fs/replica/item.h"
#include "fs/snapshots/find.h"
#include "fs/store/parts.h"
#include "fs/store/restore.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct reception {
    struct item_reader reader;
};

/* What is to be done before the first item. */
struct plan {
    struct meta_receiving unfinished;
    bool resumes;
    uint64_t view_to_restore; /* Or 0. */
};

static void log_stream_failure(const struct stream_in *in)
{
    if (in->err == STREAM_CUT)
        log_error("the stream ends too soon: see why its sender has stopped");
    else if (in->err == STREAM_DAMAGED)
        log_error("the stream is damaged, or has more after its end");
    else if (in->err == STREAM_FOREIGN)
        log_error("that is no stream: give the output of piggyfs send, as it was written");
    else if (in->err == STREAM_NEWER)
        log_error("the stream is of a newer version than this piggyfs: install a later release");
    else if (in->err == STREAM_INVALID)
        log_error("the stream is invalid: %s", in->why);
    else
        log_errno(in->err, "cannot read the stream");
}

int receive_open(struct stream_source source, struct reception **out)
{
    struct reception *reception = mem_zalloc(1, sizeof *reception);

    item_reader_open(&reception->reader, source);
    int err = reception->reader.in.err;
    if (err) {
        log_stream_failure(&reception->reader.in);
        receive_close(reception);
    } else {
        *out = reception;
    }
    return err;
}

void receive_close(struct reception *reception)
{
    if (reception)
        stream_in_close(&reception->reader.in);
    free(reception);
}

const char *receive_snapshot_name(const struct reception *reception)
{
    return reception->reader.header.snapshot.name;
}

static int check_is_new(struct store *store, struct meta *meta,
                        const struct meta_snapshot *snapshot)
{
    struct meta_snapshot other;

    int err = meta_snapshot_with_id(meta, snapshot->id, &other);
    if (!err)
        return log_fail(-EEXIST, "%s has that snapshot already, as %s", store_path(store),
                        other.name);
    if (err == -ENOENT)
        err = meta_snapshot_named(meta, snapshot->name, &other);
    if (!err)
        return log_fail(-EEXIST, "%s has another snapshot named %s: delete that first",
                        store_path(store), other.name);
    return err == -ENOENT ? 0 : err;
}

/* Whether the stream is the unfinished one, and leaves out nothing that has not come. */
static bool continues(const struct meta_receiving *unfinished,
                      const struct meta_stream_place *start)
{
    const struct meta_stream_place *reached = &unfinished->place;

    if (!unfinished->undo_view || memcmp(reached->id, start->id, sizeof start->id) != 0 ||
        memcmp(reached->from_id, start->from_id, sizeof start->from_id) != 0)
        return false;
    return start->ino < reached->ino ||
           (start->ino == reached->ino && start->offset <= reached->offset);
}

static int refuse_name(void *arg, const char *name, const struct meta_inode *inode, uint64_t cookie)
{
    (void)name;
    (void)inode;
    (void)cookie;
    return log_fail(
        -ENOTEMPTY,
        "a full stream needs an empty tree, and %s holds files: send with --from, or use a "
        "new volume",
        store_path(arg));
}

static int plan_from_base(struct store *store, struct meta *meta, const uint8_t *id, bool force,
                          struct plan *plan)
{
    struct meta_snapshot base;
    bool equal = false;

    int err = meta_snapshot_with_id(meta, id, &base);
    if (err == -ENOENT)
        return log_fail(
            err,
            "%s lacks the snapshot that the stream begins from: send with --from one that "
            "both volumes have",
            store_path(store));
    if (!err)
        err = meta_snapshot_equals_tree(meta, base.number, &equal);
    if (err || equal)
        return err;
    if (!force)
        return log_fail(-ENOTEMPTY,
                        "%s has changed since snapshot %s: give --force to restore that first",
                        store_path(store), base.name);
    plan->view_to_restore = meta_snapshot_view(&base);
    return 0;
}

/* A tree that is half received is judged as it will be once that is undone. */
static int make_plan(struct store *store, struct meta *meta, const struct item_header *header,
                     bool force, struct plan *plan)
{
    *plan = (struct plan){0};
    int err = check_is_new(store, meta, &header->snapshot);
    if (!err)
        err = meta_receiving_get(meta, &plan->unfinished);
    if (err)
        return err;

    plan->resumes = continues(&plan->unfinished, &header->start);
    if (plan->resumes)
        return 0;
    if (header->start.ino)
        return log_fail(
            -ESTALE,
            "the stream resumes a receive that %s does not have, or has not got as far: see "
            "piggyfs status for its token, or send without --resume",
            store_path(store));
    if (!item_header_is_full(header))
        return plan_from_base(store, meta, header->start.from_id, force, plan);
    return meta_dirents(meta, meta_ino_in(plan->unfinished.undo_view, META_ROOT_INO), 0,
                        refuse_name, store);
}

static int check(struct store *store, const struct reception *reception, bool force,
                 struct plan *plan)
{
    int err = members_need_format2(store_parts(store).members, "receiving");
    if (err)
        return err;

    struct meta *meta = store_lock_to_read(store);
    return snapshots_unlock(store, make_plan(store, meta, &reception->reader.header, force, plan));
}

int receive_check(struct store *store, const struct reception *reception, bool force)
{
    struct plan plan;

    return check(store, reception, force, &plan);
}

static int begin(struct store *store, const struct item_header *header, const struct plan *plan)
{
    struct meta *meta;
    int err = 0;

    if (plan->unfinished.undo_view) {
        log_info("%s: undoing a receive that was not finished", store_path(store));
        err = restore_run(store, plan->unfinished.undo_view);
    }
    if (!err)
        err = snapshots_begin_change(store, STORE_SHRINK, &meta);
    if (err)
        return err;

    /* The aim goes with the row, or a stream could be resumed onto a tree that was never restored.
     */
    store_pin_all(store);
    err = meta_receiving_begin(meta, &header->start);
    if (!err && plan->view_to_restore)
        err = meta_restore_begin(meta, plan->view_to_restore);
    err = snapshots_unlock(store, err);
    return err || !plan->view_to_restore ? err : restore_run(store, plan->view_to_restore);
}

static int finish(struct store *store, struct item_header *header, uint64_t undo_view)
{
    struct meta *meta;

    int err = apply_check_tree(store, undo_view);
    if (!err)
        err = store_commit_patiently(store); /* Bytes that cannot be stored get into no snapshot. */
    if (!err)
        err = store_begin_patiently(store, STORE_SHRINK, 0, &meta);
    if (err)
        return err;
    store_pin_all(store);
    err = meta_inode_raise_limit(meta, header->ino_limit);
    if (!err)
        err = meta_receiving_end(meta, &header->snapshot);
    err = snapshots_unlock(store, err);
    return err ? err : store_commit_patiently(store);
}

static int get_unfinished(struct store *store, struct meta_receiving *out)
{
    return snapshots_unlock(store, meta_receiving_get(store_lock_to_read(store), out));
}

/* Say what is left of a receive that has failed. */
static void tidy_up(struct store *store, int cause)
{
    struct meta_receiving unfinished;
    char token[TOKEN_BYTES];

    if (get_unfinished(store, &unfinished) || !unfinished.undo_view)
        return;
    if (cause == STREAM_INVALID) {
        if (restore_run(store, unfinished.undo_view) == 0)
            log_info("%s is as it was", store_path(store));
        else
            log_error("%s keeps a part of the stream until it is next mounted", store_path(store));
    } else if (store_commit_patiently(store) == 0) {
        token_write(&unfinished.place, token);
        log_info("no snapshot has been made, and a mount undoes the part that has come. To go on "
                 "instead, send with --resume %s",
                 token);
    }
}

int receive_run(struct store *store, struct reception *reception, bool force)
{
    struct item_reader *reader = &reception->reader;
    struct meta_receiving unfinished;
    struct plan plan;

    int err = check(store, reception, force, &plan);
    if (err)
        return err;
    if (!store_writable(store))
        return log_fail(-EROFS, "%s cannot be written: see piggyfs status", store_path(store));

    err = plan.resumes ? 0 : begin(store, &reader->header, &plan);
    if (!err)
        err = get_unfinished(store, &unfinished);
    if (!err)
        err = apply_items(store, reader);
    if (!err)
        err = finish(store, &reader->header, unfinished.undo_view);
    if (!err)
        return 0;

    if (err == reader->in.err)
        log_stream_failure(&reader->in);
    else if (err != STREAM_INVALID)
        log_errno(err, "cannot receive into %s", store_path(store));
    tidy_up(store, err);
    return err;
}
