/* Taking complete journal files into the list on the word of an index, without reading them. */
#ifndef FS_JOURNAL_INDEX_H
#define FS_JOURNAL_INDEX_H

#include "fs/journal/journal.h"
#include "fs/journal/private.h"

/* Returns how many of the first entries of `listed` have been dealt with, and sets *skipped_seq to
 * their last record. If anything is in doubt, both are 0 and the list is left empty. */
size_t index_take_files(struct journal *journal, struct journal_skip skip,
                        const struct journal_listing *listed, size_t count, uint64_t *skipped_seq);

/* The number of the last file that the index has, or 0. */
uint64_t index_last_number(struct reader index);

#endif
