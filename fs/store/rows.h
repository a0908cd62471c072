/* The volume file's rows, and the lock that guards them.
 *
 * The same lock guards the parts above that must change together with the rows: the catalog, the
 * unsealed segments, the saver and the committer. Whatever is changed in one hold of it is atomic
 * across a crash. No node is waited for under it.
 *
 * Nor do readers wait for the volume file's disk, or for a long cut. The holder *lends* them the
 * lock for that time: whoever only reads may take it, and all others wait as if it were held. */
#ifndef FS_STORE_ROWS_H
#define FS_STORE_ROWS_H

#include "meta/meta.h"

struct rows;

/* There is no database until rows_replace_meta. `path` outlives the rows. */
struct rows *rows_new(const char *path);
void rows_free(struct rows *rows);
const char *rows_path(const struct rows *rows);

struct meta *rows_lock(struct rows *rows);

/* For one who changes no row and no segment, and neither waits nor lends before rows_unlock. */
struct meta *rows_lock_to_read(struct rows *rows);
bool rows_locked_to_read(const struct rows *rows); /* Locked, in either way. */

/* Locked to read. Go on as if by rows_lock, unless the lock is only lent. */
bool rows_try_upgrade(struct rows *rows);

/* Locked. Between these two the caller touches nothing that the lock guards. Afterwards all is as
 * it was, except that a reader may have seen the volume file fail. */
void rows_lend(struct rows *rows);
void rows_take_back(struct rows *rows);

/* Whoever may have closed a segment calls unsealed_unlock instead, which also starts its seal. */
void rows_unlock(struct rows *rows);

void rows_assert_locked(const struct rows *rows);
struct meta *rows_meta(const struct rows *rows); /* Locked. */

/* These two are for opening and closing, when there is one thread and it holds no lock. The
 * database may be NULL. The one that is replaced is closed. */
struct meta *rows_meta_while_alone(const struct rows *rows);
void rows_replace_meta(struct rows *rows, struct meta *meta);

/* Locked. Wait until a seal, a save or a commit has ended; and say that one has. */
void rows_wait_for_progress(struct rows *rows);
void rows_signal_progress(struct rows *rows);

/* Locked. Wait for at most `ms` as a background thread; and wake those threads early. */
void rows_rest_background(struct rows *rows, uint64_t ms);
void rows_wake_background(struct rows *rows);

/* Locked. Pass on the result of a call to the database. If the volume file has failed, that is
 * logged once, and the result is -EUCLEAN or -EIO. */
int rows_result(struct rows *rows, int err);

/* -EIO if the volume file has failed, which is then logged again, for whoever is asking. */
int rows_check(struct rows *rows);

#endif
