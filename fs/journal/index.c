/* A large volume's journal runs to gigabytes between two checkpoints, and an opening needs only its
 * end. So the volume file keeps an index of the files that take no more records. A copy of one then
 * counts as a shard does: it was written there, and is listed with its length.
 *
 *     u64 the checkpoint's record, then for each file: u64 number, last record, bytes, holders */
#include "fs/journal/index.h"

#include "fs/base/buf.h"
#include "fs/base/util.h"
#include "fs/journal/copies.h"
#include "fs/journal/list.h"

#include <stdlib.h>

#define ENTRY_BYTES 32

void journal_write_index(struct journal *journal, struct writer *out)
{
    mutex_lock(&journal->list_lock);
    /* The list is trimmed only after the root has moved on, so it reaches back this far. */
    write_uint(out, members_checkpoint_seq(journal->members), 8);
    for (size_t i = 0; i + 1 < journal->count; i++) {
        const struct journal_file *file = &journal->files[i];

        write_uint(out, file->number, 8);
        write_uint(out, file->last_seq, 8);
        write_uint(out, file->bytes, 8);
        write_uint(out, file->holders, 8);
    }
    mutex_unlock(&journal->list_lock);
}

uint64_t index_last_number(struct reader index)
{
    return index.left > ENTRY_BYTES ? bytes_load(index.data + index.left - ENTRY_BYTES, 8) : 0;
}

struct indexed {
    struct journal_file *files; /* Those that are not wanted, oldest first. */
    size_t count;
    size_t listed_end; /* Past the last of them in the listing. */
};

/* Find the files in the listing. A member that lacks a copy is away, has lost files, or is an old
 * copy itself, so its other copies would have to be read. Returns false if the index is of no use.
 */
static bool match_listing(struct journal *journal, struct journal_skip skip,
                          const struct journal_listing *listed, size_t count, struct indexed *out)
{
    uint64_t checkpoint_seq = members_checkpoint_seq(journal->members), doubted = skip.doubted;
    uint64_t attaches = members_sets(journal->members).attaches, holders = 0;
    size_t at = 0;

    if (read_uint(&skip.index, 8) > checkpoint_seq || skip.index.bad)
        return false;
    while (skip.index.left) {
        struct journal_file file = {.checked_at = attaches};

        file.number = read_uint(&skip.index, 8);
        file.last_seq = read_uint(&skip.index, 8);
        file.bytes = read_uint(&skip.index, 8);
        file.holders = read_uint(&skip.index, 8);
        if (skip.index.bad)
            return false;
        if (file.last_seq >= skip.before_seq)
            break;
        if (file.last_seq < checkpoint_seq)
            continue;

        while (at < count && listed[at].number < file.number)
            at++;
        if (at == count || listed[at].number != file.number ||
            listed[at].shortest_bytes < file.bytes)
            return false;
        doubted |= file.holders & ~listed[at].slots;
        file.holders &= listed[at].slots;
        holders |= file.holders;
        out->files = mem_grow(out->files, out->count, sizeof file);
        out->files[out->count++] = file;
        out->listed_end = ++at;
    }
    return out->count > 0 && !(holders & doubted);
}

/* A copy of a node that was taken while a file was being appended to has zeros in place of that
 * file's last records, and so the right length. Only each member's newest file can be such a one.
 */
static bool check_newest_copies(struct journal *journal, struct indexed *indexed)
{
    uint64_t checked = 0;

    for (size_t i = indexed->count; i-- > 0;) {
        struct journal_file *file = &indexed->files[i], found = {.number = file->number};
        uint64_t unreadable = 0, read_bytes = 0;

        if (!file->holders)
            return false;
        if (!(file->holders & ~checked))
            continue;
        struct slice merged = copies_merge(journal->members, file->holders, file->bytes, &found,
                                           &unreadable, &read_bytes);
        buf_unref(merged.buf);
        if (found.bytes != file->bytes || found.holders != file->holders)
            return false;
        checked |= file->holders;
    }
    return true;
}

size_t index_take_files(struct journal *journal, struct journal_skip skip,
                        const struct journal_listing *listed, size_t count, uint64_t *skipped_seq)
{
    struct indexed indexed = {0};

    *skipped_seq = 0;
    bool usable = match_listing(journal, skip, listed, count, &indexed) &&
                  check_newest_copies(journal, &indexed);
    mutex_lock(&journal->lock);
    for (size_t i = 0; usable && i < indexed.count; i++) {
        list_add(journal, indexed.files[i]);
        *skipped_seq = indexed.files[i].last_seq;
    }
    mutex_unlock(&journal->lock);
    free(indexed.files);
    return usable ? indexed.listed_end : 0;
}
