/* Deleting the journal files that a checkpoint has made needless. The members are listed for this,
 * so files that were given up, or left by an earlier run, go as well. */
#include "fs/journal/journal.h"

#include "fs/base/util.h"
#include "fs/format/record.h"
#include "fs/journal/copies.h"
#include "fs/journal/list.h"
#include "fs/members/io.h"
#include "fs/node/node.h"

#include <stdlib.h>

/* A failure is ignored: a later trim lists the copy again, and deletes it then. */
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

void journal_trim(struct journal *journal, uint64_t seq, uint64_t slots)
{
    struct journal_listing *listed;
    size_t count;

    /* A member that cannot be listed keeps its files until the next trim. */
    (void)copies_list(journal->members, slots, &listed, &count);
    mutex_lock(&journal->lock);
    list_drop_before(journal, seq);

    /* The listing may have seen a file that an append was just starting. That append has ended,
     * since we have the lock, so the file is either in the list by now or was given up. */
    for (size_t i = 0; i < count; i++)
        if (list_find(journal, listed[i].number))
            listed[i].slots = 0;
    mutex_unlock(&journal->lock);

    for (size_t i = 0; i < count; i++)
        remove_copies(journal, listed[i].number, listed[i].slots);
    free(listed);
}
