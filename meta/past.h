/* Keeping the rows that snapshots need. Private to this folder.
 *
 * Each table of the tree has a twin, past_*. Whoever is about to change or delete a row first calls
 * a past_keep function, which copies it there if a snapshot sees it.
 *
 * 1. A row is kept if, and only if, a snapshot lies in [born, died).
 * 2. A change to any row of an inode, or to one of its names, also renews its `inode` row. So that
 *    table alone tells which inodes have changed.
 * 3. An inode without a name is not renewed, and its rows are born and die when it lost its name.
 *    So do the extents that a truncation removes late. Otherwise a snapshot that is taken meanwhile
 *    would hold bytes that it cannot show.
 * 4. Until the first snapshot is taken, `now` is 0 and no statement needs `born`. That is how the
 *    same code serves format 1, which lacks the column. */
#ifndef META_PAST_H
#define META_PAST_H

#include "meta/schema.h"
#include "meta/snapshot.h"
#include "meta/sql.h"

/* Make meta->past valid. All of the functions below need that. */
int past_load(struct meta *meta);
void past_forget(struct meta *meta);

int past_set_counter(struct meta *meta, enum schema_counter counter, uint64_t value);

/* Delete the row of an unfinished receive, and its hidden snapshot. This calls past_forget. */
int past_drop_receiving(struct meta *meta);

/* The view of the newest snapshot whose number is below `limit`, or 0 if there is none. */
uint64_t past_view_before(const struct meta *meta, uint64_t limit);

/* The view of the oldest one whose number is at least `first`, or 0. */
uint64_t past_view_from(const struct meta *meta, uint64_t first);

bool past_is_seen(const struct meta *meta, uint64_t born, uint64_t died);

/* An inode number, taken apart. */
struct past_place {
    uint64_t view, ino;
    uint64_t snapshot; /* Its number. Good only if `view` is not META_LIVE_VIEW. */
};

/* This calls past_load. -ESTALE if the snapshot has been deleted. */
int past_locate(struct meta *meta, uint64_t ino, struct past_place *out);

/* The tree differs from every snapshot now. */
int past_note_change(struct meta *meta);

/* When an inode's row was born; `now` if it has none. */
int past_birth_of(struct meta *meta, uint64_t ino, uint64_t *born);

/* Keep the row, and let it be born again, so that it can be changed in place. */
int past_renew_inode(struct meta *meta, uint64_t ino);

/* The same for all rows of an inode but its extents, with the names that it has or holds and the
 * inodes at their other ends. */
int past_renew_around(struct meta *meta, uint64_t ino);

int past_keep_dirent(struct meta *meta, uint64_t dir, const char *name);
int past_keep_xattr(struct meta *meta, uint64_t ino, const char *name);

/* For an inode that is being deleted: its target and its attributes. */
int past_keep_belongings(struct meta *meta, uint64_t ino, uint64_t died);

#endif
