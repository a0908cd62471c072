/* The list in memory of the journal's files, and the rule for how many holders each needs. */
#ifndef FS_JOURNAL_LIST_H
#define FS_JOURNAL_LIST_H

#include "fs/journal/private.h"

/* The caller of these holds the journal's `lock`. Those that change the list take `list_lock`. */
struct journal_file *list_find(struct journal *journal, uint64_t number); /* Or NULL. */
void list_add(struct journal *journal, struct journal_file file);
void list_drop_last(struct journal *journal);
void list_drop_before(struct journal *journal, uint64_t seq); /* The files that end before it. */

/* Replace the entry that has the file's number, if there is one. */
void list_update(struct journal *journal, struct journal_file file);

/* The members whose copies count towards the `copies` that a file needs. */
uint64_t list_eligible_members(struct member_sets sets, unsigned copies);

/* The holders that have stayed up since the file was checked. One that has been away may have come
 * back without its copy. */
uint64_t list_holders_now(struct journal *journal, const struct journal_file *file);

/* How many more holders a file needs. *candidates gets the members that could become one. */
unsigned list_copies_needed(struct journal *journal, uint64_t holders, uint64_t *candidates);

#endif
