/* The store, which holds the parts together, and the unsealed segments. For this folder alone. */
#ifndef FS_STORE_PRIVATE_H
#define FS_STORE_PRIVATE_H

#include "fs/base/buf.h"
#include "fs/crypt/cipher.h"
#include "fs/format/codes.h"
#include "fs/format/layout.h"
#include "fs/journal/journal.h"
#include "fs/members/history.h"
#include "fs/members/table.h"
#include "fs/segment/segment.h"
#include "fs/store/catalog.h"
#include "fs/store/census.h"
#include "fs/store/checkpoint.h"
#include "fs/store/commit.h"
#include "fs/store/parts.h"
#include "fs/store/regions.h"
#include "fs/store/reorder.h"
#include "fs/store/rows.h"
#include "fs/store/save.h"
#include "fs/store/store.h"
#include "fs/store/unsealed.h"
#include "meta/encryption.h"

#include <sys/queue.h>

/* Under the rows' lock. unsealed.h draws the states. */
struct unsealed {
    struct unsealed_set *set;
    uint64_t id;
    struct buf *buf;      /* Read it through `order.moves`. NULL once it has left the set. */
    size_t capacity, len; /* The size of `buf`, and how much of it is filled. */
    size_t journaled;     /* Bytes below this are durable in the journal. */
    struct reorder order;
    enum {
        UNSEALED_OPEN,
        UNSEALED_CLOSED,
        UNSEALED_WRITING,
        UNSEALED_STAGED,
        UNSEALED_FAILED,
        UNSEALED_DONE,
    } state;
    uint64_t closed_ms;    /* When it last became CLOSED. */
    bool urgent;           /* It is to be durable as soon as it can, and waits for no others. */
    uint64_t group;        /* The one in which it was staged, or 0. */
    struct staged *staged; /* From when the nodes have its shards until they are synced. */
    int err;               /* Of its last seal. */
    struct written sealed; /* Once it is done. */
    unsigned refs;         /* The set's, a cut's, and one for each thread that waits for it. */
    TAILQ_ENTRY(unsealed) link;
};

/* Under the rows' lock. */
struct unsealed_set {
    struct rows *rows;
    struct members *members;
    struct segment_io *segments;
    struct catalog *catalog;
    struct pool *sealers;

    TAILQ_HEAD(, unsealed) list; /* Oldest first. */
    struct unsealed *open;       /* NULL until the next append. */
    uint64_t bytes;              /* The lengths of all in the list. */
    uint64_t parity_bytes;       /* What the sealers hold beside that. */
    bool seals_waiting;          /* Some are closed, and not yet given to a sealer. */
    uint64_t group;              /* The one that the next staged segment joins. */
    unsigned group_size;         /* How many have joined it. */
    uint64_t last_staged_ms;     /* When a segment last joined any group, or 0. */
    uint64_t last_encrypted_ms;  /* When a full segment was last encrypted, or 0. */
    uint64_t last_write_ms;      /* See backlog_delay_ms. */
    uint64_t seal_retry_ms;      /* No failed seal is tried again by the timer before this. */
    _Atomic uint64_t seal_logged_ms;
};

struct store {
    /* These change only while it is being opened. */
    char *path;
    struct store_options options;
    int lock_fd;                    /* Of VOLUME.lock, or -1. */
    struct master_key *key;         /* NULL without encryption. */
    struct meta_cipher file_cipher; /* See unlock_file_cipher. */

    /* The parts, lowest first. Each knows only some of those before it. */
    struct codes *codes;
    struct members *members;
    struct segment_io *segments;
    struct journal *journal;
    struct rows *rows;
    struct census *census;
    struct catalog *catalog;
    struct unsealed_set *unsealed;
    struct saver *saver;
    struct committer *committer;
    struct checkpointer *checkpointer;

    pthread_t threads[2]; /* For commits and for checkpoints. */
    unsigned thread_count;
    bool closing; /* Under the rows' lock. */

    struct map views_in_use; /* See store_use_view. Under the rows' lock. */
    struct regions regions;  /* Under the rows' lock. */

    _Atomic uint64_t foreground_ms;  /* When a user last read or wrote. */
    _Atomic uint64_t loss_logged_ms; /* When a read last logged that a segment is lost. */

    _Atomic bool collection_behind; /* See collect_is_behind. */
    uint64_t recounted_id;          /* The segment that recount.c did last. Under the rows' lock. */

    /* See store_set_reclaim. */
    int (*reclaim)(void *arg);
    void *reclaim_arg;

    /* Set only by a recovery. */
    struct {
        bool running;
        uint32_t last_counter; /* The highest epoch of the members that are out of its reach. */
    } recovery;

    /* What opening found. */
    struct store_findings found;
    struct history_choice history;
    bool volume_disk_read_only;
    bool may_lack_records;      /* It was not closed, and too many members are away. */
    char read_only_reason[512]; /* Empty if there is none. */
    atomic_uint labels_fixed;   /* See store_take_labels_fixed. */
};

#endif
