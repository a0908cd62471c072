/* Checkpoints: an image of the rows, stored in segments, in place of the journal before it.
 *
 * 1. The image's segments, and the rows that name them, are durable before a root names them.
 * 2. The old image and journal go only once a root that does without them is confirmed. */
#ifndef FS_STORE_CHECKPOINT_H
#define FS_STORE_CHECKPOINT_H

#include "fs/journal/journal.h"
#include "fs/members/table.h"
#include "fs/segment/segment.h"
#include "fs/store/catalog.h"
#include "fs/store/commit.h"
#include "fs/store/rows.h"
#include "meta/meta.h"

struct checkpointer;

struct checkpointer *checkpoint_new(struct rows *rows, struct members *members,
                                    struct segment_io *segments, struct journal *journal,
                                    struct catalog *catalog, struct committer *committer,
                                    bool assume_slow);
void checkpoint_free(struct checkpointer *checkpointer);

/* These four take no lock. The next checkpoint that succeeds clears both flags. */
void checkpoint_want(struct checkpointer *checkpointer);
bool checkpoint_is_wanted(const struct checkpointer *checkpointer);
void checkpoint_note_broken_journal(struct checkpointer *checkpointer);
bool checkpoint_journal_is_broken(const struct checkpointer *checkpointer);

/* journal_restore and journal_verify, with sweeps kept out. Adds what was read to *read_bytes. */
int checkpoint_restore_journal(struct checkpointer *checkpointer, uint64_t *read_bytes);
void checkpoint_verify_journal(struct checkpointer *checkpointer);

/* Commit, write an image of the rows as of that record, have the root name it, and sweep. */
int checkpoint_take(struct checkpointer *checkpointer);

/* Whether the volume file is so large that a checkpoint takes more than a moment. */
bool checkpoint_is_slow(struct checkpointer *checkpointer);

/* Between these two, a slow checkpoint gives up with -ECANCELED, and the journal is kept. The first
 * returns once a running one has stopped reading the rows. Pairs of them may overlap. */
void checkpoint_hold_off(struct checkpointer *checkpointer);
void checkpoint_allow(struct checkpointer *checkpointer);

/* Whether the journal has outgrown its limit, or something else calls for a checkpoint. */
bool checkpoint_due(struct checkpointer *checkpointer);

/* Delete the images that the confirmed root does without, and from `slots` the journal files
 * that it no longer needs. Does nothing while the root is unconfirmed. */
int checkpoint_sweep(struct checkpointer *checkpointer, uint64_t slots);

/* While opening: fill a new volume file from the root's checkpoint, if it has one. */
int checkpoint_load(struct checkpointer *checkpointer, struct meta *meta);

#endif
