/* Finding the copies of journal files, and taking each record from any copy that verifies. */
#ifndef FS_STORE_JOURNAL_COPIES_H
#define FS_STORE_JOURNAL_COPIES_H

#include "fs/store/volume.h"

struct journal_listing {
    uint64_t number, members;
    uint64_t bytes; /* Of the longest copy. */
};

/* The files on `members`, in order; the caller frees them. Returns the members that failed. */
uint64_t journal_list(struct store *store, uint64_t members, struct journal_listing **out,
                      size_t *count);

/* Read up to `bytes` of file->number from `members`, and fill in the rest of *file. The result,
 * which the caller unrefs, has the records that are kept, in their places, and zeros between.
 * Members that fail are added to *unreadable. */
struct slice journal_merge(struct store *store, uint64_t members, uint64_t bytes,
                           struct journal_file *file, uint64_t *unreadable, uint64_t *read_bytes);

#endif
