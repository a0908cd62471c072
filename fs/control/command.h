/* What the user asks of a volume, and what comes of it. The daemon and the offline commands both
 * go through command_run, so they cannot differ. */
#ifndef FS_CONTROL_COMMAND_H
#define FS_CONTROL_COMMAND_H

#include "fs/crypt/key_change.h"
#include "fs/files/files.h"
#include "fs/heal/heal.h"
#include "fs/replica/receive.h"
#include "fs/snapshots/scheduler.h"
#include "fs/snapshots/snapshots.h"

/* The values are on the wire. */
enum command_kind {
    COMMAND_STATUS,
    COMMAND_REPAIR,
    COMMAND_SCRUB,
    COMMAND_NODE_ADD,     /* One location or more. */
    COMMAND_NODE_REMOVE,  /* One. */
    COMMAND_NODE_REPLACE, /* The old one, then the new one. */
    COMMAND_NODE_CLEAR,   /* One. */
    COMMAND_RECODE,
    COMMAND_REBALANCE,
    COMMAND_AWAIT, /* For a daemon only: answer once the volume is closed, with how that went. */
    COMMAND_STOP,  /* For a daemon only: do as on SIGTERM. */
    COMMAND_NODE_OFFLINE,      /* One location. */
    COMMAND_NODE_ONLINE,       /* One. */
    COMMAND_NODE_ADD_JOURNAL,  /* One or more. */
    COMMAND_RECODE_SHARD_SIZE, /* A recode that names a shard size. */
    COMMAND_LIST_LOST,
    COMMAND_SET, /* This and the later ones need format 2. */
    COMMAND_SNAPSHOT_CREATE,
    COMMAND_SNAPSHOT_DELETE,
    COMMAND_SNAPSHOT_LIST,
    COMMAND_SNAPSHOT_DIFF,
    COMMAND_SNAPSHOT_RESTORE, /* A daemon refuses it. */
    COMMAND_RECOMPRESS,       /* A recode that also does that, and may name a shard size. */
    COMMAND_SEND,
    COMMAND_RECEIVE, /* A daemon refuses it. */
    COMMAND_KEY,
    COMMAND_KINDS,
};

struct command {
    enum command_kind kind;
    struct store_shape shape;   /* Of a recode. */
    uint64_t shard_bytes;       /* Of one that names it. */
    bool force;                 /* Of a node offline, a restore or a receive. */
    struct settings settings;   /* The changes of COMMAND_SET. */
    struct heal_path_sink sink; /* Of COMMAND_LIST_LOST. Each end of the socket has its own. */
    unsigned count;             /* Of `locations`, which command_free frees. */
    char *locations[STORE_MAX_NODES];

    char snapshot[META_SNAPSHOT_NAME_MAX + 1];
    char new_snapshot[META_SNAPSHOT_NAME_MAX + 1]; /* Of a diff; empty for the live tree. */
    struct snapshot_change_sink changes;           /* Of a diff. Each end has its own. */

    char from_snapshot[META_SNAPSHOT_NAME_MAX + 1]; /* Of a send. These two may be empty. */
    char token[TOKEN_BYTES];
    struct stream_sink stream;    /* Of a send. Each end has its own. */
    struct reception *reception;  /* Of a receive. It never goes over the socket. */
    struct key_change key_change; /* Of COMMAND_KEY. */
};

/* The parts that a command does not fill are zero. */
struct result {
    struct heal_status status;
    struct heal_repair_counts repair;
    struct heal_findings findings;
    struct snapshot_info *snapshots;
    size_t snapshot_count;
};

/* The open volume that commands work on. */
struct command_target {
    struct store *store;
    struct heal *heal;           /* May be NULL unless command_needs_heal. */
    struct files *files;         /* NULL except in a mount. */
    struct scheduler *scheduler; /* NULL except in a writable mount. */
    bool mounted;
};

bool command_needs_format2(const struct command *command);
bool command_needs_heal(const struct command *command);

/* As snapshots_name_fault, but a user may not take a snapshot under one of the schedule's names. */
const char *command_name_fault(enum command_kind kind, const char *name);

/* Opening a volume for writing writes to its nodes, and a refusal must change nothing. So where
 * this is true, a volume that is not mounted is first opened only to be read, for command_check. */
bool command_has_check(const struct command *command);

/* Refuse, with a message, what command_run would refuse of this volume. */
int command_check(struct store *store, const struct command *command);

/* Returns 0 or a negative errno, which has been logged. `out` starts zeroed, and is to be freed
 * whatever happens. */
int command_run(const struct command_target *target, const struct command *command,
                const struct heal_progress *progress, struct result *out);

/* These leave it zeroed. */
void command_free(struct command *command);
void result_free(struct result *result);

#endif
