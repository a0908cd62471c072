#include "fs/journal/journal.h"

#include "fs/base/buf.h"
#include "fs/base/bytes.h"
#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/format/record.h"
#include "fs/format/shape.h"
#include "fs/journal/copies.h"
#include "fs/members/io.h"
#include "fs/members/place.h"
#include "fs/members/space.h"
#include "fs/members/table.h"
#include "fs/node/node.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define FILE_BYTES (4 * MIB) /* A file takes no more records once it is this long. */
#define APPEND_ATTEMPTS 12
#define RESTORE_RETRIES 4

struct journal {
    struct members *members;

    /* Held by whoever appends, or changes the list of files, across their I/O. */
    struct mutex lock;
    bool appending; /* To the last file, on all of its holders. */
    uint32_t serial;

    /* The list changes under both locks, so that it can be read without waiting for a disk. */
    struct mutex list_lock;
    struct journal_file *files; /* Oldest first. */
    size_t count;

    _Atomic uint64_t bytes, file_count;
};

struct journal *journal_new(struct members *members)
{
    struct journal *journal = mem_zalloc(1, sizeof *journal);

    journal->members = members;
    mutex_init(&journal->lock, LOCK_JOURNAL);
    mutex_init(&journal->list_lock, LOCK_JOURNAL_LIST);
    return journal;
}

void journal_free(struct journal *journal)
{
    free(journal->files);
    free(journal);
}

uint64_t journal_bytes(const struct journal *journal)
{
    return journal->bytes;
}

uint64_t journal_file_count(const struct journal *journal)
{
    return journal->file_count;
}

static void recount_locked(struct journal *journal)
{
    uint64_t bytes = 0, held_bytes[STORE_MAX_NODES] = {0};

    assert_held(&journal->lock);
    assert_held(&journal->list_lock);
    for (size_t i = 0; i < journal->count; i++) {
        bytes += journal->files[i].bytes;
        FOR_EACH_BIT (slot, journal->files[i].holders)
            held_bytes[slot] += journal->files[i].bytes;
    }
    space_set_journal_bytes(journal->members, held_bytes);
    journal->bytes = bytes;
    journal->file_count = journal->count;
}

static struct journal_file *find_file(struct journal *journal, uint64_t number)
{
    for (size_t i = journal->count; i-- > 0;)
        if (journal->files[i].number == number)
            return &journal->files[i];
    return NULL;
}

/* With the journal's lock held. */
static void keep_file(struct journal *journal, struct journal_file file, bool add)
{
    mutex_lock(&journal->list_lock);
    if (add) {
        journal->files = mem_resize(journal->files, journal->count + 1, sizeof file);
        journal->files[journal->count++] = file;
    } else if (find_file(journal, file.number)) {
        *find_file(journal, file.number) = file;
    }
    recount_locked(journal);
    mutex_unlock(&journal->list_lock);
}

/* A draining member is about to go, so its copies do not count while others can take them. */
static uint64_t working(struct member_sets sets, unsigned copies)
{
    return bit_count(sets.usable) >= copies ? sets.usable : sets.working;
}

static uint64_t holders_now(struct journal *journal, const struct journal_file *file)
{
    return file->holders & members_steady(journal->members, file->checked_at);
}

/* How many more holders a file needs, and from which members. */
static unsigned shortfall(struct journal *journal, uint64_t holders, uint64_t *candidates)
{
    unsigned copies = members_journal_copies(journal->members);
    uint64_t slots = working(members_sets(journal->members), copies);

    *candidates = slots & ~holders;
    return (unsigned)sub_or_0(min_u64(copies, bit_count(slots)), bit_count(holders & slots));
}

static int append_to(struct journal *journal, const struct journal_file *file, struct slice record,
                     uint64_t *failed)
{
    struct member_ref refs[STORE_MAX_NODES];
    struct node_io *ios[STORE_MAX_NODES];
    char name[NODE_NAME_BYTES];
    int err = 0;

    journal_name(file->number, name);
    FOR_EACH_BIT (slot, file->holders) {
        struct node *node = (refs[slot] = member_get(journal->members, slot)).node;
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
            err = err == -ENOSPC ? err : result;
        }
    }
    return err;
}

/* Where a holder cannot append, each record is a file of its own. */
static int start_file(struct journal *journal, uint64_t avoid, struct journal_file *file)
{
    uint64_t attaches = members_sets(journal->members).attaches, candidates;
    unsigned needed = shortfall(journal, 0, &candidates);

    if (!needed || bit_count(candidates & ~avoid) < needed || journal->serial == UINT32_MAX)
        return -EIO;
    *file = (struct journal_file){
        .number = (uint64_t)members_epoch(journal->members).counter << 32 | ++journal->serial,
        .holders = place_journal(journal->members, candidates & ~avoid, needed),
        .checked_at = attaches,
    };
    journal->appending = true;
    FOR_EACH_BIT (slot, file->holders) {
        struct node *node = member_get(journal->members, slot).node;
        journal->appending &= node && node_traits(node).appends;
    }
    return 0;
}

static bool can_continue(struct journal *journal)
{
    uint64_t candidates;

    if (!journal->appending || !journal->count)
        return false;
    const struct journal_file *last = &journal->files[journal->count - 1];
    return last->bytes < min_u64(FILE_BYTES, space_limits(journal->members).journal_limit / 4) &&
           holders_now(journal, last) == last->holders &&
           !place_journal_should_move(journal->members, last->holders) &&
           !shortfall(journal, last->holders, &candidates);
}

/* Whatever stays is deleted by a later trim. */
static void remove_copies(struct journal *journal, uint64_t number, uint64_t slots)
{
    char name[NODE_NAME_BYTES];

    journal_name(number, name);
    FOR_EACH_BIT (slot, slots) {
        struct member_ref ref = member_get(journal->members, slot);
        if (ref.node)
            (void)member_finish(journal->members, ref, node_remove(ref.node, name), MEMBER_READ);
    }
}

static void discard_copies(struct journal *journal, const struct journal_file *file)
{
    char name[NODE_NAME_BYTES];

    journal_name(file->number, name);
    FOR_EACH_BIT (slot, file->holders)
        member_discard(journal->members, member_get(journal->members, slot), name);
}

int journal_append(struct journal *journal, uint64_t seq, struct writer *body, bool fresh)
{
    uint64_t avoid = 0;
    int err = -EIO;

    mutex_lock(&journal->lock);
    for (unsigned attempt = 0; err && attempt < APPEND_ATTEMPTS; attempt++) {
        if (members_too_many_silent(journal->members)) {
            err = -EIO;
            break;
        }
        struct journal_file file;
        bool add = fresh || !can_continue(journal);
        if (!add) {
            file = journal->files[journal->count - 1];
        } else if (start_file(journal, avoid, &file)) {
            if (!avoid || err == -ENOSPC)
                break;
            avoid = 0; /* They are needed, and the fault may pass. */
            continue;
        }
        struct slice record =
            record_wrap(body, members_volume(journal->members), file.number, file.bytes);
        err = append_to(journal, &file, record, &avoid);
        buf_unref(record.buf);
        if (!err) {
            file.bytes += record.len;
            file.last_seq = seq;
            keep_file(journal, file, add);
        } else if (add) {
            discard_copies(journal, &file);
        }
        journal->appending &= !err;
    }
    journal->appending &= !err;
    mutex_unlock(&journal->lock);
    return !err || err == -ENOSPC ? err : -EIO;
}

/* A record whose append failed on one holder was written again in a new file, but may have stayed
 * on the others. It is no part of the old file, whose other copies are whole without it. */
static void drop_repeat(struct journal *journal, const struct journal_listing *listed, uint64_t at)
{
    struct journal_file file = {.number = listed->number};

    if (at) {
        struct slice merged = copies_merge(journal->members, listed->slots, at, &file,
                                           &(uint64_t){0}, &(uint64_t){0});
        buf_unref(merged.buf);
    }
    mutex_lock(&journal->lock);
    mutex_lock(&journal->list_lock);
    journal->count -= !at;
    mutex_unlock(&journal->list_lock);
    if (!at || file.bytes == at)
        keep_file(journal, file, false);
    mutex_unlock(&journal->lock);
}

int journal_load(struct journal *journal, int (*visit)(void *arg, const struct record *record),
                 void *arg, uint64_t *unreadable)
{
    struct journal_listing *listed;
    struct record last = {0};
    size_t count, last_in = 0;
    int err = 0;

    *unreadable = copies_list(journal->members, members_sets(journal->members).up, &listed, &count);
    for (size_t i = 0; i < count && !err; i++) {
        struct journal_file file = {.number = listed[i].number};
        struct slice merged = copies_merge(journal->members, listed[i].slots, listed[i].bytes,
                                           &file, unreadable, &(uint64_t){0});
        struct record record;
        for (size_t at = 0; at < merged.len && !err;) {
            bool found = !record_decode(merged.buf->data + at, merged.len - at, &record);
            at += found ? record.padded_len : BLOCK_BYTES;
            if (!found)
                continue;
            if (record.seq == last.seq && last_in != i)
                drop_repeat(journal, &listed[last_in], last.offset);
            last = record;
            last_in = i;
            err = visit(arg, &record);
        }
        buf_unref(merged.buf);
        mutex_lock(&journal->lock);
        if (file.bytes)
            keep_file(journal, file, true);
        mutex_unlock(&journal->lock);
    }
    free(listed);
    return err;
}

/* A known holder is enough, unless its copy turns out to be bad. */
static struct slice read_file(struct journal *journal, struct journal_file *file, bool verify,
                              uint64_t *read_bytes)
{
    uint64_t holders = file->holders, ignored = 0;
    struct journal_file found = {.number = file->number};

    if (holders && !verify) {
        struct slice merged = copies_merge(journal->members, holders & -holders, file->bytes,
                                           &found, &ignored, read_bytes);
        if (found.bytes == file->bytes && found.holders)
            return merged;
        buf_unref(merged.buf);
    }
    struct slice merged = copies_merge(journal->members, members_sets(journal->members).up,
                                       file->bytes, &found, &ignored, read_bytes);
    file->holders = found.bytes == file->bytes ? found.holders : 0;
    if (found.bytes < file->bytes || found.has_holes)
        merged.len = 0;
    return merged;
}

static int restore_file(struct journal *journal, struct journal_file *file, bool verify,
                        struct journal_report *report)
{
    uint64_t attaches = members_sets(journal->members).attaches, candidates, failed = 0;
    unsigned retries = 0;
    char name[NODE_NAME_BYTES];
    int err = 0, wrote = 0;

    file->holders = holders_now(journal, file);
    file->checked_at = attaches;
    struct slice merged = read_file(journal, file, verify, &report->read_bytes);
    journal_name(file->number, name);
    for (unsigned needed; !verify && (needed = shortfall(journal, file->holders, &candidates));) {
        /* They are needed: either the fault passes, or it makes them faulty. */
        if (!(candidates & ~failed) && err != -ENOSPC && retries++ < RESTORE_RETRIES)
            failed = 0;
        uint64_t targets = place_journal(journal->members, candidates & ~failed, needed);
        if (!merged.len || !targets) {
            if (!merged.len)
                report->needs_checkpoint = true;
            wrote = err == -ENOSPC ? err : -EIO;
            break;
        }
        uint64_t done = members_put(journal->members, targets, name, merged, &err);
        failed |= targets & ~done;
        file->holders |= done;
        wrote = 1;
    }
    buf_unref(merged.buf);
    return wrote;
}

/* Take the first file after `after` that needs work, and stop appending to it. */
static bool next_to_restore(struct journal *journal, uint64_t after, uint64_t until, bool verify,
                            struct journal_file *out)
{
    uint64_t candidates;
    bool found = false;

    mutex_lock(&journal->lock);
    for (size_t i = 0; i < journal->count && !found; i++) {
        *out = journal->files[i];
        found = out->number > after && out->number <= until &&
                (verify || shortfall(journal, holders_now(journal, out), &candidates));
        if (found && i == journal->count - 1)
            journal->appending = false;
    }
    mutex_unlock(&journal->lock);
    return found;
}

static int go_through(struct journal *journal, bool verify, struct journal_report *report)
{
    struct journal_file file = {0};
    int result = 0;

    mutex_lock(&journal->list_lock);
    uint64_t until = journal->count ? journal->files[journal->count - 1].number : 0;
    mutex_unlock(&journal->list_lock);
    while (next_to_restore(journal, file.number, until, verify, &file)) {
        int wrote = restore_file(journal, &file, verify, report);
        if (result >= 0 && wrote)
            result = wrote;
        mutex_lock(&journal->lock);
        keep_file(journal, file, false);
        mutex_unlock(&journal->lock);
    }
    return result;
}

int journal_restore(struct journal *journal, struct journal_report *report)
{
    return go_through(journal, false, report);
}

int journal_restore_last(struct journal *journal, struct journal_report *report)
{
    struct journal_file file;

    mutex_lock(&journal->lock);
    uint64_t last = journal->count ? journal->files[journal->count - 1].number : 0;
    mutex_unlock(&journal->lock);
    if (!last || !next_to_restore(journal, last - 1, last, false, &file))
        return 0;

    int wrote = restore_file(journal, &file, false, report);
    mutex_lock(&journal->lock);
    keep_file(journal, file, false);
    mutex_unlock(&journal->lock);
    return wrote < 0 ? wrote : 0;
}

void journal_rewrite_last(struct journal *journal)
{
    char name[NODE_NAME_BYTES];
    int err = 0;

    mutex_lock(&journal->lock);
    if (journal->count) {
        struct journal_file file = journal->files[journal->count - 1];
        struct slice merged = read_file(journal, &file, false, &(uint64_t){0});
        journal_name(file.number, name);
        file.holders =
            merged.len ? members_put(journal->members, file.holders, name, merged, &err) : 0;
        buf_unref(merged.buf);
        keep_file(journal, file, false);
    }
    mutex_unlock(&journal->lock);
}

void journal_verify(struct journal *journal)
{
    go_through(journal, true, &(struct journal_report){0});
}

unsigned journal_short_files(struct journal *journal, unsigned *fewest)
{
    unsigned copies = members_journal_copies(journal->members), short_files = 0;

    *fewest = STORE_MAX_NODES;
    mutex_lock(&journal->list_lock);
    struct member_sets sets = members_sets(journal->members);
    uint64_t slots = working(sets, copies), trusted = ~(sets.unverified | sets.distrusted);
    for (size_t i = 0; i < journal->count; i++) {
        const struct journal_file *file = &journal->files[i];
        uint64_t holders = holders_now(journal, file);
        short_files += bit_count(holders & slots) < min_u64(copies, bit_count(slots));
        *fewest = (unsigned)min_u64(*fewest, bit_count(holders & trusted));
    }
    mutex_unlock(&journal->list_lock);
    return short_files;
}

void journal_trim(struct journal *journal, uint64_t seq, uint64_t slots)
{
    struct journal_listing *listed;
    size_t count, kept = 0;

    (void)copies_list(journal->members, slots, &listed,
                      &count); /* The rest wait for the next trim. */
    mutex_lock(&journal->lock);
    mutex_lock(&journal->list_lock);
    for (size_t i = 0; i < journal->count; i++)
        if (journal->files[i].last_seq >= seq)
            journal->files[kept++] = journal->files[i];
    journal->count = kept;
    recount_locked(journal);
    mutex_unlock(&journal->list_lock);

    /* A file that was being started when it was listed is either kept by now, or was given up. */
    for (size_t i = 0; i < count; i++)
        if (find_file(journal, listed[i].number))
            listed[i].slots = 0;
    mutex_unlock(&journal->lock);
    for (size_t i = 0; i < count; i++)
        remove_copies(journal, listed[i].number, listed[i].slots);
    free(listed);
}
