/* The steps of a put. The numbers are those of the rules in private.h. */
#include "fs/node/dir/draft.h"

#include "fs/base/rng.h"
#include "fs/node/dir/check.h"
#include "fs/node/dir/file.h"
#include "fs/node/dir/ledger.h"
#include "fs/node/dir/owner.h"
#include "fs/node/dir/tree.h"
#include "fs/node/turns.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static void note_result(struct draft *draft, int err, const char *step)
{
    if (!err || draft->err)
        return;
    draft->err = err;
    draft->step = step;
}

static const char *leaf_of(const struct draft *draft)
{
    const char *slash = strrchr(draft->name, '/');

    return slash ? slash + 1 : draft->name;
}

/* (1) Renaming costs a second commit of the filesystem's own journal, so a new name goes without.
 */
static int create_file(struct dir *dir, struct draft *draft, enum put_kind kind)
{
    const char *leaf;

    if (kind != PUT_REPLACING) {
        draft->parent = dir_create_object(dir, draft->name, &draft->file);
        return draft->parent < 0 ? draft->parent : 0;
    }
    draft->parent = dir_open_parent(dir, draft->name, PARENTS_MADE, &leaf);
    if (draft->parent < 0)
        return draft->parent;
    snprintf(draft->temporary, sizeof draft->temporary, DIR_TEMPORARY "%016" PRIx64, rng_u64());
    return open_file_new(dir->root, draft->temporary, NEW_FILE, &draft->file);
}

/* Write the first `bytes` of the parts from the start of the file, in the pieces that background
 * work is let move at a time. This uses those parts up. */
static int write_in_pieces(struct open_file *file, struct request *request, struct iovec *parts,
                           uint64_t bytes)
{
    int err = 0;

    for (uint64_t offset = 0; offset < bytes && !err;) {
        uint64_t piece = turns_next_piece(request, bytes - offset), spanned = 0;
        unsigned count = 0;

        /* A file that grows piece by piece would be scattered. The writes meet any real failure. */
        if (offset == 0 && piece < bytes)
            (void)sys_allocate(file->fd, bytes);

        while (spanned < piece)
            spanned += parts[count++].iov_len;
        struct iovec *last = &parts[count - 1];
        size_t beyond = spanned - piece;
        struct iovec rest = {(uint8_t *)last->iov_base + last->iov_len - beyond, beyond};

        last->iov_len -= beyond;
        err = file_write_all(file, parts, count, offset);
        *last = rest;
        parts = beyond > 0 ? last : last + 1;
        offset += piece;
    }
    return err;
}

/* Direct up to the first part that is not aligned, and through the page cache from there. */
static int write_parts(struct open_file *file, struct request *request)
{
    struct iovec *parts = mem_zalloc(request->part_count, sizeof *parts);
    unsigned aligned = 0;
    uint64_t aligned_bytes = 0;

    for (unsigned i = 0; i < request->part_count; i++) {
        struct slice part = request->parts[i];

        parts[i] = (struct iovec){slice_data(part), part.len};
        if (aligned == i && (part.offset | part.len) % BUF_ALIGN == 0) {
            aligned++;
            aligned_bytes += part.len;
        }
    }

    int err = write_in_pieces(file, request, parts, aligned_bytes);
    if (!err && aligned < request->part_count)
        err = file_stop_direct(file);
    if (!err)
        err = file_write_all(file, parts + aligned, request->part_count - aligned, aligned_bytes);
    free(parts);
    return err;
}

struct draft *draft_write(struct dir *dir, struct request *request)
{
    struct draft *draft = mem_zalloc(1, sizeof *draft);

    memcpy(draft->name, request->name, sizeof draft->name);
    draft->bytes = request->bytes;

    int err = create_file(dir, draft, request->put_kind);
    if (!err)
        err = sys_stat(draft->parent, "", &draft->parent_stat);
    if (!err)
        err = dir_give_to_owner(dir, draft->file->fd);
    note_result(draft, err, "create");
    if (!err)
        note_result(draft, write_parts(draft->file, request), "write");
    return draft;
}

/* On a filesystem with a journal, the first sync commits what all of the files need. */
void drafts_sync_bytes(struct request *request, struct draft *const *drafts, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        struct draft *draft = drafts[i];

        if (draft->err)
            continue;
        request_progress(request);
        note_result(draft, sys_sync(draft->file->fd), "sync"); /* (1) */
        if (!draft->err && !draft->file->direct)
            sys_uncache(draft->file->fd, 0, 0);
    }
}

static void rename_into_place(struct dir *dir, struct draft *draft)
{
    struct ledger_change change = ledger_begin_change(dir->ledger, draft->name, draft->parent);
    int err = sys_rename(dir->root, draft->temporary, draft->parent, leaf_of(draft));

    ledger_end_change(dir->ledger, change, err ? LEDGER_FAILED : LEDGER_MADE);
    dir_drop_cached_files(dir, draft->name);
    note_result(draft, err, "store");
}

/* Whether a draft before drafts[index] has had the same directory synced. */
static bool parent_was_synced(struct draft *const *drafts, size_t index)
{
    for (size_t i = 0; i < index; i++)
        if (!drafts[i]->err && same_file(&drafts[i]->parent_stat, &drafts[index]->parent_stat))
            return true;
    return false;
}

/* (2) A second sync would prove nothing after a failure, so that counts for all in the directory.
 */
static void sync_parent(struct draft *const *drafts, size_t count, size_t index)
{
    int err = dir_sync_entries(drafts[index]->parent);

    for (size_t i = index; i < count; i++)
        if (same_file(&drafts[i]->parent_stat, &drafts[index]->parent_stat))
            note_result(drafts[i], err, "store");
}

void drafts_sync_names(struct dir *dir, struct request *request, struct draft *const *drafts,
                       size_t count)
{
    for (size_t i = 0; i < count; i++) {
        request_progress(request);
        if (!drafts[i]->err && drafts[i]->temporary[0])
            rename_into_place(dir, drafts[i]);
    }
    for (size_t i = 0; i < count; i++) {
        request_progress(request);
        if (!drafts[i]->err && !parent_was_synced(drafts, i))
            sync_parent(drafts, count, i);
    }
    for (size_t i = 0; i < count; i++) {
        struct draft *draft = drafts[i];

        if (!draft->err) /* (3) */
            note_result(draft, dir_find_file(dir, draft->name, draft->file),
                        "find what was written to");
    }
}

/* If this fails too, the next sweep takes a temporary, and an inventory a shard. */
static void remove_file(struct dir *dir, const struct draft *draft)
{
    if (draft->temporary[0])
        (void)sys_unlink(dir->root, draft->temporary);
    else if (draft->parent >= 0)
        (void)sys_unlink(draft->parent, leaf_of(draft));
}

int draft_conclude(struct dir *dir, struct request *request, struct draft *draft)
{
    int err = draft->err ? dir_fail(dir, request, draft->err, draft->step)
                         : dir_check_labelled(dir, request); /* (3) */

    if (err) {
        ledger_note_failed(dir->ledger, draft->name);
        remove_file(dir, draft);
    } else {
        ledger_note_durable(dir->ledger, draft->name, draft->bytes);
    }
    draft_free(dir, draft);
    return err;
}

void draft_free(struct dir *dir, struct draft *draft)
{
    open_file_unref(draft->file);
    dir_close_parent(dir, draft->parent);
    free(draft);
}
