/* The state of the members, for the files of this folder alone.
 *
 * `admin` is held by whoever attaches members or publishes the root, across their I/O. `state` is
 * inside it, and is only ever held for a moment. The root changes under both, and so may be read
 * under either. */
#ifndef FS_MEMBERS_PRIVATE_H
#define FS_MEMBERS_PRIVATE_H

#include "fs/base/ids.h"
#include "fs/base/lock.h"
#include "fs/base/map.h"
#include "fs/format/root.h"
#include "fs/format/shape.h"
#include "fs/members/table.h"
#include "fs/node/node.h"

/* See ballast.h. */
struct ballast_size {
    uint64_t bytes;

    /* What it covers, on a member that may refuse writes while it shows room; otherwise 0. */
    uint64_t shard_bytes;   /* The longest shard. */
    uint64_t sealing_bytes; /* This member's part of the segments that wait to be written. */
};

struct ballast {
    bool may_refuse;  /* The member may be full although it shows room. */
    bool full;        /* It has refused a write, and has not held its ballast since. */
    bool full_logged; /* The user has been told that it is full with room showing. */
    struct ballast_size held;
    uint64_t left_bytes; /* While it is full: what shards may still take of the ballast's room. */
    uint64_t refusals;   /* The node's count, when we last looked. */

    /* The last try at taking it. Comparing with these tells whether another could do better. */
    uint64_t tried_ms;    /* When it ended. */
    uint64_t tried_bytes; /* The size that was wanted. */
    uint64_t tried_free_bytes, tried_journal_bytes, tried_deleted_shards;
    uint64_t took_ms;
    uint64_t retry_ms; /* How long after it the next is due, if nothing changes. */
};

struct member {
    /* Changed under both locks, and so read under either. */
    struct node *node; /* It stays valid until members_free, even if the member leaves. */
    uint64_t attached; /* The value of members->attaches when it last came up. */
    bool unlabelled;   /* It is up without a label, to be read only. */
    bool released;     /* It was emptied for failing, and stays down for as long as it fails. */
    bool blank;        /* It is down, and may be made again where it is. */
    uint64_t blank_entries, blank_since_ms; /* What such a location holds, and since when. */

    /* Under `admin`. */
    bool held;                     /* Its node may be attached, and so keep its disk busy. */
    bool root_stale;               /* It did not take the root that was last published. */
    uint64_t probed_ms;            /* When watch.c last probed it. */
    uint64_t identify_after_ms;    /* Its location is left alone until then. */
    struct node_io *pending_probe; /* A probe of a slow member, which nobody waits for. */
    uint64_t pending_probe_ms;     /* When that was sent. */
    unsigned deadline_factor;      /* What its node's deadline was last stretched by. */

    /* All that follows is under `state`. */

    /* While it is down. Only a holder of `admin` changes `why` then, so that one may read it. */
    char why[MEMBER_WHY_BYTES];
    uint64_t down_since_ms;
    bool disk_failed; /* Its disk gives errors. */

    /* Missed deadlines. */
    bool slow;        /* It missed one, and has not answered promptly since. */
    unsigned hangs;   /* Recent ones. */
    uint64_t hung_ms; /* When the last one was. */

    /* Room, as its last probe showed it, less what we have written since. */
    uint64_t disk, drive; /* See struct node_probe. */
    bool in_memory, rotating, limits_inodes;
    uint64_t free_bytes, total_bytes, free_inodes;
    uint64_t writing_bytes; /* Placed, but not yet written. */
    uint64_t placed_bytes;  /* Since opening. */
    uint64_t journal_bytes; /* In the journal files that it holds. */
    struct ballast ballast;

    /* Failures. */
    uint64_t io_errors, checksum_errors;
    unsigned disk_errors;   /* Of io_errors, those that were no missed deadlines. */
    unsigned failed_writes; /* In a row. */
    bool write_denied;      /* Its last write failed for want of permission. */
    int write_err;          /* Why it is unwritable, if it is. */
    char last_error[MEMBER_WHY_BYTES];
    uint64_t error_logged_ms;
    uint64_t failures;   /* Rises with each one that a verification under way may have missed. */
    uint64_t bad_shards; /* Found since it was last verified. */
    struct unlistable unlistable;   /* As of its last inventory. */
    struct id_set absent;           /* See damage.c. */
    uint64_t marked;                /* Its entries in members->damage. */
    bool missed[SHARD_DIRECTORIES]; /* Where a read has missed a shard since its last inventory. */
};

struct members {
    /* These change only while the volume is being opened, when there is one thread. */
    struct members_options options;
    enum node_hold hold;
    uint64_t volume;
    const struct master_key *key; /* NULL without encryption. */
    struct epoch epoch;
    uint64_t out_of_reach; /* Members that a recovery does not even look for. */
    bool opening;

    struct mutex admin;
    uint64_t root_retry_ms; /* When a root that too few took is next published. */
    struct node **retired; /* Nodes that have left their slots, and that requests may still name. */
    size_t retired_count;

    /* Changed under both locks, and so read under either. */
    struct root root;
    bool root_changed;   /* Since it was published. */
    bool root_confirmed; /* Enough members have it that an older one is never needed again. */
    uint64_t entering;   /* A command has put them in the root, and is about to make them. */

    /* Under both locks too. An opening may find the last confirmed root, or any that has been
     * written since. These are the members that all of those bypass, and that any of them does. */
    uint64_t bypassed_by_all, bypassed_by_any;

    struct member in_slot[STORE_MAX_NODES]; /* Each field says what guards it. */

    /* It guards all from here to the atomic fields. */
    struct mutex state;

    /* Sets of slots: see struct member_sets. */
    uint64_t up, faulty, offline, silent, unwritable, unverified;
    uint64_t suspect; /* The root's flag: unverified, or with damage that is not mended yet. */
    uint64_t needs_inventory; /* What they hold has to be compared with the rows. */
    uint64_t in_inventory;    /* They needed that, and it is under way. */

    struct map damage, damaged_segments; /* See damage.c. */
    uint64_t rotation;        /* Which shard of the next segment its first member gets. */
    uint64_t database_bytes;  /* The size of the volume file. */
    uint64_t journal_reserve; /* What each data member keeps free for the journal. */
    uint64_t shortage_began_ms, shortage_met_ms; /* See patience.c. */

    /* These need no lock. */
    _Atomic bool writable;           /* This opening has started an epoch. */
    _Atomic bool closing;            /* Nobody waits long for silent members any more. */
    _Atomic bool watched;            /* A thread probes the members, so those who wait need not. */
    _Atomic bool identifying;        /* `admin` is held to read the locations that are down. */
    _Atomic bool stopping;           /* Such reading should end. */
    _Atomic uint64_t attaches;       /* How often a member has come up. Rises under `state`. */
    _Atomic uint64_t changes;        /* Rises when members or damage do, for those who poll. */
    _Atomic uint64_t damage_finds;   /* Shards found damaged since opening. */
    _Atomic uint64_t deleted_shards; /* Since opening. */
    _Atomic uint64_t shortages;      /* Requests that lacked descriptors or memory. */
    _Atomic uint64_t shortage_logged_ms;
    _Atomic uint64_t waited_ms;                /* When somebody last waited for silent members. */
    _Atomic uint64_t probed_ms, claimed_bytes; /* The last probe of free space, and writes since. */
    _Atomic uint64_t room, segment_bytes, full_segment_bytes; /* See struct space_limits. */
    _Atomic uint64_t sealing_limit, journal_limit;
};

#endif
