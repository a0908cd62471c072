/* Reading the journal from the members while a volume is opened. This hands each record to the
 * caller for replay, and builds the list of files as it goes. */
#include "fs/journal/index.h"
#include "fs/journal/journal.h"

#include "fs/base/buf.h"
#include "fs/format/layout.h"
#include "fs/format/record.h"
#include "fs/journal/copies.h"
#include "fs/journal/list.h"
#include "fs/members/keys.h"

#include <stdlib.h>

/* The record at offset `at` of the last file in the list has come again, in a later file. Its
 * append had failed on one holder, so it was written again, but it stayed on the others. Cut it off
 * the old file, so that a copy which lacks only this record counts as whole. */
static void drop_repeat(struct journal *journal, const struct journal_listing *listed, uint64_t at)
{
    struct journal_file file = {.number = listed->number};
    uint64_t unreadable = 0, read_bytes = 0;

    if (at == 0) {
        /* It was the file's only record. */
        mutex_lock(&journal->lock);
        list_drop_last(journal);
        mutex_unlock(&journal->lock);
        return;
    }

    /* Read the copies again, up to that record, to learn who has all that comes before it. */
    struct slice merged =
        copies_merge(journal->members, listed->slots, at, &file, &unreadable, &read_bytes);
    buf_unref(merged.buf);
    mutex_lock(&journal->lock);
    if (file.bytes == at)
        list_update(journal, file);
    mutex_unlock(&journal->lock);
}

int journal_load(struct journal *journal, struct journal_skip skip, struct journal_reader reader,
                 uint64_t *unreadable)
{
    struct journal_listing *listed;
    size_t count;
    struct record last = {0}; /* The record that was visited last, */
    size_t last_in = 0;       /* and the index of its file in `listed`. */
    uint64_t read_bytes = 0, new_bytes = 0, skipped_seq;

    *unreadable = copies_list(journal->members, members_sets(journal->members).up, &listed, &count);
    size_t first = index_take_files(journal, skip, listed, count, &skipped_seq);
    for (size_t i = first; i < count; i++)
        if (listed[i].number > index_last_number(skip.index))
            new_bytes += listed[i].bytes;
    int err = reader.begin(reader.arg, skipped_seq, new_bytes);

    for (size_t i = first; i < count && !err; i++) {
        struct journal_file file = {.number = listed[i].number};
        struct slice merged = copies_merge(journal->members, listed[i].slots, listed[i].bytes,
                                           &file, unreadable, &read_bytes);
        struct record record;
        size_t at = 0;
        while (at < merged.len && !err) {
            uint8_t *plain;

            if (record_decode_with(members_key(journal->members), merged.buf->data + at,
                                   merged.len - at, &record, &plain)) {
                at += BLOCK_BYTES; /* A hole. The next record starts on some later block. */
                continue;
            }
            at += record.padded_len;
            if (record.seq == last.seq && last_in != i)
                drop_repeat(journal, &listed[last_in], last.offset);
            last = record;
            last_in = i;
            err = reader.visit(reader.arg, &record);
            free(plain);
        }
        buf_unref(merged.buf);
        mutex_lock(&journal->lock);
        if (file.bytes)
            list_add(journal, file);
        mutex_unlock(&journal->lock);
    }
    free(listed);
    return err;
}
