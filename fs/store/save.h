/* Keeping the volume file close behind the journal, and coping when its disk is full.
 *
 * A save goes into the spool (meta/spool.h), which the saver's thread then writes. The next save
 * waits for that, and fails for as long as the disk refuses it.
 *
 * Unless they say otherwise, these are called with the rows' lock held, which they lend to readers
 * while they wait for the disk. The saves give -EAGAIN, which has been logged, if the disk
 * refuses. */
#ifndef FS_STORE_SAVE_H
#define FS_STORE_SAVE_H

#include "fs/journal/journal.h"
#include "fs/members/table.h"
#include "fs/store/census.h"
#include "fs/store/rows.h"

struct saver;

/* These three need no lock. */
struct saver *saver_new(struct rows *rows, struct members *members, struct journal *journal,
                        struct census *census);
void saver_free(struct saver *saver);
void saver_want_save(struct saver *saver); /* A note has changed, such as the root. */

/* Unlocked. While there is no thread, each save writes its own spool. */
int saver_start_thread(struct saver *saver);
void saver_stop_thread(struct saver *saver);

/* Whether enough time has passed, or enough has changed, for a commit to save too. */
bool saver_is_due(struct saver *saver);

/* Whether the thread is writing a save; and whether changes should wait for that, to bound memory.
 * Its end is signalled as progress of the rows. */
bool saver_is_busy(struct saver *saver);
bool saver_holds_changes_back(struct saver *saver);

/* Whether the file lacks anything, or still holds an undo note that is no longer needed. False
 * while the last save is being written. */
bool saver_is_behind(struct saver *saver);

/* Save the rows, which end with record `seq`. That record is durable. */
int saver_save(struct saver *saver, uint64_t seq);

/* The same where it is not durable yet. Its changes are saved too, so that they can be undone. */
int saver_save_ahead(struct saver *saver, uint64_t seq, const uint8_t *changes, size_t len);

/* Wait until what has been saved is in the file, though not synced. */
int saver_finish(struct saver *saver);

/* What a saved file tells the next opening. */
enum save_mark {
    SAVE_IN_USE, /* Later records may follow. */
    SAVE_CLOSED, /* This epoch has no later record. */
};

/* saver_save, and sync the file. This is for opening and closing: readers would wait for it. */
int saver_save_synced(struct saver *saver, uint64_t seq, enum save_mark mark);

/* Set room aside on the volume file's disk; false if that is too full, or has refused its saves for
 * long. */
bool saver_take_ballast(struct saver *saver);

/* Whether a save has been refused, and the ballast has not been taken since. */
bool saver_disk_is_full(struct saver *saver);

/* Warn, once, if the file has been deleted or moved. */
void saver_notice_moved_file(struct saver *saver);

/* Whether the journal is known to be whole, so that an index of it may be saved. Needs no lock. */
void saver_trust_journal(struct saver *saver, bool trusted);

/* The last segment that an unfinished scrub has verified, or 0. It is saved with the file. */
uint64_t saver_scrub_cursor(struct saver *saver);
void saver_set_scrub_cursor(struct saver *saver, uint64_t segment);

/* Give an encrypted volume file the key slots and locations of the root as it is now. The second is
 * for the open one, is called locked, and logs a failure. Every save calls it. */
int saver_write_head(struct members *members, struct meta *meta);
void saver_update_head(struct saver *saver);

#endif
