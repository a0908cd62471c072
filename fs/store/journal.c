#include "fs/store/journal.h"

#include "fs/base/log.h"
#include "fs/store/ballast.h"
#include "fs/store/journal_copies.h"
#include "fs/store/place.h"
#include "fs/store/shape.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define FILE_BYTES (4 * MIB) /* A file takes no more records once it is this long. */
#define APPEND_ATTEMPTS 12
#define RESTORE_RETRIES 4

/* With both locks held. */
static void recount_locked(struct store *store)
{
    struct journal *journal = &store->journal;
    uint64_t bytes = 0;

    for (unsigned id = 0; id < STORE_MAX_NODES; id++)
        store->members[id].journal_bytes = 0;
    for (size_t i = 0; i < journal->count; i++) {
        bytes += journal->files[i].bytes;
        FOR_EACH_BIT (id, journal->files[i].holders)
            store->members[id].journal_bytes += journal->files[i].bytes;
    }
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
static void keep_file(struct store *store, struct journal_file file, bool add)
{
    struct journal *journal = &store->journal;

    mutex_lock(&store->state);
    if (add) {
        journal->files = mem_resize(journal->files, journal->count + 1, sizeof file);
        journal->files[journal->count++] = file;
    } else if (find_file(journal, file.number)) {
        *find_file(journal, file.number) = file;
    }
    recount_locked(store);
    mutex_unlock(&store->state);
}

/* A draining member is about to go, so its copies do not count while others can take them. */
static uint64_t working(struct member_sets sets, unsigned copies)
{
    return bit_count(sets.usable) >= copies ? sets.usable : sets.working;
}

static uint64_t holders_now(struct store *store, const struct journal_file *file)
{
    mutex_lock(&store->state);
    uint64_t holders = file->holders & members_steady_locked(store, file->checked_at);
    mutex_unlock(&store->state);
    return holders;
}

/* How many more holders a file needs, and from which members. */
static unsigned shortfall(struct store *store, uint64_t holders, uint64_t *candidates)
{
    unsigned copies = shape_journal_copies(store);
    uint64_t members = working(members_sets(store), copies);

    *candidates = members & ~holders;
    return (unsigned)sub_or_0(min_u64(copies, bit_count(members)), bit_count(holders & members));
}

static int append_to(struct store *store, const struct journal_file *file, struct slice record,
                     uint64_t *failed)
{
    struct member_ref refs[STORE_MAX_NODES];
    struct node_io *ios[STORE_MAX_NODES];
    char name[NODE_NAME_BYTES];
    int err = 0;

    journal_name(file->number, name);
    FOR_EACH_BIT (id, file->holders) {
        struct node *node = (refs[id] = member_get(store, id)).node;
        if (!node || refs[id].attached > file->checked_at)
            ios[id] = NULL;
        else if (store->journal.appending)
            ios[id] = node_append(node, name, file->bytes, record);
        else
            ios[id] = node_put(node, name, &record, 1);
    }
    FOR_EACH_BIT (id, file->holders) {
        int result = member_finish(store, refs[id], ios[id], MEMBER_WRITE);
        if (result) {
            *failed |= BIT(id);
            err = err == -ENOSPC ? err : result;
        }
    }
    return err;
}

/* Where a holder cannot append, each record is a file of its own. */
static int start_file(struct store *store, uint64_t avoid, struct journal_file *file)
{
    struct journal *journal = &store->journal;
    uint64_t attaches = members_sets(store).attaches, candidates;
    unsigned needed = shortfall(store, 0, &candidates);

    if (!needed || bit_count(candidates & ~avoid) < needed || journal->serial == UINT32_MAX)
        return -EIO;
    *file = (struct journal_file){
        .number = (uint64_t)store->epoch.counter << 32 | ++journal->serial,
        .holders = place_journal(store, candidates & ~avoid, needed),
        .checked_at = attaches,
    };
    journal->appending = true;
    FOR_EACH_BIT (id, file->holders) {
        struct node *node = member_get(store, id).node;
        journal->appending &= node && node_traits(node).appends;
    }
    return 0;
}

static bool can_continue(struct store *store)
{
    struct journal *journal = &store->journal;
    uint64_t candidates;

    if (!journal->appending || !journal->count)
        return false;
    const struct journal_file *last = &journal->files[journal->count - 1];
    return last->bytes < min_u64(FILE_BYTES, store->journal_limit / 4) &&
           holders_now(store, last) == last->holders &&
           !ballast_journal_should_move(store, last->holders) &&
           !shortfall(store, last->holders, &candidates);
}

/* Whatever stays is deleted by a later trim. */
static void remove_copies(struct store *store, uint64_t number, uint64_t members)
{
    char name[NODE_NAME_BYTES];

    journal_name(number, name);
    FOR_EACH_BIT (id, members) {
        struct member_ref ref = member_get(store, id);
        if (ref.node)
            (void)member_finish(store, ref, node_remove(ref.node, name), MEMBER_READ);
    }
}

static void discard_copies(struct store *store, const struct journal_file *file)
{
    char name[NODE_NAME_BYTES];

    journal_name(file->number, name);
    FOR_EACH_BIT (id, file->holders)
        member_discard(store, member_get(store, id), name);
}

int journal_append(struct store *store, uint64_t seq, struct writer *body, bool fresh)
{
    struct journal *journal = &store->journal;
    uint64_t avoid = 0;
    int err = -EIO;

    mutex_lock(&journal->lock);
    for (unsigned attempt = 0; err && attempt < APPEND_ATTEMPTS; attempt++) {
        if (members_too_many_silent(store)) {
            err = -EIO;
            break;
        }
        struct journal_file file;
        bool add = fresh || !can_continue(store);
        if (!add) {
            file = journal->files[journal->count - 1];
        } else if (start_file(store, avoid, &file)) {
            if (!avoid || err == -ENOSPC)
                break;
            avoid = 0; /* They are needed, and the fault may pass. */
            continue;
        }
        struct slice record = record_wrap(body, store->volume, file.number, file.bytes);
        err = append_to(store, &file, record, &avoid);
        buf_unref(record.buf);
        if (!err) {
            file.bytes += record.len;
            file.last_seq = seq;
            keep_file(store, file, add);
        } else if (add) {
            discard_copies(store, &file);
        }
        journal->appending &= !err;
    }
    journal->appending &= !err;
    mutex_unlock(&journal->lock);
    return !err || err == -ENOSPC ? err : -EIO;
}

/* A record whose append failed on one holder was written again in a new file, but may have stayed
 * on the others. It is no part of the old file, whose other copies are whole without it. */
static void drop_repeat(struct store *store, const struct journal_listing *listed, uint64_t at)
{
    struct journal_file file = {.number = listed->number};

    if (at) {
        struct slice merged =
            journal_merge(store, listed->members, at, &file, &(uint64_t){0}, &(uint64_t){0});
        buf_unref(merged.buf);
    }
    mutex_lock(&store->journal.lock);
    mutex_lock(&store->state);
    store->journal.count -= !at;
    mutex_unlock(&store->state);
    if (!at || file.bytes == at)
        keep_file(store, file, false);
    mutex_unlock(&store->journal.lock);
}

int journal_load(struct store *store, int (*visit)(void *arg, const struct record *record),
                 void *arg, uint64_t *unreadable)
{
    struct journal_listing *listed;
    struct record last = {0};
    size_t count, last_in = 0;
    int err = 0;

    *unreadable = journal_list(store, members_sets(store).up, &listed, &count);
    for (size_t i = 0; i < count && !err; i++) {
        struct journal_file file = {.number = listed[i].number};
        struct slice merged = journal_merge(store, listed[i].members, listed[i].bytes, &file,
                                            unreadable, &(uint64_t){0});
        struct record record;
        for (size_t at = 0; at < merged.len && !err;) {
            bool found = !record_decode(merged.buf->data + at, merged.len - at, &record);
            at += found ? record.padded_len : BLOCK_BYTES;
            if (!found)
                continue;
            if (record.seq == last.seq && last_in != i)
                drop_repeat(store, &listed[last_in], last.offset);
            last = record;
            last_in = i;
            err = visit(arg, &record);
        }
        buf_unref(merged.buf);
        mutex_lock(&store->journal.lock);
        if (file.bytes)
            keep_file(store, file, true);
        mutex_unlock(&store->journal.lock);
    }
    free(listed);
    return err;
}

/* A known holder is enough, unless its copy turns out to be bad. */
static struct slice read_file(struct store *store, struct journal_file *file, bool verify,
                              uint64_t *read_bytes)
{
    uint64_t holders = file->holders, ignored = 0;
    struct journal_file found = {.number = file->number};

    if (holders && !verify) {
        struct slice merged =
            journal_merge(store, holders & -holders, file->bytes, &found, &ignored, read_bytes);
        if (found.bytes == file->bytes && found.holders)
            return merged;
        buf_unref(merged.buf);
    }
    struct slice merged =
        journal_merge(store, members_sets(store).up, file->bytes, &found, &ignored, read_bytes);
    file->holders = found.bytes == file->bytes ? found.holders : 0;
    if (found.bytes < file->bytes || found.has_holes)
        merged.len = 0;
    return merged;
}

static int restore_file(struct store *store, struct journal_file *file, bool verify,
                        uint64_t *read_bytes)
{
    uint64_t attaches = members_sets(store).attaches, candidates, failed = 0;
    unsigned retries = 0;
    char name[NODE_NAME_BYTES];
    int err = 0, wrote = 0;

    file->holders = holders_now(store, file);
    file->checked_at = attaches;
    struct slice merged = read_file(store, file, verify, read_bytes);
    journal_name(file->number, name);
    for (unsigned needed; !verify && (needed = shortfall(store, file->holders, &candidates));) {
        /* They are needed: either the fault passes, or it makes them faulty. */
        if (!(candidates & ~failed) && err != -ENOSPC && retries++ < RESTORE_RETRIES)
            failed = 0;
        uint64_t targets = place_journal(store, candidates & ~failed, needed);
        if (!merged.len || !targets) {
            store->checkpoint_wanted |= !merged.len; /* Only a checkpoint can replace it. */
            wrote = err == -ENOSPC ? err : -EIO;
            break;
        }
        uint64_t done = members_put(store, targets, name, merged, &err);
        failed |= targets & ~done;
        file->holders |= done;
        wrote = 1;
    }
    buf_unref(merged.buf);
    return wrote;
}

/* Take the first file after `after` that needs work, and stop appending to it. */
static bool next_to_restore(struct store *store, uint64_t after, uint64_t until, bool verify,
                            struct journal_file *out)
{
    struct journal *journal = &store->journal;
    uint64_t candidates;
    bool found = false;

    mutex_lock(&journal->lock);
    for (size_t i = 0; i < journal->count && !found; i++) {
        *out = journal->files[i];
        found = out->number > after && out->number <= until &&
                (verify || shortfall(store, holders_now(store, out), &candidates));
        if (found && i == journal->count - 1)
            journal->appending = false;
    }
    mutex_unlock(&journal->lock);
    return found;
}

static int go_through(struct store *store, bool verify, uint64_t *read_bytes)
{
    struct journal *journal = &store->journal;
    struct journal_file file = {0};
    int result = 0;

    /* A trim must not delete a file while it is being copied. */
    mutex_lock(&store->checkpoint_lock);
    mutex_lock(&store->state);
    uint64_t until = journal->count ? journal->files[journal->count - 1].number : 0;
    mutex_unlock(&store->state);
    while (next_to_restore(store, file.number, until, verify, &file)) {
        int wrote = restore_file(store, &file, verify, read_bytes);
        if (result >= 0 && wrote)
            result = wrote;
        mutex_lock(&journal->lock);
        keep_file(store, file, false);
        mutex_unlock(&journal->lock);
    }
    mutex_unlock(&store->checkpoint_lock);
    return result;
}

int journal_restore(struct store *store, uint64_t *read_bytes)
{
    return go_through(store, false, read_bytes);
}

int journal_restore_last(struct store *store)
{
    struct journal *journal = &store->journal;
    struct journal_file file;

    mutex_lock(&journal->lock);
    uint64_t last = journal->count ? journal->files[journal->count - 1].number : 0;
    mutex_unlock(&journal->lock);
    if (!last || !next_to_restore(store, last - 1, last, false, &file))
        return 0;

    int wrote = restore_file(store, &file, false, &(uint64_t){0});
    mutex_lock(&journal->lock);
    keep_file(store, file, false);
    mutex_unlock(&journal->lock);
    return wrote < 0 ? wrote : 0;
}

void journal_rewrite_last(struct store *store)
{
    struct journal *journal = &store->journal;
    char name[NODE_NAME_BYTES];
    int err = 0;

    mutex_lock(&journal->lock);
    if (journal->count) {
        struct journal_file file = journal->files[journal->count - 1];
        struct slice merged = read_file(store, &file, false, &(uint64_t){0});
        journal_name(file.number, name);
        file.holders = merged.len ? members_put(store, file.holders, name, merged, &err) : 0;
        buf_unref(merged.buf);
        keep_file(store, file, false);
    }
    mutex_unlock(&journal->lock);
}

void journal_verify(struct store *store)
{
    go_through(store, true, &(uint64_t){0});
}

unsigned journal_short_files(struct store *store, unsigned *fewest)
{
    unsigned copies = shape_journal_copies(store), short_files = 0;

    *fewest = STORE_MAX_NODES;
    mutex_lock(&store->state);
    struct member_sets sets = members_sets_locked(store);
    uint64_t members = working(sets, copies), trusted = ~(sets.unverified | sets.distrusted);
    for (size_t i = 0; i < store->journal.count; i++) {
        const struct journal_file *file = &store->journal.files[i];
        uint64_t holders = file->holders & members_steady_locked(store, file->checked_at);
        short_files += bit_count(holders & members) < min_u64(copies, bit_count(members));
        *fewest = (unsigned)min_u64(*fewest, bit_count(holders & trusted));
    }
    mutex_unlock(&store->state);
    return short_files;
}

void journal_trim(struct store *store, uint64_t seq, uint64_t members)
{
    struct journal *journal = &store->journal;
    struct journal_listing *listed;
    size_t count, kept = 0;

    (void)journal_list(store, members, &listed, &count); /* The rest wait for the next trim. */
    mutex_lock(&journal->lock);
    mutex_lock(&store->state);
    for (size_t i = 0; i < journal->count; i++)
        if (journal->files[i].last_seq >= seq)
            journal->files[kept++] = journal->files[i];
    journal->count = kept;
    recount_locked(store);
    mutex_unlock(&store->state);

    /* A file that was being started when it was listed is either kept by now, or was given up. */
    for (size_t i = 0; i < count; i++)
        if (find_file(journal, listed[i].number))
            listed[i].members = 0;
    mutex_unlock(&journal->lock);
    for (size_t i = 0; i < count; i++)
        remove_copies(store, listed[i].number, listed[i].members);
    free(listed);
}
