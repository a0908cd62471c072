/* Keeping a volume whole: watching nodes, repair, scrub, compaction and moving data.
 *
 * The daemon and the offline commands share this. Every function may be called from any thread, and
 * logs why it fails. The long ones return -ECANCELED when told to stop; they lose nothing by it,
 * and resume. */
#ifndef FS_HEAL_HEAL_H
#define FS_HEAL_HEAL_H

#include "fs/crypt/slots.h"
#include "fs/format/setting.h"
#include "fs/format/shape.h"
#include "fs/format/token.h"
#include "fs/node/node.h"
#include "fs/store/store.h"

#define HEAL_SPARE_AFTER_S 900
#define HEAL_STATUS_PATHS 10000

struct heal;

enum heal_event {
    HEAL_NODE_LOST,
    HEAL_NODE_FAULTY,
    HEAL_REPAIR_DONE,
    HEAL_DAMAGE_FOUND,
    HEAL_DATA_LOST,
};

struct heal_options {
    bool background;        /* Watch and work in threads; otherwise only inside calls. */
    bool norepair;          /* Rebuild nothing until heal_repair is called. */
    uint64_t repair_rate;   /* Rebuilt bytes a second; 0 for no limit. */
    unsigned spare_after_s; /* When an absent node is rebuilt onto the others; 0 for never. */

    /* May be NULL. Called with no lock held, and must not block. `node` is a location, or "". */
    void (*on_event)(void *arg, enum heal_event event, const char *node);
    void *event_arg;
};

/* May be NULL where one is asked for. `report` returns false to stop the work. */
struct heal_progress {
    bool (*report)(void *arg, const char *phase, uint64_t done, uint64_t total);
    void *arg;
};

/* Also makes writers on a full volume wait for compaction. Close it before the store. */
int heal_open(struct store *store, const struct heal_options *options, struct heal **out);

/* Make the long calls that are running, and later ones, return -ECANCELED. */
void heal_cancel(struct heal *heal);
void heal_close(struct heal *heal);

/* One round of what the background threads do: 1 if it did something, 0 if idle, or an errno. */
int heal_step(struct heal *heal);

struct heal_repair_counts {
    uint64_t pending_shards; /* Missing, damaged, or on members that are down. */
    uint64_t rebuilt_bytes, read_bytes;
    uint64_t rs_read_bytes; /* What Reed-Solomon would have read to rebuild the same. */
};

/* Paths from the volume's root, sorted. */
struct heal_paths {
    char **paths;
    size_t count;
    uint64_t unlisted; /* How many more there are. */
};

void heal_paths_free(struct heal_paths *list);

enum heal_state {
    HEAL_HEALTHY,
    HEAL_DEGRADED,
    HEAL_REPAIRING,
    HEAL_FAILED,
};

enum heal_node_state {
    HEAL_NODE_STATE_OK,
    HEAL_NODE_STATE_MISSING,
    HEAL_NODE_STATE_REBUILDING,
    HEAL_NODE_STATE_DRAINING,
    HEAL_NODE_STATE_FAULTY,
};

/* What the state alone does not tell about a node, but the advice depends on. */
enum heal_node_cause {
    HEAL_CAUSE_NONE,
    HEAL_CAUSE_OFFLINE,
    HEAL_CAUSE_SILENT,
    HEAL_CAUSE_DISK_ERRORS, /* Missing for them. */
    HEAL_CAUSE_READ_ONLY,
    HEAL_CAUSE_DENIED,
    HEAL_CAUSE_UNLISTABLE,
    HEAL_CAUSE_COUNT,
};

struct heal_node_status {
    char *path;
    char *why; /* What is wrong with it, or "". */
    enum heal_node_state state;
    enum heal_node_cause cause;
    bool blank;        /* Missing, but repair can make it again where it was. */
    bool verified;     /* It is up, has been listed, and has not failed since it was last read. */
    bool journal_only; /* It holds no shards, and `used_bytes` counts its records. */
    uint64_t used_bytes, free_bytes;
    uint64_t drive; /* Equal for nodes on one disk; 0 if that is not known. */
    uint64_t io_errors, checksum_errors, requests, read_bytes, written_bytes; /* Since opening. */
};

struct heal_status {
    enum heal_state state;
    unsigned format;
    struct volume_slots keys; /* No slot is in use without encryption. */
    bool writable;
    char *trouble; /* Why the volume cannot be used as it should, and what to do; or "". */
    struct store_shape shape;
    unsigned code_tolerance;     /* What the code survives: r, or less for one that is not MDS. */
    unsigned tolerance;          /* How many more nodes it is known to survive losing. */
    uint64_t unverified_shards;  /* They do not count towards that yet. */
    uint64_t uncertain_segments; /* Lost if those are bad, so that lost_files may still grow. */
    unsigned journal_on_data_nodes; /* How many of a new record's r + 1 copies go to those. */
    uint64_t shard_bytes, segments;
    uint64_t segments_to_move; /* Left for a drain, a recode or widening. */
    uint64_t segments_stuck;   /* Those of them whose last move failed. */
    struct store_space space;
    struct settings settings;
    bool has_usage; /* False only from a daemon of an earlier version. */
    struct store_data_usage usage;
    uint64_t snapshots;
    char resume_token[TOKEN_BYTES];   /* Empty unless a receive is unfinished. */
    struct heal_repair_counts repair; /* Since opening. */
    struct heal_paths lost_files;     /* No more than about HEAL_STATUS_PATHS are listed. */
    unsigned node_count;
    struct heal_node_status nodes[STORE_MAX_NODES];
};

/* Probes the nodes now, and writes nothing. */
int heal_status(struct heal *heal, struct heal_status *out);
void heal_status_free(struct heal_status *status);

/* `take` returns false to stop, and does not keep the paths. */
struct heal_path_sink {
    bool (*take)(void *arg, const struct heal_paths *some);
    void *arg;
};

/* All the files that status counts as lost, a few at a time, in bounded memory. */
int heal_list_lost(struct heal *heal, struct heal_path_sink sink);

/* Rebuild all that is missing. `out` is filled even on failure: -EIO if some of it cannot be
 * rebuilt, -ENODEV if a node is absent and its shards have nowhere else to go. */
int heal_repair(struct heal *heal, const struct heal_progress *progress,
                struct heal_repair_counts *out);

/* Do now what the background would do to free the room of deleted snapshots and files. */
int heal_free_room(struct heal *heal, const struct heal_progress *progress);

/* Each finding is logged too. Free lost_files, also after a failure. */
struct heal_findings {
    uint64_t errors_found, errors_fixed;
    struct heal_paths lost_files;
};

/* Read and verify every shard, and repair. Returns 0 if it ran to the end, whatever it found. */
int heal_scrub(struct heal *heal, const struct heal_progress *progress, struct heal_findings *out);

struct heal_fsck_options {
    bool fix;                   /* Put right what is found. */
    bool deep;                  /* Also verify every shard. */
    struct store_options store; /* Its mode is set from `mend`. Only -y may salvage. */
};

/* fsck: opens the volume itself. Returns 0 if it ran to the end, whatever it found. */
int heal_fsck(const char *path, const struct heal_fsck_options *options,
              const struct heal_progress *progress, struct heal_findings *out);

/* These return once the data has moved. What cannot succeed is refused before anything changes.
 * Locations are as typed, but absolute if they are paths. Repeating an interrupted one resumes it.
 */
int heal_node_add(struct heal *heal, const char *const *locations, unsigned count,
                  const struct heal_progress *progress);
int heal_node_add_journal(struct heal *heal, const char *const *locations, unsigned count);
int heal_node_remove(struct heal *heal, const char *location, const struct heal_progress *progress);
int heal_node_replace(struct heal *heal, const char *old_location, const char *new_location,
                      const struct heal_progress *progress);
int heal_node_clear(struct heal *heal, const char *location, const struct heal_progress *progress);
int heal_rebalance(struct heal *heal, const struct heal_progress *progress);

/* Let go of a node's disk, and leave it alone until heal_node_online. Unless `force`, refuses if
 * some data could then not be read. Neither waits for data to move. */
int heal_node_offline(struct heal *heal, const char *location, bool force);
int heal_node_online(struct heal *heal, const char *location);

/* What is 0 or "" in `shape` is kept where it can be, and so is the shard size if that is 0. */
int heal_recode(struct heal *heal, const struct store_shape *shape, uint64_t shard_bytes,
                const struct heal_progress *progress);

/* The same, and old data is also brought to the present compression. It needs format 2. */
int heal_recompress(struct heal *heal, const struct store_shape *shape, uint64_t shard_bytes,
                    const struct heal_progress *progress);

#endif
