/* The state of the journal, which only this folder sees. */
#ifndef FS_JOURNAL_PRIVATE_H
#define FS_JOURNAL_PRIVATE_H

#include "fs/base/lock.h"
#include "fs/journal/copies.h"
#include "fs/members/table.h"

struct journal {
    struct members *members;

    /* Held by whoever appends, or changes the list of files, across their I/O. */
    struct mutex lock;
    bool appending;  /* The last file may take another record, on all of its holders. */
    uint32_t serial; /* The lower half of the number of the file that was started last. */

    /* The list changes under both locks, so either is enough to read it. This one is never held
     * across I/O, so that `status` does not wait for a disk. */
    struct mutex list_lock;
    struct journal_file *files; /* Oldest first. */
    size_t count;

    /* The list's totals, for those who take no lock. Each file counts once, not for each copy. */
    _Atomic uint64_t bytes, file_count;
};

#endif
