/* Row changes as the journal carries them, and saving them in the volume file. */
#ifndef META_CHANGES_H
#define META_CHANGES_H

#include "meta/meta.h"

/* How far along the journal the volume file is. */
struct meta_position {
    uint64_t epoch; /* The id of the epoch that wrote record `seq`, or that came after it. */
    uint64_t seq;
    bool clean; /* The volume was closed there, so no later record exists. */
};

/* Values that belong to this copy of the database, and are not recorded. */
enum meta_note {
    META_NOTE_ROOT = 1,    /* The newest root. */
    META_NOTE_UNDO = 2,    /* The changeset of record `seq`, while that may not be durable. */
    META_NOTE_SCRUB = 3,   /* Where an unfinished scrub stands. */
    META_NOTE_CENSUS = 4,  /* Sums over the segments. */
    META_NOTE_JOURNAL = 5, /* The journal's files that are complete. */
};

/* How many rows have changed since the last cut. */
uint64_t meta_dirty_rows(struct meta *meta);

/* Take those changes as a changeset, which the caller frees. */
int meta_cut(struct meta *meta, uint8_t **changes, size_t *len);

/* The same, but add them to *changes, which the last cut gave. After a failure that is as it was.
 */
int meta_cut_more(struct meta *meta, uint8_t **changes, size_t *len);

/* Apply a changeset, or its inverse, without recording it. It may be of an earlier format than
 * the file. Nothing may be dirty. -EBADMSG if it is malformed, or does not fit the tables or rows.
 */
int meta_apply(struct meta *meta, const uint8_t *changes, size_t len, bool invert);

/* The size of the changesets that were cut or applied since the last save. */
size_t meta_unsaved_bytes(const struct meta *meta);

struct meta_note_value {
    enum meta_note note;
    const void *data;
    size_t len;
};

/* Commit SQLite, without a sync, together with a position and notes. Nothing may be dirty. -EAGAIN
 * if the disk refused it: the rows are then as before, and still unsaved. */
int meta_save(struct meta *meta, struct meta_position position, const struct meta_note_value *notes,
              size_t note_count);

/* Make what was saved durable, and fold the log into the file if no image is being read. Nothing
 * may be dirty or unsaved. -EAGAIN if the disk refused it. */
int meta_sync(struct meta *meta);

int meta_position(struct meta *meta, struct meta_position *out);

/* The caller frees *data. A note that was never saved is empty. */
int meta_note(struct meta *meta, enum meta_note note, uint8_t **data, size_t *len);

#endif
