/* Writing a commit's record to the journal. It goes at the end of the last file if all of that
 * file's holders can take it, and otherwise starts a new file, on members that are chosen
 * afresh. */
#include "fs/journal/journal.h"

#include "fs/base/buf.h"
#include "fs/base/util.h"
#include "fs/format/record.h"
#include "fs/journal/list.h"
#include "fs/members/format.h"
#include "fs/members/io.h"
#include "fs/members/keys.h"
#include "fs/members/place.h"
#include "fs/members/space.h"
#include "fs/node/node.h"

#include <errno.h>

#define FILE_BYTES (4 * MIB) /* A file takes no more records once it is this long. */
#define APPEND_ATTEMPTS 12   /* For one record, before its commit fails. */

/* Write the record to all of the file's holders at once, and add those that fail to *failed. Of
 * several errors -ENOSPC wins, since it is the only one that callers tell apart. */
static int write_record(struct journal *journal, const struct journal_file *file,
                        struct slice record, uint64_t *failed)
{
    struct member_ref refs[STORE_MAX_NODES];
    struct node_io *ios[STORE_MAX_NODES];
    char name[NODE_NAME_BYTES];
    int err = 0;

    assert_held(&journal->lock);
    journal_name(file->number, name);
    FOR_EACH_BIT (slot, file->holders) {
        refs[slot] = member_get(journal->members, slot);
        struct node *node = refs[slot].node;

        /* A member that has been away meanwhile may lack the earlier records, so it fails too. */
        if (!node || refs[slot].attached > file->checked_at)
            ios[slot] = NULL;
        else if (journal->appending)
            ios[slot] = node_append(node, name, file->bytes, record);
        else
            ios[slot] = node_put(node, name, &record, 1);
    }
    FOR_EACH_BIT (slot, file->holders) {
        int result = member_finish(journal->members, refs[slot], ios[slot], MEMBER_WRITE);
        if (result) {
            *failed |= BIT(slot);
            if (err != -ENOSPC)
                err = result;
        }
    }
    return err;
}

/* Choose a number and holders for a new file, without writing anything. -EIO if it cannot have
 * enough holders outside `avoid`, or this epoch has no number left. */
static int start_file(struct journal *journal, uint64_t avoid, struct journal_file *file)
{
    uint64_t attaches = members_sets(journal->members).attaches, candidates;
    unsigned needed = list_copies_needed(journal, 0, &candidates);

    assert_held(&journal->lock);
    if (!needed || bit_count(candidates & ~avoid) < needed || journal->serial == UINT32_MAX)
        return -EIO;
    *file = (struct journal_file){
        .number = (uint64_t)members_epoch(journal->members).counter << 32 | ++journal->serial,
        .holders = place_journal(journal->members, candidates & ~avoid, needed),
        .checked_at = attaches,
    };
    /* Where a holder cannot append, as a bucket cannot, each record is a file of its own. */
    journal->appending = true;
    FOR_EACH_BIT (slot, file->holders) {
        struct node *node = member_get(journal->members, slot).node;
        if (!node || !node_traits(node).appends)
            journal->appending = false;
    }
    return 0;
}

/* Whether the next record may go at the end of the last file. */
static bool can_continue_last_file(struct journal *journal)
{
    uint64_t candidates;

    assert_held(&journal->lock);
    if (!journal->appending || !journal->count)
        return false;
    const struct journal_file *last = &journal->files[journal->count - 1];
    if (last->bytes >= min_u64(FILE_BYTES, space_limits(journal->members).journal_limit / 4))
        return false;
    if (list_holders_now(journal, last) != last->holders)
        return false;
    if (place_journal_should_move(journal->members, last->holders))
        return false;
    return list_copies_needed(journal, last->holders, &candidates) == 0;
}

/* The first record of a new file has failed, so the file is given up. Some holders may have it. */
static void discard_copies(struct journal *journal, const struct journal_file *file)
{
    char name[NODE_NAME_BYTES];

    journal_name(file->number, name);
    FOR_EACH_BIT (slot, file->holders)
        member_discard(journal->members, member_get(journal->members, slot), name);
}

int journal_append(struct journal *journal, uint64_t seq, struct writer *body, bool fresh)
{
    uint64_t avoid = 0; /* The members that have failed to take this record. */
    int err = -EIO;

    mutex_lock(&journal->lock);
    for (unsigned attempt = 0; err && attempt < APPEND_ATTEMPTS; attempt++) {
        if (members_too_many_silent(journal->members)) {
            err = -EIO;
            break;
        }
        struct journal_file file;
        bool new_file = fresh || !can_continue_last_file(journal);
        if (!new_file) {
            file = journal->files[journal->count - 1];
        } else if (start_file(journal, avoid, &file)) {
            if (!avoid || err == -ENOSPC)
                break;
            /* Too few are left without those that failed. Their fault may pass: try them again. */
            avoid = 0;
            continue;
        }
        struct slice record =
            record_wrap_with(members_key(journal->members), body, members_format(journal->members),
                             members_volume(journal->members), file.number, file.bytes);
        err = write_record(journal, &file, record, &avoid);
        buf_unref(record.buf);
        if (!err) {
            file.bytes += record.len;
            file.last_seq = seq;
            if (new_file)
                list_add(journal, file);
            else
                list_update(journal, file);
        } else {
            if (new_file)
                discard_copies(journal, &file);
            /* The copies may now end in different places, so nothing more goes in this file. */
            journal->appending = false;
        }
    }
    if (err)
        journal->appending = false;
    mutex_unlock(&journal->lock);
    if (err && err != -ENOSPC)
        return -EIO;
    return err;
}
