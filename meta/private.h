/* The state of an open volume file. Nothing outside this folder sees it, apart from tests.
 * It has no lock: see meta.h. */
#ifndef META_PRIVATE_H
#define META_PRIVATE_H

#define SQLITE_ENABLE_SESSION 1
#define SQLITE_ENABLE_PREUPDATE_HOOK 1

#include "meta/inode.h"
#include "meta/meta.h"
#include "meta/segment.h"

#include <sqlite3.h>

#define SQL_CACHE_SLOTS 512              /* More than there are statements in this folder. */
#define SCHEMA_APPLICATION_ID 1346848583 /* "PGGG", in the file's header. */

struct meta_cipher;
struct meta_sharing;
struct pages_keyed;
struct recorder;
struct spool;
struct unsaved;

/* Appends to one file that the rows do not show yet. */
struct append_run {
    struct meta_inode inode;  /* As it is with them. */
    struct meta_extent bytes; /* May be empty. */
};

/* What past.c remembers of the rows, so that a change need not ask for it. */
struct past_state {
    bool loaded;
    uint64_t now, last_change, restored; /* As in enum schema_counter. */
    uint64_t *numbers;                   /* Of the snapshots that are not deleted, rising. */
    size_t count;
    uint64_t deleted;     /* How many others still have rows. */
    uint64_t hidden_view; /* See receiving.h. It counts among the others here. */
    bool any_shared;      /* False only if no segment is shared. */
};

/* How far purge.c has got with one deleted snapshot. */
struct purge_cursor {
    uint64_t view; /* 0 if it has not begun. */
    unsigned table;
    uint64_t died; /* Rows that died up to this have been dealt with. */
};

struct meta {
    unsigned format; /* Of the file, and so of its tables. */
    sqlite3 *db;
    sqlite3 *reader; /* For images: a second connection, which never writes. */

    /* Both are NULL unless it is encrypted. */
    const struct meta_cipher *cipher;
    struct pages_keyed *keyed;

    const struct meta_sharing *sharing; /* May be NULL. */
    struct spool *spool;                /* NULL unless a file is open for writing. */
    sqlite3_file *file;                 /* The same. SQLite's handle of that file. */

    /* changes.c */
    struct recorder *recorder; /* Notes the rows that have changed since the last cut. */
    int64_t changes_at_cut;    /* SQLite's running count of changed rows, as it was then. */
    struct unsaved *unsaved, *unsaved_last; /* The changesets since the last save, oldest first. */
    size_t unsaved_bytes;

    /* watch.c */
    meta_segment_watcher *watch; /* May be NULL. */
    void *watch_arg;
    bool redoing; /* Changes that the watcher has seen are being made again, after a rollback. */

    bool in_memory_only; /* It is never saved: see meta_make_private. */

    /* append.c. While there is a run, `end_run` is set, and brings the rows up to date. */
    struct append_run run;
    int (*end_run)(struct meta *meta);

    struct past_state past;
    struct purge_cursor purge;

    /* fold.c: the frames written to SQLite's log since it was last folded whole, and how many of
     * those have been read back and found sound. */
    int log_frames, checked_frames;

    /* sql.c */
    bool failed; /* Once set, it stays. */
    int cause;   /* Of the first failure, as a negative errno. */
    char error[256];
    struct {
        const char *text;
        sqlite3_stmt *stmt;
    } cache[SQL_CACHE_SLOTS]; /* Prepared statements, hashed by the address of their text. */
};

/* Start recording row changes afresh. Whatever was recorded and not cut is forgotten. */
int changes_start(struct meta *meta);

/* Stop recording, and drop the unsaved changesets. */
void changes_free(struct meta *meta);

#endif
