/* Every change to the list of files is made here, so that the totals always follow it. */
#include "fs/journal/list.h"

#include "fs/base/util.h"
#include "fs/format/shape.h"
#include "fs/members/space.h"
#include "fs/members/table.h"

#include <assert.h>

/* Bring the totals up to date, and tell the members how much of the journal each holds. */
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

struct journal_file *list_find(struct journal *journal, uint64_t number)
{
    assert_held(&journal->lock);
    for (size_t i = journal->count; i-- > 0;)
        if (journal->files[i].number == number)
            return &journal->files[i];
    return NULL;
}

void list_add(struct journal *journal, struct journal_file file)
{
    assert_held(&journal->lock);
    mutex_lock(&journal->list_lock);
    journal->files = mem_resize(journal->files, journal->count + 1, sizeof file);
    journal->files[journal->count++] = file;
    recount_locked(journal);
    mutex_unlock(&journal->list_lock);
}

void list_update(struct journal *journal, struct journal_file file)
{
    assert_held(&journal->lock);
    mutex_lock(&journal->list_lock);
    struct journal_file *entry = list_find(journal, file.number);
    if (entry)
        *entry = file;
    recount_locked(journal);
    mutex_unlock(&journal->list_lock);
}

void list_drop_last(struct journal *journal)
{
    assert_held(&journal->lock);
    assert(journal->count > 0);
    mutex_lock(&journal->list_lock);
    journal->count--;
    recount_locked(journal);
    mutex_unlock(&journal->list_lock);
}

void list_drop_before(struct journal *journal, uint64_t seq)
{
    size_t kept = 0;

    assert_held(&journal->lock);
    mutex_lock(&journal->list_lock);
    for (size_t i = 0; i < journal->count; i++)
        if (journal->files[i].last_seq >= seq)
            journal->files[kept++] = journal->files[i];
    journal->count = kept;
    recount_locked(journal);
    mutex_unlock(&journal->list_lock);
}

/* A draining member is about to go, so its copies do not count while others can take them. */
uint64_t list_eligible_members(struct member_sets sets, unsigned copies)
{
    uint64_t staying = sets.takes_records & ~sets.draining;

    return bit_count(staying) >= copies ? staying : sets.takes_records;
}

uint64_t list_holders_now(struct journal *journal, const struct journal_file *file)
{
    return file->holders & members_steady(journal->members, file->checked_at);
}

/* With fewer eligible members than copies, a copy on each of them is enough. */
unsigned list_copies_needed(struct journal *journal, uint64_t holders, uint64_t *candidates)
{
    unsigned copies = members_journal_copies(journal->members);
    uint64_t slots = list_eligible_members(members_sets(journal->members), copies);

    *candidates = slots & ~holders;
    return (unsigned)sub_or_0(min_u64(copies, bit_count(slots)), bit_count(holders & slots));
}
