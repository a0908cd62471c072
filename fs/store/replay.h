/* Bringing the volume file to the end of the journal. */
#ifndef FS_STORE_REPLAY_H
#define FS_STORE_REPLAY_H

#include "fs/format/layout.h"
#include "fs/segment/encode.h"
#include "fs/store/store.h"

/* What replay found, from which verdict.c decides whether the volume may be written. */
struct replay {
    uint64_t seq;        /* The last record in the rows. */
    bool known_end;      /* The volume was closed there, so no member holds a later one. */
    uint64_t unreadable; /* The members whose journal could not be read. */
    bool journal_broken; /* The journal lacks records, and cannot make the rows again. */
    bool journal_short;  /* It ends before the rows do. */
    bool skipped_files;  /* Its older files have been listed, and not read. */
    bool loses_changes;  /* Going on from here gives up later records, or unsealed bytes. */

    struct written *seals; /* Of segments whose rows are unsealed. */
    size_t seal_count;
};

/* Undo, rebuild and replay as needed, and bring unsealed bytes back into memory. If the rows
 * have no database yet, a new volume file is made. The rows are left unsaved, and not dirty. */
int replay_run(struct store *store, struct replay *out);

/* Make the rows say what the seals do, and free them. This dirties the rows. */
int replay_finish(struct store *store, struct replay *replay);

#endif
