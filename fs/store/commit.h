/* Making changes durable. commit.c has the steps and the invariants. */
#ifndef FS_STORE_COMMIT_H
#define FS_STORE_COMMIT_H

#include "fs/journal/journal.h"
#include "fs/members/table.h"
#include "fs/store/rows.h"
#include "fs/store/save.h"
#include "fs/store/unsealed.h"
#include "meta/image.h"

struct committer;

struct committer *commit_new(struct rows *rows, struct members *members, struct journal *journal,
                             struct unsealed_set *unsealed, struct saver *saver);

/* A record that is not durable yet is forgotten. */
void commit_free(struct committer *committer);

/* After replay: the rows end with record `seq`, which is durable. */
void commit_start_after(struct committer *committer, uint64_t seq);

struct commit_state {
    uint64_t cut_seq, durable_seq; /* The last record that was cut, and the last that is durable. */
    bool has_cut;                  /* One is cut, and not durable yet. */
    int err;                       /* Of the last commit. */
};

/* Locked. */
struct commit_state commit_state(struct committer *committer);

/* As store_commit. */
int commit_run(struct committer *committer);

/* Commit so that no segment needs an earlier record, with the record at the start of a journal
 * file, and freeze an image of the rows as of that record. */
int commit_for_checkpoint(struct committer *committer, uint64_t *seq, struct meta_image **image);

/* What the timer does: commit, and once all is quiet, save the volume file. */
int commit_tick(struct committer *committer);

#define COMMIT_WAITS 1

/* The same, but where a stream will soon have filled and synced its segments by itself, this only
 * makes the cut, and returns COMMIT_WAITS. It should then be called again shortly. Any other commit
 * finishes that cut at once. No change that is not durable is from before `since_ms`. */
int commit_tick_patiently(struct committer *committer, uint64_t since_ms);

/* Locked, with nothing dirty and no cut. Save the volume file and sync it. -EAGAIN, which has been
 * logged, if its disk refuses. */
int commit_save_synced(struct committer *committer, enum save_mark mark);

#endif
