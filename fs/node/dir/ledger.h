/* What each directory of shards holds, so that one which nobody else has changed need not be
 * listed.
 *
 * A directory has a line, which says: while its stamp is this, its digest is that. A listing makes
 * the line, and our own changes carry it along.
 *
 * 1. A line that was once true stays true, since a stamp does not come again for other contents. So
 *    lines may be stored late, or lost, or come from an old copy of the node.
 * 2. An object counts with its length only once it is durable. Until then it counts as empty, which
 *    no shard is.
 * 3. A wrong digest matches nothing, and so only costs a listing. */
#ifndef FS_NODE_DIR_LEDGER_H
#define FS_NODE_DIR_LEDGER_H

#include "fs/node/dir/private.h"

struct ledger *ledger_new(void);
void ledger_free(struct ledger *ledger);
void ledger_note_attach(struct ledger *ledger); /* The node's stored lines are to be read again. */

/* Put these around the calls that make, replace or remove `name`, in its open directory `parent`.
 * Any name may be given. */
struct ledger_change {
    const char *name;
    int parent, line;
    uint64_t former_digest;
};

enum ledger_outcome {
    LEDGER_MADE,
    LEDGER_REMOVED,
    LEDGER_FAILED,
};

struct ledger_change ledger_begin_change(struct ledger *ledger, const char *name, int parent);
void ledger_end_change(struct ledger *ledger, struct ledger_change change,
                       enum ledger_outcome outcome);

/* The put that made `name` has ended. The second is for any failure in its directory. */
void ledger_note_durable(struct ledger *ledger, const char *name, uint64_t bytes);
void ledger_note_failed(struct ledger *ledger, const char *name);

/* We have just made the directory `path`, and nothing in it. */
void ledger_note_new_directory(struct ledger *ledger, const char *path, int fd);

/* The directory `path` is about to be looked for and listed, so it no longer counts as tampered. */
void ledger_note_listing_wanted(struct ledger *ledger, const char *path);

/* Put these around listing the directory `path`. The second is for a listing that succeeded. `fd`
 * is negative if the directory could not be opened. */
struct ledger_listing {
    int fd, line;
    uint64_t stamp, changes;
};

struct ledger_listing ledger_begin_listing(struct ledger *ledger, const char *path, int fd);
void ledger_end_listing(struct ledger *ledger, struct ledger_listing listing,
                        const struct node_entry *entries, size_t count);

/* Fill in one directory of a summary. `shards` is their open parent; or negative if this one is not
 * there. */
void ledger_summarize(struct ledger *ledger, unsigned line, int shards, struct node_summary *out);

/* The lines as they are stored. */
#define LEDGER_BYTES (16 + 16 * NODE_SHARD_DIRECTORIES)

bool ledger_is_loaded(struct ledger *ledger);
void ledger_load(struct ledger *ledger, const uint8_t stored[LEDGER_BYTES]); /* Takes any bytes. */

/* False if nothing has changed since the last call. */
bool ledger_encode(struct ledger *ledger, uint8_t stored[LEDGER_BYTES]);

#endif
