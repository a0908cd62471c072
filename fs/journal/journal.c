/* Making the journal's state, and reporting its size and safety. Nothing here asks a node. The
 * rest of journal.h is in append.c, index.c, load.c, restore.c and trim.c. */
#include "fs/journal/journal.h"

#include "fs/base/util.h"
#include "fs/format/shape.h"
#include "fs/journal/list.h"
#include "fs/members/place.h"
#include "fs/members/table.h"

#include <stdlib.h>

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

unsigned journal_short_files(struct journal *journal, unsigned *fewest)
{
    unsigned copies = members_journal_copies(journal->members), short_files = 0;

    *fewest = STORE_MAX_NODES;
    mutex_lock(&journal->list_lock);
    struct member_sets sets = members_sets(journal->members);
    uint64_t slots = list_eligible_members(sets, copies),
             trusted = ~(sets.unverified | sets.distrusted | sets.bypassed);
    for (size_t i = 0; i < journal->count; i++) {
        const struct journal_file *file = &journal->files[i];
        uint64_t holders = list_holders_now(journal, file);
        if (bit_count(holders & slots) < min_u64(copies, bit_count(slots)))
            short_files++;
        *fewest = (unsigned)min_u64(*fewest, bit_count(holders & trusted));
    }
    mutex_unlock(&journal->list_lock);
    return short_files;
}

bool journal_has_all_copies(struct journal *journal)
{
    unsigned copies = members_journal_copies(journal->members);
    bool all = true;

    mutex_lock(&journal->lock);
    uint64_t slots = members_sets(journal->members).takes_records;
    for (size_t i = 0; i < journal->count; i++)
        if (bit_count(list_holders_now(journal, &journal->files[i]) & slots) < copies)
            all = false;
    mutex_unlock(&journal->lock);
    return all;
}

unsigned journal_copies_on_data_members(struct journal *journal)
{
    unsigned copies = members_journal_copies(journal->members);
    struct member_sets sets = members_sets(journal->members);
    uint64_t holders = place_journal(journal->members, list_eligible_members(sets, copies), copies);

    return bit_count(holders & sets.data);
}
