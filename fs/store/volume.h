/* The state of an open volume, for the files of fs/store and fs/heal.
 *
 * Locks, outermost first:
 *   checkpoint_lock  one checkpoint at a time; held across node I/O
 *   admin            attaching members and publishing the root; held across node I/O
 *   journal.lock     the journal's files; held across node I/O
 *   lock             the database and the unsealed segments
 *   state            members, damage and space
 * The root is changed under both `admin` and `state`, and may be read under either. */
#ifndef FS_STORE_VOLUME_H
#define FS_STORE_VOLUME_H

#include "fs/base/lock.h"
#include "fs/base/map.h"
#include "fs/base/pool.h"
#include "fs/store/root.h"

#include <sys/queue.h>

/* See ballast.h. */
struct ballast_size {
    uint64_t bytes;
    /* What it covers, on a member that may refuse writes unforetold; otherwise 0. */
    uint64_t shard_bytes, sealing_bytes;
};

struct ballast {
    bool may_refuse; /* The member may be full although it shows room. */
    bool full;       /* It has refused a write, and has not held its ballast since. */
    bool told;       /* That has been logged. */
    struct ballast_size held;
    uint64_t left_bytes; /* While it is full: what shards may still take of the ballast's room. */
    uint64_t refusals;   /* The node's count, when we last looked. */

    /* The last try at taking it, and how long after that the next is due. */
    uint64_t tried_ms, tried_bytes, tried_free_bytes, tried_journal_bytes, tried_reaped_shards;
    uint64_t took_ms, retry_ms;
};

struct member {
    struct node *node; /* Stays valid until the store closes, even if the member leaves. */
    uint64_t attached; /* The value of store->attaches when it last came up. */
    uint64_t down_since_ms, probed_ms;
    char why[256];                          /* It is not up. */
    bool blank;                             /* It is not up, and may be made again where it is. */
    uint64_t blank_entries, blank_since_ms; /* What it holds, and since when. */
    bool unlabelled;                        /* It is up without a label, to be read only. */
    bool held;                              /* Its node may be attached. */
    uint64_t examine_after_ms;
    bool slow;             /* It missed a deadline, and has not answered promptly since. */
    struct node_io *scout; /* A probe of a slow member, which nobody waits for. */
    uint64_t scout_ms;
    unsigned hangs; /* Recent ones. */
    uint64_t hung_ms;
    bool root_stale;
    struct ballast ballast;

    uint64_t disk, free_bytes, total_bytes;
    bool limits_inodes;
    uint64_t free_inodes;
    uint64_t drive; /* This and the next are as in its last probe. */
    bool in_memory;
    uint64_t writing_bytes; /* Placed, but not yet written. */
    uint64_t placed_bytes;  /* Since opening. */
    uint64_t journal_bytes;

    uint64_t io_errors, checksum_errors;
    unsigned disk_errors;   /* Of io_errors, those that were no missed deadlines. */
    unsigned failed_writes; /* In a row. */
    bool write_denied;      /* Its last write failed for want of permission. */
    int write_err;          /* Why it is unwritable, if it is. */
    char last_error[256];
    uint64_t error_logged_ms;
    uint64_t failures;   /* Rises with each one that a verification under way may have missed. */
    uint64_t bad_shards; /* Found since it was last verified. */
    bool disk_failed;    /* It is down because its disk gives errors. */
    bool released;       /* It was emptied for failing, and stays down for as long as it does. */
    unsigned deadline_factor;
    uint64_t unlistable[SHARD_DIRECTORIES / 64]; /* As of its last listing. */
    char unlistable_why[256];
};

struct journal_file {
    uint64_t number, last_seq, bytes;
    uint64_t holders;    /* The members known to have all of it... */
    uint64_t checked_at; /* ...as of this value of store->attaches. */
    bool has_holes;      /* A record in it is damaged on every copy that was read. */
};

struct journal {
    struct mutex lock;
    struct journal_file *files; /* Oldest first. Changed under `state` too, as the root is. */
    size_t count;
    bool appending; /* To the last file, on all of its holders. */
    uint32_t serial;
    _Atomic uint64_t bytes, file_count;
};

struct unsealed {
    struct store *store;
    uint64_t id;
    struct buf *buf; /* Bytes below `len` never change. */
    size_t capacity, len;
    size_t journaled; /* Bytes below this are durable in the journal. */
    enum {
        UNSEALED_OPEN,
        UNSEALED_CLOSED, /* Waits for store_unlock to queue it. */
        UNSEALED_WRITING,
        UNSEALED_FAILED,
        UNSEALED_DONE,
    } state;
    int err;
    struct segment sealed;
    unsigned refs;
    TAILQ_ENTRY(unsealed) link;
};

struct cut;
struct cache;
struct code_entry;

struct store {
    char *path;
    struct store_options options;
    struct node_options node_options;
    _Atomic bool writable;
    uint64_t volume;
    struct epoch epoch;
    int lock_fd;
    bool opening; /* The history is not chosen yet. */

    struct mutex checkpoint_lock, admin, lock, state;
    pthread_cond_t changed; /* With `lock`: a seal or a commit has ended. */
    pthread_cond_t tick;    /* With `lock`: wakes the background threads. */

    /* Under `lock`. */
    struct meta *meta;
    uint32_t last_segment;
    TAILQ_HEAD(unsealed_list, unsealed) unsealed;
    struct unsealed *open;
    uint64_t unsealed_bytes;
    bool seals_waiting;
    uint64_t seal_retry_ms;
    _Atomic uint64_t seal_logged_ms;
    struct map writing; /* Segments with shards that no row names yet. */
    struct shard_id *graves;
    size_t grave_count;
    unsigned reader_side;
    atomic_uint readers[2];

    uint64_t cut_seq, durable_seq;
    struct cut *cut; /* A record that is not durable yet. */
    bool committing;
    int commit_err; /* Of the last commit. */
    uint64_t saved_ms;
    bool undo_saved, volume_disk_full, has_ballast, volume_file_gone;
    uint64_t scrub_cursor;
    bool closing, meta_failure_logged;

    /* Under `state`. */
    struct root root;
    bool root_changed; /* Since it was published. */
    uint64_t root_retry_ms;
    bool root_confirmed; /* Enough nodes have it that an older one is never needed again. */
    struct member members[STORE_MAX_NODES];
    /* Sets of members: see struct member_sets. `suspect` is the root's flag. */
    uint64_t up, faulty, unscanned, being_scanned, unverified, suspect, offline, silent, unwritable;
    _Atomic uint64_t attaches; /* May be read without the lock. */
    struct node **retired;
    size_t retired_count;
    struct map damage; /* See damage.c. */
    uint64_t rotation, database_bytes;
    uint64_t shortage_began_ms, shortage_met_ms;
    struct code_entry *codes;

    _Atomic uint64_t changes;      /* Rises when members or damage do, for those who poll. */
    _Atomic uint64_t damage_finds; /* Shards found damaged since opening. */
    _Atomic uint64_t shortages;    /* Requests that lacked descriptors or memory. */
    _Atomic uint64_t shortage_logged_ms, loss_logged_ms;
    _Atomic uint64_t waited_ms;          /* When somebody last waited for silent members. */
    _Atomic bool watched;                /* A thread calls watch_members. */
    _Atomic uint64_t reaped_shards;      /* Deleted since opening. */
    _Atomic uint64_t room;               /* User bytes that fit, unsealed ones not counted. */
    _Atomic uint64_t segment_bytes;      /* How long a new segment may grow. */
    _Atomic uint64_t full_segment_bytes; /* The same, with room on every member. */
    _Atomic uint64_t sealing_limit;      /* The most that ballasts let wait to be written. */
    _Atomic uint64_t journal_limit;
    _Atomic uint64_t probed_ms, claimed_bytes; /* The last look at free space, and writes since. */
    _Atomic uint64_t foreground_ms;            /* When a user last read or wrote. */
    _Atomic bool save_wanted, checkpoint_wanted;
    _Atomic bool examining; /* `admin` is held to look at members that are down. */
    _Atomic bool stopping;  /* Such a look should end. */

    struct journal journal;
    struct cache *cache;
    struct pool *sealers;
    pthread_t threads[2];
    unsigned thread_count;

    /* Set only by a recovery. */
    struct {
        bool running;
        uint64_t out_of_reach; /* Members that are not even looked for. */
        uint32_t last_counter; /* The highest of their epochs. */
    } recovery;

    /* What opening found. */
    uint64_t level_at_open, stale_at_open; /* Members with the newest root, and an older one. */
    bool volume_disk_read_only;
    bool may_lack_records; /* It was not closed, and too many members are away. */
    bool file_is_ahead;    /* The volume file holds changes that the nodes lack. */
    char read_only_reason[512];

    /* What opening found and went past, for fsck. */
    bool crashed, salvaged;
    _Atomic bool journal_broken;
    atomic_uint mended_at_open; /* Labels. */

    /* Frees some space and returns 1, or 0 if there is none to free. Set while no writer runs. */
    int (*reclaim)(void *arg);
    void *reclaim_arg;
};

/* *out is set even on failure, for store_abandon. */
int volume_new(const char *path, const struct store_options *options, struct store **out);
int volume_canonical_path(const char *path, char **out);
int volume_start_threads(struct store *store);
void volume_stop_threads(struct store *store);

/* Locked. Log the database's error for an operation that failed with err, unless err is 0 or
 * -ENOENT. */
int volume_meta_result(struct store *store, int err);

/* -EIO if the volume file has failed, which is then logged again, for whoever is asking. */
int volume_check_meta(struct store *store);

#endif
