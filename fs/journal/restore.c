/* Keeping enough copies of the journal's files, after a holder has gone or its copy has turned out
 * to be bad. Restoring and verifying work on a copy of a file's entry, and do their I/O without the
 * journal's lock, so that commits go on meanwhile. */
#include "fs/journal/journal.h"

#include "fs/base/buf.h"
#include "fs/base/util.h"
#include "fs/format/record.h"
#include "fs/journal/copies.h"
#include "fs/journal/list.h"
#include "fs/members/io.h"
#include "fs/members/place.h"
#include "fs/node/node.h"

#include <errno.h>

#define RESTORE_RETRIES 4 /* How often members that failed to take a file are tried again. */

enum job {
    JOB_RESTORE, /* Copy the files that have too few holders. */
    JOB_VERIFY,  /* Read every copy of every file, and write nothing. */
};

/* Put the file together from the copies on all members that are up, and set its holders to those
 * that have all of it. The result is empty if a record is lost. The caller unrefs it. */
static struct slice read_all_copies(struct journal *journal, struct journal_file *file,
                                    uint64_t *read_bytes)
{
    struct journal_file found = {.number = file->number};
    uint64_t unreadable = 0;

    struct slice merged = copies_merge(journal->members, members_sets(journal->members).up,
                                       file->bytes, &found, &unreadable, read_bytes);
    file->holders = found.bytes == file->bytes ? found.holders : 0;
    if (found.bytes < file->bytes || found.has_holes)
        merged.len = 0;
    return merged;
}

/* The same, but one known holder is read first, and is enough unless its copy is bad. */
static struct slice read_file(struct journal *journal, struct journal_file *file,
                              uint64_t *read_bytes)
{
    if (file->holders) {
        struct journal_file found = {.number = file->number};
        uint64_t unreadable = 0;

        struct slice merged = copies_merge(journal->members, BIT(lowest_bit(file->holders)),
                                           file->bytes, &found, &unreadable, read_bytes);
        if (found.bytes == file->bytes && found.holders)
            return merged;
        buf_unref(merged.buf);
    }
    return read_all_copies(journal, file, read_bytes);
}

/* Write `content`, which is empty if the file could not be read whole, to more members until the
 * file has enough holders. Returns 1 if that took a write, 0 if not, or -ENOSPC or -EIO. */
static int add_holders(struct journal *journal, struct journal_file *file, struct slice content,
                       struct journal_report *report)
{
    uint64_t candidates, failed = 0;
    unsigned retries = 0;
    char name[NODE_NAME_BYTES];
    int err = 0, result = 0;

    journal_name(file->number, name);
    for (;;) {
        unsigned needed = list_copies_needed(journal, file->holders, &candidates);
        if (!needed)
            return result;

        /* Every candidate has failed. Try them again: either the fault passes, or it makes them
         * faulty, and then they are no longer asked for. */
        if (!(candidates & ~failed) && err != -ENOSPC && retries < RESTORE_RETRIES) {
            retries++;
            failed = 0;
        }
        uint64_t targets = place_journal(journal->members, candidates & ~failed, needed);
        if (!content.len)
            report->needs_checkpoint = true;
        if (!content.len || !targets)
            return err == -ENOSPC ? err : -EIO;

        uint64_t done = members_put(journal->members, targets, name, content, &err);
        failed |= targets & ~done;
        file->holders |= done;
        result = 1;
    }
}

/* Do the job for one file, and put what was learnt in the list. Returns as add_holders does. */
static int work_on_file(struct journal *journal, struct journal_file file, enum job job,
                        struct journal_report *report)
{
    /* Taken first, so that a member which comes back during the work is not counted as checked. */
    uint64_t attaches = members_sets(journal->members).attaches;
    struct slice content;
    int result = 0;

    file.holders = list_holders_now(journal, &file);
    file.checked_at = attaches;
    if (job == JOB_VERIFY) {
        content = read_all_copies(journal, &file, &report->read_bytes);
    } else {
        content = read_file(journal, &file, &report->read_bytes);
        result = add_holders(journal, &file, content, report);
    }
    buf_unref(content.buf);

    mutex_lock(&journal->lock);
    list_update(journal, file);
    mutex_unlock(&journal->lock);
    return result;
}

/* Copy out the first file that needs the job, of those numbered above `after` and up to `until`. If
 * it is the last file, appending to it stops: a record added during the work would be missed. */
static bool take_next_file(struct journal *journal, uint64_t after, uint64_t until, enum job job,
                           struct journal_file *out)
{
    uint64_t candidates;
    bool found = false;

    mutex_lock(&journal->lock);
    for (size_t i = 0; i < journal->count && !found; i++) {
        const struct journal_file *file = &journal->files[i];
        if (file->number <= after || file->number > until)
            continue;
        if (job == JOB_RESTORE &&
            !list_copies_needed(journal, list_holders_now(journal, file), &candidates))
            continue;
        *out = *file;
        found = true;
        if (i == journal->count - 1)
            journal->appending = false;
    }
    mutex_unlock(&journal->lock);
    return found;
}

/* Files that are started meanwhile are left out, or a busy volume would never let this end. A file
 * that fails does not hold up the others. Returns the first error, or else 1 if it wrote. */
static int work_on_all_files(struct journal *journal, enum job job, struct journal_report *report)
{
    struct journal_file file = {0};
    int result = 0;

    mutex_lock(&journal->list_lock);
    uint64_t until = journal->count ? journal->files[journal->count - 1].number : 0;
    mutex_unlock(&journal->list_lock);
    while (take_next_file(journal, file.number, until, job, &file)) {
        int file_result = work_on_file(journal, file, job, report);
        if (result >= 0 && file_result != 0)
            result = file_result;
    }
    return result;
}

int journal_restore(struct journal *journal, struct journal_report *report)
{
    return work_on_all_files(journal, JOB_RESTORE, report);
}

int journal_restore_last(struct journal *journal, struct journal_report *report)
{
    struct journal_file file;

    mutex_lock(&journal->lock);
    uint64_t last = journal->count ? journal->files[journal->count - 1].number : 0;
    mutex_unlock(&journal->lock);
    if (!last || !take_next_file(journal, last - 1, last, JOB_RESTORE, &file))
        return 0;

    int result = work_on_file(journal, file, JOB_RESTORE, report);
    return result < 0 ? result : 0;
}

void journal_rewrite_last(struct journal *journal)
{
    char name[NODE_NAME_BYTES];
    int err = 0;

    mutex_lock(&journal->lock);
    if (journal->count) {
        struct journal_file file = journal->files[journal->count - 1];
        struct slice merged = read_file(journal, &file, &(uint64_t){0});
        journal_name(file.number, name);
        if (merged.len)
            file.holders = members_put(journal->members, file.holders, name, merged, &err);
        else
            file.holders = 0;
        buf_unref(merged.buf);
        list_update(journal, file);
    }
    mutex_unlock(&journal->lock);
}

void journal_verify(struct journal *journal)
{
    work_on_all_files(journal, JOB_VERIFY, &(struct journal_report){0});
}
