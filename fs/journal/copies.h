/* Finding the copies of journal files, and taking each record from any copy that verifies. */
#ifndef FS_JOURNAL_COPIES_H
#define FS_JOURNAL_COPIES_H

#include "fs/base/buf.h"
#include "fs/members/table.h"

struct journal_file {
    uint64_t number;     /* See journal_name. */
    uint64_t last_seq;   /* The number of its last record. */
    uint64_t bytes;      /* Where that record ends. A copy may be longer. */
    uint64_t holders;    /* The members known to have all of it... */
    uint64_t checked_at; /* ...as of this count of attaches. */
    bool has_holes;      /* A record in it is damaged on every copy that was read. */
};

/* A file as the members' listings show it, before any of it is read. */
struct journal_listing {
    uint64_t number;
    uint64_t slots; /* The members that have a copy, whole or not. */
    uint64_t bytes; /* Of the longest copy. */
    uint64_t shortest_bytes;
};

/* The files on `slots`, in order; the caller frees them. Returns the members that failed. */
uint64_t copies_list(struct members *members, uint64_t slots, struct journal_listing **out,
                     size_t *count);

/* Read up to `bytes` of file->number from `slots`, and fill in the rest of *file. The result,
 * which the caller unrefs, has the records that are kept, in their places, and zeros between.
 * Members that fail are added to *unreadable. */
struct slice copies_merge(struct members *members, uint64_t slots, uint64_t bytes,
                          struct journal_file *file, uint64_t *unreadable, uint64_t *read_bytes);

#endif
