/* The journal's files on the nodes.
 *
 * 1. A file is a run of records, and is appended to on the same members from its start. When one of
 *    them fails, the record goes to a new file. So copies of a file differ only in where they end.
 * 2. A record is durable once r + 1 members have it, or all that work if those are fewer. */
#ifndef FS_JOURNAL_JOURNAL_H
#define FS_JOURNAL_JOURNAL_H

#include "fs/base/bytes.h"
#include "fs/format/record.h"
#include "fs/members/table.h"

struct journal;

struct journal *journal_new(struct members *members);
void journal_free(struct journal *journal);

/* These take no lock. */
uint64_t journal_bytes(const struct journal *journal);
uint64_t journal_file_count(const struct journal *journal);

/* Write a record, and return once it is durable; or -ENOSPC or -EIO. `body` is from record_begin.
 * With `fresh`, the record starts a new file. */
int journal_append(struct journal *journal, uint64_t seq, struct writer *body, bool fresh);

/* Describe the files that are complete, so that a later opening need not read them. */
void journal_write_index(struct journal *journal, struct writer *out);

/* What journal_load may pass over. */
struct journal_skip {
    struct reader index; /* From journal_write_index, in this history. It may be empty. */
    uint64_t before_seq; /* No record before this one is wanted. */
    uint64_t doubted;    /* The members that may be old copies. */
};

struct journal_reader {
    /* Called first, with the last record that has been passed over, or 0, and with about how many
     * bytes have been written since the index. */
    int (*begin)(void *arg, uint64_t skipped_seq, uint64_t bytes);
    int (*visit)(void *arg, const struct record *record);
    void *arg;
};

/* Find the files, and visit the records of this history in order. A record may come twice, or be
 * missing. *unreadable gets the members that could not tell what they hold. */
int journal_load(struct journal *journal, struct journal_skip skip, struct journal_reader reader,
                 uint64_t *unreadable);

struct journal_report {
    uint64_t read_bytes;
    bool needs_checkpoint; /* A file has no whole copy, so only a checkpoint can replace it. */
};

/* Copy files until each has enough holders, and add to *report. Returns 1 if it wrote anything.
 * journal_trim must not run meanwhile, or beside journal_verify: it could delete what is being
 * copied. checkpoint.h has wrappers that see to that. */
int journal_restore(struct journal *journal, struct journal_report *report);

/* The same for the last file only, while opening. Returns 0 if it has enough holders. */
int journal_restore_last(struct journal *journal, struct journal_report *report);

/* After a kill, a record can be read back that was never synced. Write the last file again, and
 * count only the members that took it as holders. */
void journal_rewrite_last(struct journal *journal);

/* Read every copy, and count only the sound ones as holders. */
void journal_verify(struct journal *journal);

/* How many files have too few holders, and the fewest that any has on members which have not
 * failed; STORE_MAX_NODES for no file. */
unsigned journal_short_files(struct journal *journal, unsigned *fewest);

/* Whether every file has all r + 1 copies on members that are up, and no fewer because few work.
 * This waits for an append that is under way. */
bool journal_has_all_copies(struct journal *journal);

/* How many copies of a new file would go to data members. */
unsigned journal_copies_on_data_members(struct journal *journal);

/* Forget the files that end before `seq`, and delete from the members whatever is not kept. */
void journal_trim(struct journal *journal, uint64_t seq, uint64_t slots);

#endif
